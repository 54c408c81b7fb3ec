import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib import MM1, ModelError, UnstableError, batch_means
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.markov import explore
from qlib.numerics.quadrature import gauss_panels


@pytest.mark.parametrize("rho", [1e-6, 0.5, 0.8])
def test_sharing_matches_the_chain_of_the_other_customers(rho):
    others = np.arange(400)
    _, rates = explore(others, lambda n: [(min(n + 1, 399), rho), (n - 1, n / (n + 1))])
    chain = MatrixExponential(rho**others, rates, 1 / (others + 1))
    law = MM1(rho, 1).response_time("ps")
    t = law.isf([1 - 1e-9, 0.5, 1e-3, 1e-12])
    for name in "pdf", "cdf", "sf":
        assert_allclose(getattr(law, name)(t), getattr(chain, name)(t), rtol=1e-11)


@pytest.mark.parametrize("gap", [0.5, 1e-3, 2.0**-40])
def test_sharing_has_the_known_moments_at_any_load(gap):
    law = MM1(1 - gap, 1).response_time("ps")
    assert law.mean() == pytest.approx(1 / gap, rel=1e-12)
    assert law.var() == pytest.approx((3 - gap) / (1 + gap) / gap**2, rel=1e-12)


def tail_in_high_precision(rho, x, t, lower=False):
    """Sum the terms that have begun, on one contour round the branch cut and the origin."""
    begun, half = int(t / x), 350 + int(3 * t)
    with mpmath.workdps(40 + int(2 * t) + begun):
        rho, x, t, total = *map(mpmath.mpf, (rho, x, t)), 0
        for j in range(half):
            r = 0.7 * mpmath.expjpi(mpmath.mpf(2 * j + 1) / (2 * half))
            s, q = rho * r + 1 / r - 1 - rho, 1 / r - rho * r
            y = rho * ((1 - r) / (1 - rho * r)) ** 2 * mpmath.exp(-q * x)
            first = (1 - rho) * (1 - rho * r * r) / (1 - rho * r) ** 2
            first *= mpmath.exp(s * (t - x) - rho * (1 - r) * x)
            total += (first * (1 - y**begun) / (1 - y) * q / s).real
        return float(total / half if lower else 1 - total / half)


@pytest.mark.parametrize(
    ("rho", "x"), [(1e-4, 5), (0.05, 6), (0.5, 0.01), (0.5, 1.8), (0.5, 2), (0.5, 7), (0.9, 0.3)]
)
def test_sharing_given_the_service_keeps_a_far_tail(rho, x):
    law = MM1(rho, 1).response_time("ps", service=x)
    t = 1.0001 * law.isf([0.3, 1e-3, 1e-10])
    assert_allclose(law.sf(t), [tail_in_high_precision(rho, x, each) for each in t], rtol=1e-6)


def test_the_cdf_jumps_by_each_atom():
    law = MM1(1, 2).response_time("ps", service=1)
    places, masses = (values[:3] for values in law.atoms())
    assert_allclose(masses[:2], [0.183940, 0.004579], atol=1e-6)
    assert_allclose(law.cdf(places) - law.cdf(places - 1e-10), masses, atol=1e-9)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_averaging_over_the_service_gives_the_whole_law(discipline):
    queue = MM1(1, 2)
    x, weights = gauss_panels([0, 1, 3, 7, 16], 10)
    given = [queue.response_time(discipline, each).lst(0.4) for each in x]
    assert weights * 2 * np.exp(-2 * x) @ given == pytest.approx(
        queue.response_time(discipline).lst(0.4), rel=1e-9
    )


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_simulation_agrees(discipline):
    queue, levels = MM1(1.4, 2), np.array([0.2, 0.9])
    times = queue.simulate(100_000, seed=1, discipline=discipline).response_time
    share, error = batch_means(times[:, None] <= queue.response_time(discipline).ppf(levels))
    assert (abs(share - levels) < 4 * error).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_the_unit_of_time_does_not_matter(discipline, unit):
    plain = MM1(1, 2).response_time(discipline, 0.8)
    scaled = MM1(1 / unit, 2 / unit).response_time(discipline, 0.8 * unit)
    assert_allclose(scaled.pdf(np.array([1, 5]) * unit) * unit, plain.pdf([1, 5]), rtol=1e-9)
    assert scaled.moment(3) == pytest.approx(plain.moment(3) * unit**3, rel=1e-9)


def test_a_job_of_no_length_leaves_a_shared_server_at_once():
    assert MM1(1, 2).response_time("ps", service=0).cdf(0) == 1
    assert MM1(1, 2).response_time("fcfs", service=0).cdf(0) == 0.5


def test_refusals():
    with pytest.raises(UnstableError, match="load"):
        MM1(2, 2)
    with pytest.raises(ModelError, match="discipline"):
        MM1(1, 2).response_time("lifo")
    with pytest.raises(ModelError, match="service"):
        MM1(1, 2).response_time(service=-1)


@pytest.mark.parametrize(("rho", "x"), [(1e-3, 1e6), (0.1, 1e6), (0.5, 1e4), (0.5, 60), (0.99, 20)])
def test_a_long_shared_job_has_the_moments_of_its_density(rho, x):
    law = MM1(rho, 1).response_time("ps", service=x)
    t, weights = gauss_panels(np.linspace(law.ppf(1e-9) - 3 * law.std(), law.isf(1e-60), 200), 10)
    scaled = t / law.mean()
    moment = law.moment(12) / law.mean() ** 12
    assert weights * law.pdf(t) @ scaled**12 == pytest.approx(moment, rel=1e-7)
    assert law.sf(x) == pytest.approx(1 - law.atoms()[1][0])


@pytest.mark.parametrize(("rho", "x"), [(0.01, 14), (0.1, 5), (0.099, 7.15), (0.95, 1.744)])
def test_a_job_of_a_few_mean_services_needs_no_warning(rho, x):
    law = MM1(rho, 1).response_time("ps", service=x)
    t = np.linspace(1.01 * x, law.isf(1e-20), 100)
    assert (law.pdf(t) > 0).all()
    exact = [tail_in_high_precision(rho, x, each) for each in t[[2, 10]]]
    assert_allclose(law.sf(t)[[2, 10]], exact, rtol=1e-10)


@pytest.mark.parametrize(("rho", "x", "t"), [(0.5, 60, 63), (0.9, 40, 45), (1 - 1e-9, 1, 2.5)])
def test_sharing_given_the_service_keeps_a_small_cdf(rho, x, t):
    exact = tail_in_high_precision(rho, x, t, lower=True)
    assert exact < 1e-7
    assert_allclose(MM1(rho, 1).response_time("ps", service=x).cdf(t), exact, rtol=1e-7)


def test_the_logarithm_of_the_shared_tail_outlasts_underflow():
    law, t = MM1(0.5, 1).response_time("ps"), np.array([100, 1e4, 1e5])
    assert law.logsf(100) == pytest.approx(np.log(law.sf(100)), rel=1e-12)
    slopes = (law.logsf(t - 0.01) - law.logsf(t + 0.01)) / 0.02
    assert_allclose(np.exp(law.logpdf(t) - law.logsf(t)), slopes, rtol=1e-6)
