"""Awkward queues against the referee and mpmath. No answer may be excused by a warning."""

import mpmath
import numpy as np
import pytest
from hypothesis import assume, example, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from qlib import ModulatedQueue, Stream
from qlib.modulated import referee
from qlib.modulated.unbounded import UnboundedTransform
from qlib.numerics.chains.markov import log_stationary
from tests.modulated import strategies
from tests.modulated.examples import in_units

pytestmark = pytest.mark.filterwarnings("error")
UNITS = st.sampled_from([1, 1e-12, 1e12])


def share(fraction):
    return settings(max_examples=max(2, int(fraction * settings().max_examples)))


def by_uniformisation(start, generator, times):
    """Return the tail, the cdf and the density, each as a sum of positive terms."""
    rate = -1.01 * generator.diagonal().min()
    exits = np.maximum(-generator.sum(axis=1), 0)
    step, count = sparse.csr_array(np.eye(len(start)) + generator.T / rate), rate * max(times)
    terms = np.zeros((int(count + 12 * count**0.5 + 60), 3))
    for row in terms:
        row[::2], start = (start.sum(), start @ exits), step @ start
    terms[1:, 1] = terms[:-1, 2].cumsum() / rate
    return (stats.poisson.pmf(np.arange(len(terms)), rate * times[:, None]) @ terms).T


@share(0.4)
@given(strategies.awkward_models(st.integers(30, 70)), UNITS)
def test_queue_lengths_match_the_referee(arguments, unit):
    queue = ModulatedQueue(**in_units(arguments, unit))
    law, levels = queue.queue_length(), np.arange(queue.capacity + 1)
    assume(law.support()[0] == 0)
    logs = log_stationary(referee.generator(queue)).reshape(len(levels), -1)
    logs = special.logsumexp(logs, axis=1) - special.logsumexp(logs)
    above = np.logaddexp.accumulate(logs[::-1])[-2::-1]
    assert_allclose(law.pmf(levels), np.exp(logs), rtol=1e-11, atol=1e-290)
    assert_allclose(law.logpmf(levels), logs, rtol=1e-13, atol=1e-11)
    assert_allclose(law.logsf(levels[:-1]), above, rtol=1e-13, atol=1e-11)


@share(0.2)
@given(strategies.awkward_models(st.integers(41, 56), most_phases=2), UNITS)
def test_finite_sojourn_times_match_the_referee(arguments, unit):
    queue = ModulatedQueue(**arguments)
    law = ModulatedQueue(**in_units(arguments, unit)).sojourn_time()
    start, generator = referee.tagged(queue)
    times = np.array([0.01, 1, 4, 15]) * min(law.mean() * unit, 100 / queue._rules.fastest)
    sf, cdf, pdf = by_uniformisation(start, generator, times)
    assert_allclose([law.sf(times / unit), law.cdf(times / unit)], [sf, cdf], 1e-7, 1e-14 * cdf[0])
    assert_allclose(law.pdf(times / unit) / unit, pdf, rtol=1e-7, atol=1e-14)


def tail_by_mpmath(arrival, batch, service, kill, sweep, t):
    """One server that serves singly: the stay is the lesser of an exponential time and a kill."""
    lam, theta, mu, k, r, t = map(mpmath.mpf, (arrival, batch, service, kill, sweep, t))
    # Levels fall by the ratio z, where lam / (z - theta) = mu + k / (1 - r z).
    b, c = mu * (1 + r * theta) + k + lam * r, lam + theta * (mu + k)
    z = 2 * c / (b + mpmath.sqrt(b * b - 4 * mu * r * c))
    # With n behind, the kill has the transform x**n (x - r) / (1 - r), for a root x of a quadratic.
    up, down, gap = lam * (1 - theta), k * (1 - r), 1 - theta * r
    centre, width = (up * r + down * theta) / gap - lam - k, 2 * mpmath.sqrt(up * down) / gap
    cuts = [centre - width, centre + width]

    def survival(shifted):
        s = shifted + min(cuts[1], 0) * (lam / (1 - theta) < k / (1 - r))
        total = s + lam + k
        root = gap * mpmath.sqrt(s - cuts[0]) * mpmath.sqrt(s - cuts[1])
        x = 2 * (total * r + down) / (total * (1 + theta * r) + up * r + down * theta + root)
        return (1 - (x - r) / (1 - r) * (1 - theta) / (1 - theta * x)) / s

    shift = min(cuts[1], 0) * (lam / (1 - theta) < k / (1 - r))
    return float(mpmath.invertlaplace(survival, t) * mpmath.exp((shift - mu * (1 - z)) * t))


@share(0.3)
@given(
    load=st.sampled_from([0.5, 1e-4, 0.9, 0.999, 1 - 1e-5]),
    batch=st.sampled_from([0, 0.1, 0.9, 0.999]),
    sweep=st.sampled_from([0, 0.5, 0.98, 1 - 1e-4, 1 - 1e-8]),
    killed=st.sampled_from([0.3, 1e-6, 0.01, 0.95, 1]),
    switching=st.sampled_from([0, 0, 1e-3, 1, 1e6]),
    unit=UNITS,
)
@example(load=1e-4, batch=0.1, sweep=1 - 1e-4, killed=0.95, switching=1e6, unit=1e-12)
def test_infinite_sojourn_times_match_mpmath(load, batch, sweep, killed, switching, unit):
    rates = load * (1 - batch), batch, 1 - killed, killed * (1 - sweep), sweep
    arguments = {
        "generator": switching * np.array([[-1, 1], [2, -2]]) if switching else [[0]],
        "arrivals": [Stream(*rates[:2])],
        "services": [Stream(rates[2])],
        "negatives": [Stream(*rates[3:])],
    }
    law = ModulatedQueue(**in_units(arguments, unit)).sojourn_time()
    times = law.mean() * np.array([0.1, 3, 40])
    with mpmath.workdps(50):
        exact = [tail_by_mpmath(*rates, t * unit) for t in times]
    assert_allclose(law.sf(times), exact, rtol=1e-7)


@share(0.2)
@given(strategies.awkward_models(st.none()), st.sampled_from([0.1, 0.8, 0.999]))
def test_the_unbounded_transform_obeys_littles_law(arguments, load):
    factor = load / ModulatedQueue(**arguments | {"capacity": 1}).load
    arrivals = [Stream(factor * np.array(s.rate), s.batch) for s in arguments["arrivals"]]
    queue = ModulatedQueue(**arguments | {"arrivals": arrivals})
    mean = queue.summary()["mean sojourn time"]
    step = 1e-20 / mean
    slope = UnboundedTransform(queue._solution).log(np.array([1j * step]))[0].imag / step
    assert -slope == pytest.approx(mean, rel=1e-7)
