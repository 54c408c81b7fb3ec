"""The textbook queues, against chains built from their rules, mpmath and their simulators."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from qlib import (
    GIM1,
    MAP,
    MAPPH1,
    MG1,
    MM1,
    MMC,
    Deterministic,
    ModelError,
    PhaseType,
    UnstableError,
    batch_means,
)
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.markov import explore, stationary
from tests.classic.examples import CYCLIC, QUEUES, SWITCHING

LOADS = st.sampled_from([1e-6, 0.1, 0.6, 0.95, 0.9999])
UNITS = st.sampled_from([1e-9, 1.0, 1e12])


def assert_same_law(law, other, rtol=1e-9):
    x = other.isf([0.9, 0.5, 1e-3, 1e-30])
    for name in "sf", "cdf", "pmf" if hasattr(law, "pmf") else "pdf":
        assert_allclose(getattr(law, name)(x), getattr(other, name)(x), rtol=rtol, err_msg=name)
    assert_allclose([law.mean(), law.var()], [other.mean(), other.var()], rtol=rtol)


@pytest.mark.parametrize("name", QUEUES)
def test_simulation_agrees(name):
    queue = QUEUES[name]()
    run = queue.simulate(200_000, seed=3)
    for field in "waiting_time", "response_time", "queue_length":
        law = getattr(queue, field)()
        for samples, exact in (run[field], law.mean()), (run[field] > 1, law.sf(1)):
            estimate = batch_means(samples)
            assert abs(estimate.mean - exact) <= 4 * estimate.error, field
    loss, lost = getattr(queue, "loss_probability", 0), batch_means(run.lost)
    assert abs(lost.mean - loss / (1 - loss)) <= 4 * lost.error


@given(LOADS, UNITS)
def test_every_queue_contains_mm1(load, unit):
    arrival, service = load / unit, 1 / unit
    for queue in [
        MMC(arrival, service, 1, capacity=math.inf),
        MG1(arrival, stats.expon(scale=unit)),
        GIM1(stats.expon(scale=1 / arrival), service),
        MAPPH1(MAP.poisson(arrival), PhaseType.erlang(1, unit)),
    ]:
        for law in "waiting_time", "response_time", "queue_length":
            assert_same_law(getattr(queue, law)(), getattr(MM1(arrival, service), law)(), 1e-7)


@given(st.sampled_from([1e-3, 0.5, 1, 1.3, 50]), st.integers(1, 12), st.integers(1, 25), UNITS)
def test_a_finite_queue_matches_its_chain(load, servers, places, unit):
    queue, top = MMC(load * servers / unit, 1 / unit, servers, servers + places), servers + places
    busy = np.minimum(np.arange(1, top + 1), servers)
    law = stationary(load * servers * np.eye(top + 1, k=1) + np.diag(busy, k=-1))
    assert_allclose(queue.queue_length().pmf(range(top + 1)), law, rtol=1e-11)
    assert queue.loss_probability == pytest.approx(law[-1], rel=1e-11, abs=0)
    start = np.append(law[:servers].sum(), law[servers:-1])
    assert queue.waiting_probability == pytest.approx(start[1:].sum() / start.sum(), rel=1e-11)
    ahead, first = servers / unit * np.eye(places + 1, k=-1), np.eye(1, places + 1)[0]
    assert_same_law(queue.response_time(), MatrixExponential(start, ahead, first / unit))
    wait = MatrixExponential(start[1:], ahead[1:, 1:], ahead[1:, 0], atom=start[0])
    assert_same_law(queue.waiting_time(), wait)


@pytest.mark.parametrize(("load", "servers"), [(0.5, 10_000), (0.99, 10_000), (0.9999, 200_000)])
def test_erlangs_formulas_hold_for_many_servers(load, servers):
    offered, blocked = load * servers, mpmath.mpf(1)
    with mpmath.workdps(30):
        for c in range(max(int(offered - 40 * offered**0.5), 1), servers + 1):
            blocked = offered * blocked / (c + offered * blocked)
        delayed = blocked / (1 - mpmath.mpf(offered) / servers * (1 - blocked))
    assert_allclose(MMC(offered, 1, servers, servers).loss_probability, float(blocked), rtol=1e-10)
    assert_allclose(MMC(offered, 1, servers).waiting_probability, float(delayed), rtol=1e-10)


def test_a_long_line_matches_its_limits():
    roomy, endless = MMC(9900, 1, 10_000, capacity=200_000), MMC(9900, 1, 10_000)
    assert_same_law(roomy.response_time(), endless.response_time())
    assert_same_law(roomy.waiting_time(), endless.waiting_time())
    # In a great overload, whoever gets in takes the last place.
    full = MMC(1e20, 1, 1, capacity=10**6).response_time()
    assert_allclose(full.sf([0.999e6, 1.02e6]), stats.gamma(1e6).sf([0.999e6, 1.02e6]), rtol=1e-8)


@given(LOADS, st.integers(2, 5))
def test_erlang_service_and_erlang_gaps_agree_with_matrices(load, phases):
    gamma, erlang = stats.gamma(phases, scale=1 / phases), PhaseType.erlang(phases, 1)
    renewals = MAP(erlang.T, np.outer(erlang.exits, erlang.alpha))
    for queue, matrices in [
        (MG1(load, gamma), MAPPH1(MAP.poisson(load), erlang)),
        (GIM1(gamma, 1 / load), MAPPH1(renewals, PhaseType.erlang(1, load))),
    ]:
        assert_same_law(queue.queue_length(), matrices.queue_length(), 1e-7)
        assert_same_law(queue.response_time(), matrices.response_time(), 1e-7)


def test_a_heavy_tailed_length_joins_up_across_the_end_of_its_table():
    length = MG1(0.2, stats.pareto(1.5)).queue_length()
    k = np.arange(4093, 4099)
    assert_allclose(length.sf(k - 1) - length.sf(k), length.pmf(k), rtol=1e-3)
    assert abs(np.diff(np.log(length.pmf(k)), 2)).max() < 1e-6
    assert length.mean() == math.inf


@pytest.mark.parametrize(
    "arrivals",
    [
        SWITCHING,
        {"D0": [[-1, 0], [0, -4]], "D1": [[0, 1], [4, 0]]},
        {"D0": [[-2, 1, 0], [0, -1, 1], [0, 1, -3]], "D1": [[1, 0, 0], [0, 0, 0], [0, 0, 2]]},
    ],
    ids=["switching", "periodic", "transient and silent phases"],
)
def test_markovian_arrivals_match_the_chain_of_the_rules(arrivals):
    queue, cut = MAPPH1(MAP(**arrivals), PhaseType(**CYCLIC)), 150
    (D0, D1), (alpha, T) = (map(np.array, given.values()) for given in (arrivals, CYCLIC))

    def moves(state):
        n, i, j = state
        for k in range(len(D0)):
            yield (n, k, j), D0[i, k] * (k != i)
            for m, chance in enumerate(alpha) if n == 0 else [(j, n < cut)]:
                yield (n + 1, k, m), D1[i, k] * chance
        for m in range(3) if n else ():
            yield (n, i, m), T[j, m] * (m != j)
            yield (n - 1, i, m * (n > 1)), -T[j].sum() * alpha[m]

    states, rates = explore([(0, 0, 0)], moves)
    law, (n, i, j) = stationary(rates), np.transpose(states)
    assert_allclose(queue.queue_length().pmf(range(30)), np.bincount(n, law)[:30], rtol=1e-10)
    # An arrival waits for the rest of one service, and then for n - 1 whole ones.
    seen, s = law * D1.sum(axis=1)[i], 0.7
    rests = np.linalg.solve(s * np.eye(3) - T, -T.sum(axis=1))
    wait = seen @ np.where(n > 0, rests[j] * (alpha @ rests) ** (n - 1.0), 1) / seen.sum()
    assert queue.waiting_time().lst(s) == pytest.approx(wait, rel=1e-11)
    assert queue.response_time().lst(s) == pytest.approx(wait * alpha @ rests, rel=1e-11)


def test_gaps_and_their_correlation():
    # Gaps of mean 1 and 1/4 take turns: their covariance is ±(3/8)², and their variance 43/64.
    alternating = MAP([[-1, 0], [0, -4]], [[0, 1], [4, 0]])
    assert_allclose(alternating.autocorrelation([0, 1, 2, 51]), [1, -9 / 43, 9 / 43, -9 / 43])
    assert alternating.interarrival().sf(2) == pytest.approx((math.exp(-2) + math.exp(-8)) / 2)
    rare = MAP([[-1e9 - 1e-3, 1e9], [1e9, -1e9]], [[1e-3, 0], [0, 0]])
    assert rare.interarrival().mean() == pytest.approx(2000, rel=1e-12)
    with pytest.raises(ModelError, match="lag"):
        alternating.autocorrelation(1.5)


def test_a_phase_type_law_is_a_matrix_exponential():
    expected = CYCLIC["alpha"] @ linalg.expm(3 * np.array(CYCLIC["T"])).sum(axis=1)
    assert PhaseType(**CYCLIC).sf(3) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: PhaseType([0.5, 0.4], -np.eye(2)), "alpha"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "T"),
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "T"),
        (lambda: PhaseType([1], [[0.5]]), "T"),
        (lambda: MAP([[-3, 1], [1, -2]], np.eye(2)), "D0"),
        (lambda: MAP(-np.eye(2), np.eye(2)), "D0"),
        (lambda: MAP([[-1, 1], [0, 0]], np.zeros((2, 2))), "D1"),
    ],
)
def test_matrices_that_break_a_rule_are_refused(build, name):
    with pytest.raises(ModelError, match=name):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: MMC(14, 1, 14),
        lambda: MMC(0.3, 0.1, 3),
        lambda: MG1(1 / 0.7, stats.uniform(0.2, 1)),
        lambda: GIM1(Deterministic(0.1), 10),
        lambda: MAPPH1(MAP.poisson(10 / 3), PhaseType.erlang(7, 0.3)),
    ],
)
def test_a_load_of_one_is_unstable(build):
    with pytest.raises(UnstableError, match="load"):
        build()
