import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from qlib import (
    AccuracyWarning,
    Deterministic,
    GatedMGInfinity,
    ModelError,
    UnstableError,
    batch_means,
)
from qlib.gated import stage_chain
from qlib.gated.published import LengthSeries
from qlib.gated.referee import size_chain
from qlib.laws.grid import Grid

HISTOGRAM = stats.rv_histogram(([3, 0, 1, 5, 2], [0, 0.7, 1.1, 2, 2.5, 4]), density=False)


@pytest.mark.parametrize(("rho", "states"), [(1e-6, 40), (0.5, 300), (3, 500), (12, 900)])
def test_both_tails_match_the_chain_of_sizes(rho, states):
    pi = size_chain(rho, states)
    queue = GatedMGInfinity(rho, stats.expon())
    size, length = queue.stage_size(), queue.stage_length()
    k = np.arange(1, states + 1)
    half = states // 2
    assert_allclose(size.pmf(k[:half]), pi[:half], rtol=1e-9)
    assert_allclose(size.cdf(k[:half]), np.cumsum(pi)[:half], rtol=1e-9)
    assert_allclose(size.sf(k[:half]), np.cumsum(pi[::-1])[::-1][1 : half + 1], rtol=1e-9)
    assert size.var() == pytest.approx(pi @ (k - pi @ k) ** 2, rel=1e-9, abs=0)
    y = np.array([1e-9, 0.1, 1, 5, 50, 600])
    logs = np.where(y < 1, np.log(-np.expm1(-y)), np.log1p(-np.exp(-y)))
    assert_allclose(length.cdf(y), np.exp(np.outer(logs, k)) @ pi, rtol=1e-9)
    assert_allclose(length.sf(y), -np.expm1(np.outer(logs, k)) @ pi, rtol=1e-9)


def test_huge_stages_match_quadrature_over_the_length():
    queue = GatedMGInfinity(1e6, stats.expon())
    length, size = queue.stage_length(), queue.stage_size()
    assert length.mean() == pytest.approx(17.237137, abs=1e-6)
    for k in 15_500_000, 17_000_000, 60_000_000:
        # The (k + 1)th arrival comes at a gamma time.
        t = k + math.sqrt(k) * np.linspace(-9, 9, 61)
        weights = np.exp(k * np.log1p(t / k - 1) - (t - k))
        weights /= weights.sum()
        assert size.pmf(k) == pytest.approx(weights @ length.pdf(t / 1e6) / 1e6, rel=1e-9, abs=0)
        assert size.sf(k) == pytest.approx(weights @ length.sf(t / 1e6), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "service",
    [
        stats.triang(0.3),
        stats.gamma(1e-4),
        stats.beta(0.5, 0.5),
        stats.ncx2(21, 1),
        stats.mielke(2, 1.5),
        stats.f(5, 7),
        stats.lognorm(1e-3, loc=2),
        HISTOGRAM(),
        stats.geom(1e-4),
    ],
    ids=lambda law: law.dist.name,
)
def test_awkward_laws_keep_their_mass_and_mean(service):
    queue = GatedMGInfinity(1e-9 / service.mean(), service)
    assert queue.stage_length().mean() == pytest.approx(service.mean(), rel=1e-10)
    size = GatedMGInfinity(3 / service.mean(), service).stage_size()
    assert size.cdf(4) + size.sf(4) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    "service", [stats.lognorm(0.8), HISTOGRAM, stats.poisson(0.7), stats.uniform(1, 2)]
)
def test_simulation_agrees(service):
    queue = GatedMGInfinity(1.2, service)
    run = queue.simulate(30_000, seed=1)
    length, size = queue.stage_length(), queue.stage_size()
    for exact, samples in [
        (length.mean(), run.stage_length),
        (size.pmf(1), run.stage_size == 1),
        (size.mean() / 1.2, run.stage_length + run.idle),
    ]:
        mean, error = batch_means(samples)
        assert abs(exact - mean) < 4 * error


def test_crowded_stages_are_simulated_by_inversion():
    queue = GatedMGInfinity(1e9, stats.expon())
    mean, error = batch_means(queue.simulate(3000, seed=2).stage_length)
    assert abs(queue.stage_length().mean() - mean) < 4 * error


@pytest.mark.parametrize("service", [stats.pareto(2.5), stats.fisk(2.5, scale=1e-9)])
def test_a_stage_has_the_moments_and_the_tail_of_a_service(service):
    queue = GatedMGInfinity(1 / service.mean(), service)
    length, size = queue.stage_length(), queue.stage_size()
    assert length.moment(3) == size.moment(3) == math.inf
    far = np.array([1e12, 1e60, 1e100])
    scale = service.kwds.get("scale", 1)
    assert_allclose(length.sf(far * scale), size.mean() * far**-2.5, rtol=1e-9)
    assert_allclose(size.sf([1e14, 1e16]), length.sf(np.array([1e14, 1e16]) / queue.arrival_rate))


def test_a_barely_finite_moment_includes_the_tail_beyond_floats():
    service = stats.pareto(2.001)
    length = GatedMGInfinity(1e-9, service).stage_length()
    assert length.moment(2) == pytest.approx(2.001 / 0.001, rel=1e-8)


def test_a_heavy_lattice_tail_follows_the_zeta_function():
    queue = GatedMGInfinity(0.3, stats.zipf(3.5))
    far = np.array([1e5, 1e9])
    tail = special.zeta(3.5, far + 1) / special.zeta(3.5)
    assert_allclose(queue.stage_length().sf(far), queue.stage_size().mean() * tail, rtol=1e-8)


def test_a_rare_long_service_can_hold_the_chain_for_a_long_time():
    rare, long = 1e-5, 1e6
    service = stats.rv_discrete(values=([1, long], [1 - rare, rare]))
    up, down = -math.expm1(-rare) + rare / math.e, math.exp(-long * rare)
    length = GatedMGInfinity(1, service).stage_length()
    assert length.pmf(long) == pytest.approx(up / (up + down), rel=1e-10)


def test_interpolating_a_long_table_changes_nothing(monkeypatch):
    values = np.sort(np.random.default_rng(3).lognormal(size=500))
    service = stats.rv_discrete(values=(values, np.full(500, 1 / 500)))
    direct = GatedMGInfinity(2, service).stage_length().atoms()[1]
    monkeypatch.setattr(stage_chain, "_DIRECT_STATES", 0)
    assert_allclose(GatedMGInfinity(2, service).stage_length().atoms()[1], direct, rtol=1e-10)


def test_constant_service_gives_poisson_sizes_to_full_accuracy():
    size = GatedMGInfinity(1e8, Deterministic(1)).stage_size()
    k = 10**8 + 200_000
    with mpmath.workdps(40):
        exact = mpmath.exp(k * mpmath.log(10**8) - 10**8 - mpmath.loggamma(k + 1))
    assert size.pmf(k) == pytest.approx(float(exact), rel=1e-9, abs=0)
    for first in 10**8 + 41_000, k:
        summed = size.pmf(first + np.arange(1, 80_000)).sum()
        assert size.sf(first) == pytest.approx(summed, rel=1e-10, abs=0)
    assert size.var() == pytest.approx(1e8)


def test_the_transform_follows_fast_oscillation():
    length = GatedMGInfinity(2, stats.expon()).stage_length()
    cosine = integrate.quad(length.pdf, 0, 40, weight="cos", wvar=30, epsabs=1e-13)[0]
    assert length.lst(30j).real == pytest.approx(cosine, abs=1e-11)


@pytest.mark.parametrize(("rate", "service"), [(0.8, stats.expon()), (3, stats.uniform())])
def test_the_corrected_series_is_exact_in_light_traffic(rate, service):
    series, length = LengthSeries(rate, service, 200), GatedMGInfinity(rate, service).stage_length()
    assert series.mean() == pytest.approx(length.mean(), rel=1e-10)
    assert_allclose(series.pdf([0.1, 0.9]), length.pdf([0.1, 0.9]), rtol=1e-10)


@settings(max_examples=8)
@given(st.floats(-2, 4), st.floats(0.4, 4), st.sampled_from([1e-9, 1e9]))
def test_units_do_not_matter_and_more_arrivals_lengthen_stages(log_rate, shape, unit):
    rate, service = 10**log_rate, stats.gamma(shape)
    mean = GatedMGInfinity(rate, service).stage_length().mean()
    scaled = GatedMGInfinity(rate / unit, stats.gamma(shape, scale=unit)).stage_length()
    assert scaled.mean() / unit == pytest.approx(mean, rel=1e-10)
    assert shape < mean < GatedMGInfinity(2 * rate, service).stage_length().mean()


@pytest.mark.parametrize(
    "service", [stats.pareto(1), stats.invweibull(0.4), stats.fisk(0.9), stats.zipf(2)]
)
def test_an_infinite_mean_is_unstable(service):
    with pytest.raises(UnstableError, match="finite mean"):
        GatedMGInfinity(0.1, service)


@pytest.mark.parametrize(
    "service", [Deterministic(0), stats.bernoulli(0), stats.pareto(1.001), stats.randint(0, 10**9)]
)
def test_what_cannot_be_solved_is_refused(service):
    with pytest.raises(ModelError, match="service must"):
        GatedMGInfinity(1, service).stage_size()


def test_a_moment_beyond_the_grid_warns():
    length = GatedMGInfinity(1e-3, stats.lognorm(1)).stage_length()
    with pytest.warns(AccuracyWarning, match="moment 35"):
        length.moment(35)


def test_a_density_that_loses_mass_warns():
    class Leaky(type(stats.expon)):
        def _logpdf(self, x):
            return -x - 0.01

    with pytest.warns(AccuracyWarning, match="add up"):
        Grid("service", Leaky(a=0)())


def test_a_tail_index_near_one_matches_the_frechet_limit():
    # Every stage is crowded, so the next Y is (2 Y / E) ** (1 / 1.02) with E exponential.
    exact = 2.0**50 * special.gamma(1 - 1.02 ** -np.arange(1.0, 3000)).prod()
    with pytest.warns(AccuracyWarning, match="outruns floats"):
        length = GatedMGInfinity(2, stats.pareto(1.02)).stage_length()
    assert length.mean() == pytest.approx(exact, rel=1e-7)


def test_a_law_with_only_a_density_matches_its_closed_form():
    found, exact = (
        GatedMGInfinity(3, law) for law in (stats.gausshyper(2, 3, 1, 0), stats.beta(2, 3))
    )
    assert found.stage_length().mean() == pytest.approx(exact.stage_length().mean(), rel=1e-10)
    mean, error = batch_means(found.simulate(10_000, seed=1).stage_length)
    assert abs(exact.stage_length().mean() - mean) < 4 * error


def test_crowded_stages_of_a_lattice_power_tail_are_drawn_from_its_quantiles():
    grid = Grid("service", stats.zipf(2.5))
    for level in 0.5, 1e-3, 1e-9, 1e-12:
        k = grid.lattice_isf(level)
        assert special.zeta(2.5, k + 1) <= level * special.zeta(2.5) < special.zeta(2.5, k)
    run = GatedMGInfinity(1e6, stats.zipf(2.5)).simulate(100, seed=1)
    assert run.stage_length.min() > 1e9


@pytest.mark.parametrize(
    ("service", "tail"),
    [
        (stats.triang(0.3), lambda d: d**2 / 0.7),
        (stats.semicircular(0.5, 0.5), lambda d: special.betainc(1.5, 1.5, d)),
    ],
)
def test_the_top_of_a_bounded_law_keeps_its_digits(service, tail):
    queue, d = GatedMGInfinity(1, service), 2.0 ** -np.array([26, 30])
    assert_allclose(queue.stage_length().sf(1 - d), queue.stage_size().mean() * tail(d), rtol=1e-7)
