from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from qlib import Deterministic, GatedGIMInfinity, ModelError, batch_means
from qlib.gated.published import SizeSeries, alternating_transition
from qlib.gated.referee import size_chain
from qlib.gated.thinning import transitions
from qlib.laws.grid import Grid
from qlib.numerics.chains.markov import stationary


@pytest.mark.parametrize(("rho", "states"), [(1e-9, 30), (0.85, 300), (20, 1000)])
def test_both_tails_match_the_chain_for_poisson_arrivals(rho, states):
    size = GatedGIMInfinity(stats.expon(scale=1 / rho), 1).stage_size()
    pi = size_chain(rho, states, synchronised=True)
    assert_allclose(size.pmf(np.arange(1, states + 1)), pi, rtol=1e-9)


def test_thinning_matches_the_alternating_sum_in_exact_arithmetic():
    moves = transitions(Grid("interarrival", stats.gamma(2, scale=0.1)), 1, 100, 60)
    for i, j in (1, 1), (30, 5), (100, 1), (100, 60):
        exact = alternating_transition(lambda k: Fraction(10, 10 + k) ** 2, i, j)
        assert moves[i - 1, j - 1] == pytest.approx(float(exact), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "gap",
    [Deterministic(0.3), stats.lomax(1.5, scale=0.2), stats.levy(), stats.poisson(0.5)],
)
def test_collocation_matches_thinning_and_simulation(gap):
    queue = GatedGIMInfinity(gap, 1)
    pi = stationary(transitions(Grid("interarrival", gap), 1, 300, 300))
    assert_allclose(queue.stage_size().pmf(np.arange(1, 201)), pi[:200], rtol=1e-9)
    mean, error = batch_means(queue.simulate(40_000, seed=1).stage_size)
    assert abs(queue.stage_size().mean() - mean) < 4 * error


def test_load_1000_satisfies_the_balance_of_means():
    queue = GatedGIMInfinity(stats.expon(scale=1e-3), 1)
    size, k = queue.stage_size(), np.arange(1, 60_000)
    mean_length = size.pmf(k) @ (special.digamma(k + 1) + np.euler_gamma)
    assert size.mean() == pytest.approx(1 + 1000 * mean_length, rel=1e-10)
    assert size.sf(3e5) == pytest.approx(size.mean() * (1000 / 1001) ** 3e5, rel=1e-9, abs=0)
    mean, error = batch_means(queue.simulate(400, seed=1).stage_size)
    assert abs(size.mean() - mean) < 4 * error


def test_rare_short_gaps_decide_the_tail_in_very_light_traffic():
    size = GatedGIMInfinity(stats.gamma(20, scale=100), 1).stage_size()
    assert size.sf(1) == pytest.approx(101.0**-20, rel=1e-9, abs=0)
    assert GatedGIMInfinity(Deterministic(1e9), 1e9).stage_size().pmf(1) == 1


def test_the_corrected_series_is_exact_in_light_traffic():
    series = SizeSeries(np.exp(-np.arange(1, 101)))
    size = GatedGIMInfinity(Deterministic(1), 1).stage_size()
    assert_allclose(series.pmf([1, 2, 9]), size.pmf([1, 2, 9]), rtol=1e-10)
    assert series.moments[0] == pytest.approx(size.mean(), rel=1e-10)


@settings(max_examples=6)
@given(st.floats(-2, 1), st.floats(0.3, 5), st.sampled_from([1e-9, 1e9]))
def test_units_do_not_matter_and_lordens_bound_holds(log_load, shape, unit):
    scale = 10**-log_load / shape
    size = GatedGIMInfinity(stats.gamma(shape, scale=scale), 1).stage_size()
    scaled = GatedGIMInfinity(stats.gamma(shape, scale=scale * unit), 1 / unit).stage_size()
    assert_allclose(scaled.sf([1, 5, 50]), size.sf([1, 5, 50]), rtol=1e-9)
    assert size.mean() <= 10**log_load * (1 + np.log(size.mean())) + 1 + 1 / shape


def test_an_endless_simulation_is_refused():
    with pytest.raises(ModelError, match="count must be at most"):
        GatedGIMInfinity(Deterministic(1e-3), 1).simulate(10**7)


def gathered(size, rho, count):
    """Return the first probabilities of the next size. Poisson arrivals make it a geometric sum."""
    row, total = np.eye(1, count)[0], 0
    for i, mass in enumerate(size.pmf(np.arange(1, size.isf(1e-14))), start=1):
        row = signal.lfilter([i / (i + rho)], [1, -rho / (i + rho)], row)
        total = total + mass * row
    return total


def test_the_left_tail_and_the_transform_are_accurate_at_heavy_load():
    size, k = GatedGIMInfinity(stats.expon(scale=0.01), 1).stage_size(), np.arange(1, 801)
    pi = gathered(size, 100, 800)
    assert_allclose([size.pmf(k), size.cdf(k)], [pi, np.cumsum(pi)], rtol=1e-9)
    assert_allclose(size.pmf([200, 300]), [3.91069597196054e-21, 5.11974612576439e-11], rtol=1e-9)
    assert_allclose(size.lst([0.3, 1, 9]), np.exp(-np.outer([0.3, 1, 9], k)) @ pi, rtol=1e-9)
    assert size.ppf(1e-50) == np.searchsorted(np.cumsum(pi), 1e-50) + 1


def test_short_regular_gaps_leave_no_noise_in_the_left_tail():
    size = GatedGIMInfinity(Deterministic(1e-3), 1).stage_size()
    i, j = np.arange(1, size.isf(1e-14)), np.arange(200, 7000, 200)
    balanced = np.exp(np.outer(np.log1p(-np.exp(-1e-3 * j)), i)) @ size.pmf(i)
    assert_allclose(size.cdf(j), balanced, rtol=1e-9, atol=1e-285)


def test_the_right_tail_has_a_logarithm_beyond_underflow():
    size, k = GatedGIMInfinity(stats.expon(), 1).stage_size(), np.array([900, 950, 10**6])
    at_200 = size_chain(1, 300, synchronised=True)[199]
    halved = np.log(at_200) - (k - 200) * np.log(2)
    assert_allclose([size.logpmf(k), size.logsf(k)], [halved, halved], rtol=1e-12)
