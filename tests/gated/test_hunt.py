"""Gated queues drawn across loads, units and awkward laws. No warning excuses an answer."""

import numpy as np
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import Deterministic, GatedGIMInfinity, GatedMGInfinity
from qlib.gated.referee import response_chain, size_chain
from qlib.gated.thinning import transitions
from qlib.laws.general import general_law, true_moment
from qlib.laws.grid import Grid

few = settings(max_examples=max(2, settings().max_examples // 8))
units = st.sampled_from([1e-9, 1.0, 37e6])
shapes = st.floats(0.02, 0.98)
Gamma = stats.make_distribution(stats.gamma)
FAMILIES = [
    lambda c, unit: Deterministic(c * unit),
    lambda c, unit: stats.uniform(c * unit, (1 - c) * unit),
    lambda c, unit: stats.triang(c, scale=unit),
    lambda c, unit: stats.gamma(0.2 / c**1.5, scale=unit),
    lambda c, unit: stats.beta(0.3 + 2 * c, 3 - 2.4 * c, scale=unit),
    lambda c, unit: stats.lognorm(1.5 * c, scale=unit),
    lambda c, unit: stats.weibull_min(0.5 / c, scale=unit),
    lambda c, unit: stats.lomax(2.2 + 3 * c, scale=unit),
    lambda c, unit: [0, round(c, 2) * unit, unit, unit],
    lambda c, unit: stats.Mixture(
        [stats.Uniform(a=0, b=unit), unit * Gamma(a=2) + 3 * c * unit], weights=[c, 1 - c]
    ),
]
laws = st.builds(
    lambda family, c, unit: general_law("law", family(c, unit)),
    st.sampled_from(FAMILIES),
    shapes,
    units,
)


@few
@given(st.floats(-4, 0.8), units, st.booleans(), st.floats(-3, 1.6))
def test_exponential_laws_match_the_chains(log_load, unit, synchronised, log_time):
    rho, t = 10**log_load, 10**log_time
    if synchronised:
        queue = GatedGIMInfinity(stats.expon(scale=unit / rho), 1 / unit)
    else:
        queue = GatedMGInfinity(rho / unit, stats.expon(scale=unit))
    states, law = int(40 + 60 * rho), queue.response_time()
    pi, k = size_chain(rho, states, synchronised), np.arange(1, states // 3)
    assert_allclose(queue.stage_size().pmf(k), pi[k - 1], rtol=1e-9)
    exact = response_chain(rho, states, synchronised)
    found = law.sf(t * unit), law.cdf(t * unit), law.pdf(t * unit) * unit, law.mean() / unit
    assert_allclose(found, [exact.sf(t), exact.cdf(t), exact.pdf(t), exact.mean()], rtol=1e-9)


@few
@given(laws, st.floats(-0.5, 1.3))
def test_synchronised_sizes_balance_under_thinning(gap, log_load):
    rate = 10**-log_load / true_moment(gap, 1)
    size = GatedGIMInfinity(gap, rate).stage_size()
    rows, columns = int(size.isf(1e-13)) + 1, int(size.isf(1e-3))
    pi = size.pmf(np.arange(1, rows + 1))
    balanced = pi @ transitions(Grid("gap", gap), rate, rows, columns)
    assert_allclose(pi[:columns], balanced, rtol=1e-9, atol=1e-130)


@few
@given(laws, st.floats(-2, 6), st.booleans(), st.floats(0.2, 3))
def test_the_two_tails_of_a_response_time_add_up(law, log_load, synchronised, where):
    """They are summed from opposite ends, and one is normalised by another route."""
    if synchronised:
        queue = GatedGIMInfinity(law, 10 ** (-log_load / 2) / true_moment(law, 1))
    else:
        queue = GatedMGInfinity(10**log_load / true_moment(law, 1), law)
    response = queue.response_time()
    t = where * response.mean()
    assert_allclose(response.cdf(t) + response.sf(t), 1, rtol=1e-9)


@few
@given(st.floats(-1, 3), st.floats(0.01, 3), st.sampled_from([0.0, 1e-9]))
@example(2.0, 1.0, 1e-9)
def test_regular_gaps_match_a_sum_over_the_stage_before(log_load, where, jitter):
    """The slightest jitter takes the gaps off their lattice, and so on to the mesh."""
    gap = 10**-log_load
    law = stats.uniform(gap * (1 - jitter), 2 * gap * jitter) if jitter else Deterministic(gap)
    size = GatedGIMInfinity(Deterministic(gap), 1).stage_size()
    response = GatedGIMInfinity(law, 1).response_time()
    t, n = (np.floor(where * response.mean() / gap) + 0.5) * gap, np.arange(size.isf(1e-40) + 1)
    exact = np.exp(np.minimum(gap * n - t, 0)) @ size.sf(n) / size.mean()
    assert_allclose(response.sf(t), exact, rtol=1e-7 if jitter else 1e-9)
