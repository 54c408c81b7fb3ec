"""Random batch models, across loads and units, against mpmath and the truncated chains."""

import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose

from qlib import BatchNetwork, BatchQueue, BatchTandem, UnstableError
from qlib.batch.referee import follow_in_queue, follow_in_tandem

seeds, units = st.integers(0, 2**32), st.sampled_from([1e-60, 1, 1e60])
positions = st.sampled_from(["random", "first", "last"])


def share(divisor):
    return settings(max_examples=max(settings().max_examples // divisor, 1))


def task_rates(rng, total, longest, decades):
    """Return rates by batch size, with gaps, that carry `total` tasks in unit time."""
    rates = 10 ** rng.uniform(-decades, 0, rng.integers(1, longest + 1))
    rates[:-1] *= rng.random(len(rates) - 1) < 0.6
    return total * rates / (np.arange(1, len(rates) + 1) @ rates)


def exact_log_ratio(arrivals, departures, near):
    """Solve (3.2) for log(rho), in a bracket around a claimed root."""

    def balance(u):
        up = sum(rate * mpmath.expm1(-j * u) for j, rate in enumerate(arrivals.tolist(), 1))
        down = sum(rate * mpmath.expm1(k * u) for k, rate in enumerate(departures.tolist(), 1))
        return (up + down) / u

    with mpmath.workdps(60):
        low, high = mpmath.mpf(near) * (1 + 1e-6), mpmath.mpf(near) * (1 - 1e-6)
        below, above = balance(low), balance(high)
        assert below * above < 0
        middle = low - below * (high - low) / (above - below)
        return float(middle - balance(middle) * (high - low) / (above - below))


@given(
    seeds, units, st.sampled_from([1e-30, 1e-3, 0.5, 0.999, 1 - 1e-12]), st.sampled_from([3, 60])
)
def test_the_ratio_keeps_its_digits(seed, unit, load, longest):
    rng = np.random.default_rng(seed)
    arrivals, departures = (task_rates(rng, total * unit, longest, 9) for total in (load, 1))
    claimed = BatchQueue(arrivals, departures).queue_length().logsf(0)
    assert claimed == pytest.approx(
        exact_log_ratio(arrivals, departures, claimed), rel=1e-13, abs=0
    )


@share(3)
@given(
    seeds, units, st.sampled_from([1e-6, 0.1, 0.5]), positions, st.sampled_from(["normal", "any"])
)
def test_a_queue_against_its_truncated_chain(seed, unit, load, position, paths):
    rng = np.random.default_rng(seed)
    queue = BatchQueue(task_rates(rng, load * unit, 4, 3), task_rates(rng, unit, 4, 3))
    chain = follow_in_queue(queue, 12 + int(-45 / np.log(queue.rho)), position, paths).law()
    law = queue.response_time(position, paths)
    t = law.mean() * np.array([1e-9, 0.3, 4])
    for name in "logpdf", "logcdf", "logsf":
        assert_allclose(getattr(law, name)(t), getattr(chain, name)(t), rtol=1e-8, atol=1e-9)
    assert_allclose(law.stats("mvsk"), chain.stats("mvsk"), rtol=1e-8)


@share(12)
@given(seeds, units, positions, st.sampled_from(["normal", "normal-exit", "any"]))
def test_a_tandem_against_its_truncated_chain(seed, unit, position, paths):
    rng = np.random.default_rng(seed)
    a1, a2, d1, d2 = (task_rates(rng, total * unit, 2, 2) for total in (0.02, 0.01, 1, 2))
    tandem = BatchTandem((a1, a2), (d1, d2))
    chain = follow_in_tandem(tandem, 5 - (25 / np.log(tandem.rho)).astype(int), position, paths)
    s = np.array([0.4, 1 + 3j]) * unit
    assert_allclose(tandem.joint_lst(s, s, position, paths), chain.law().lst(s), rtol=1e-8)
    assert tandem.joint_lst(unit, 5 * unit, position, paths) == pytest.approx(
        chain.joint_lst(unit, 5 * unit), rel=1e-8
    )


@share(2)
@example(seed=14017111, unit=1e-60, load=1e-20, kept=0.5)  # rare nodes beside busy ones
@given(seeds, units, st.sampled_from([1e-20, 1e-4, 0.05, 0.47]), st.sampled_from([0.5, 0.999, 1]))
def test_a_network_balances_or_is_overloaded(seed, unit, load, kept):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 7)
    arrivals = [task_rates(rng, load * unit * (i % 2 == 0), 3, 3) for i in range(count)]
    departures = [task_rates(rng, unit, 3, 1) for _ in range(count)]
    routing = {
        (i, size, int(rng.integers(count)), int(rng.integers(1, 4))): kept
        for i in range(count)
        for size in (1, 2, 3)
    }

    external, served = (
        np.array([np.pad(row, (0, 3 - len(row))) for row in rows])
        for rows in (arrivals, departures)
    )

    reached = external.any(axis=1)
    for i, size, j, _ in list(routing) * count:
        reached[j] |= reached[i] and served[i, size - 1] > 0

    def imbalance(rho):
        """The flow up across a cut, over the flow down. It is 1 at a solution of (3.5)."""
        totals = external.copy()
        for (i, size, j, new_size), chance in routing.items():
            totals[j, new_size - 1] += chance * served[i, size - 1] * rho[i] ** size * reached[i]
        powers = rho[:, None] ** np.arange(3)
        up = (totals * np.cumsum(1 / powers, axis=1)).sum(axis=1)
        return up / (rho * (served * np.cumsum(powers, axis=1)).sum(axis=1))

    # Damped plain iteration rises towards the least solution, and so stays below it.
    rho = np.full(count, 1e-90)
    for _ in range(300):
        rho = np.clip(rho * imbalance(rho) ** (1 / 6), 1e-90, 1)
    try:
        found = BatchNetwork(arrivals, departures, routing).rho
    except UnstableError:
        assert rho.max() == 1 or imbalance(rho).max() > 1 + 1e-12
        return
    used = found > 1e-80
    assert_allclose(imbalance(np.maximum(found, 1e-90))[used], 1, rtol=1e-12)
    assert (rho[used] <= found[used] * (1 + 1e-9)).all()
    if abs(imbalance(rho)[used] - 1).max() < 1e-10:
        assert_allclose(rho[used], found[used], rtol=1e-6)
