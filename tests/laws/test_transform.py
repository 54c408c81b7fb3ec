import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from qlib import AccuracyWarning, ModelError, TransformDistribution
from qlib.laws.matrix_exponential import MatrixExponential


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("shape", [0.5, 1, 7.5])
def test_a_gamma_law_is_recovered(shape, unit):
    law = TransformDistribution(lambda s: (1 + unit * s) ** -shape)
    gamma = stats.gamma(shape, scale=unit)
    t = gamma.isf([0.9, 0.5, 1e-3, 1e-20])
    assert_allclose(law.sf(t), gamma.sf(t), rtol=1e-8)
    assert_allclose(law.pdf(t), gamma.pdf(t), rtol=1e-7)
    assert law.moment(3) == pytest.approx(gamma.moment(3), rel=1e-8)


def test_an_atom_at_zero_is_found():
    law = TransformDistribution(lambda s: 0.25 + 0.75 / (1 + s))
    assert_allclose([law.cdf(0), law.ppf(0.2), law.pdf(0)], [0.25, 0, 0.75], rtol=1e-9)


def test_a_heavy_tail_has_an_infinite_mean_and_warns_far_out():
    law = TransformDistribution(lambda s: np.exp(-np.sqrt(2 * s)))
    assert law.mean() == np.inf
    assert law.sf(100) == pytest.approx(stats.levy.sf(100), rel=1e-8)
    with pytest.warns(AccuracyWarning):
        law.sf(1e20)


@pytest.mark.parametrize(
    "lst", [lambda s: 1 / (2 + s), lambda s: 0.9999 / (1 + s), lambda s: 1 + 0 * s, lambda s: None]
)
def test_what_is_not_a_transform_is_refused(lst):
    with pytest.raises(ModelError, match="lst"):
        TransformDistribution(lst)


@pytest.mark.parametrize(
    "service",
    [
        lambda s: (1 + s / 3) ** -3,
        lambda s: np.exp(-s),
        lambda s: np.sum(0.5 / (1 + np.array([0.5, 1.5]) * s)),  # for scalars, yet it takes pairs
    ],
)
@pytest.mark.parametrize("rho", [0.1, 0.7, 0.8, 0.99, 0.999])
def test_the_pollaczek_khinchine_wait_has_its_atom_and_its_density_at_zero(service, rho):
    law = TransformDistribution(lambda s: (1 - rho) * s / (s - rho * (1 - service(s))))
    assert_allclose([law.cdf(0), law.pdf(0)], [1 - rho, rho * (1 - rho)], rtol=1e-8)


@pytest.mark.parametrize("rho", [0.99, 0.999])
def test_a_transform_that_cancels_in_heavy_load_keeps_its_mean(rho):
    law = TransformDistribution(lambda s: (1 - rho) * s / (s - rho * (1 - (1 + s / 3) ** -3)))
    assert law.mean() == pytest.approx(2 / 3 * rho / (1 - rho), rel=1e-8)


def test_the_transforms_of_laws_can_be_multiplied():
    first, second = (MatrixExponential.sum_of_exponentials(rates) for rates in ([1, 3], [2]))
    law = TransformDistribution(lambda s: first.lst(s) * second.lst(s))
    total = MatrixExponential.sum_of_exponentials([1, 2, 3])
    assert_allclose(list(law.summary().values()), list(total.summary().values()), rtol=1e-8)
    assert law.moment(4) == pytest.approx(total.moment(4), rel=1e-9)


def test_a_rare_slow_component_sets_the_far_quantiles():
    law = TransformDistribution(lambda s: 0.999 / (1 + s) + 0.001 / (1 + 1e4 * s))
    assert law.isf(1e-12) == pytest.approx(1e4 * np.log(1e9), rel=1e-7)


@pytest.mark.parametrize("order", [20, 60, 100])
def test_high_moments(order):
    law = TransformDistribution(lambda s: (1 + s) ** -3)
    assert law.moment(order) == pytest.approx(stats.gamma(3).moment(order), rel=1e-9)


def test_a_formula_that_cancels_or_overflows_has_no_false_atom():
    busy = TransformDistribution(lambda s: (3 + s - np.sqrt((3 + s) ** 2 - 8)) / 2)
    same = TransformDistribution(lambda s: 4 / (3 + s + np.sqrt((3 + s) ** 2 - 8)))
    assert_allclose([busy.cdf(0), busy.pdf(0), busy.median()], [0, 2, same.median()], rtol=1e-8)
    lomax = TransformDistribution(lambda s: 1 - s * np.exp(s) * special.exp1(s))
    assert_allclose([*lomax.ppf([0.5, 0.9]), lomax.pdf(0), lomax.mean()], [1, 9, 1, np.inf])
    for log in np.log1p, lambda x: np.log(1 + x):
        law = TransformDistribution(lambda s, log=log: 1 - s * log(1 / s))
        assert_allclose([law.cdf(0), law.sf(2)], [0, -np.expm1(-2) / 2], rtol=1e-8)


def test_where_the_formula_overflows_the_real_axis_gives_a_value_and_a_warning():
    law = TransformDistribution(lambda s: 1 - s * np.exp(s) * special.exp1(s))
    with pytest.warns(AccuracyWarning, match="overflows"):
        assert law.cdf(0.005) == pytest.approx(0.005 / 1.005, rel=1e-6)


def test_an_atom_is_found_beneath_a_slow_power():
    assert TransformDistribution(lambda s: 0.3 + 0.7 * (1 + s) ** -0.01).cdf(0) == pytest.approx(
        0.3
    )


@pytest.mark.parametrize(
    ("lst", "mean"),
    [
        (lambda s: (1 + s) ** -0.01, 0.01),
        (lambda s: 1e-4 * s / (s - 0.9999 * (1 - 1 / (1 + s))), 9999),
        (lambda s: 1e-4 * s / (s - 0.9999 * (1 - np.exp(-s))), 9999 / 2),
        (lambda s: (1 - 1e-6) / (1 + s) + 1e-6 / (1 + 1e12 * s), 1e6 + 1),
        (lambda s: np.sqrt(np.pi / s) / 2 * special.erfcx(0.5 / np.sqrt(s)), 2),
    ],
)
def test_a_finite_mean_is_found_at_any_scale(lst, mean):
    assert TransformDistribution(lst).mean() == pytest.approx(mean, rel=1e-8)


@pytest.mark.parametrize("shape", [0.5, 50, 500])
def test_low_quantiles(shape):
    levels = [1e-3, 1e-12, 1e-60]
    law = TransformDistribution(lambda s: (1 + s) ** -shape)
    assert_allclose(law.ppf(levels), stats.gamma(shape).ppf(levels), rtol=1e-8)


def test_a_quantile_that_the_transform_cannot_give_warns():
    with pytest.warns(AccuracyWarning):
        TransformDistribution(lambda s: (3 + s - np.sqrt((3 + s) ** 2 - 8)) / 2).ppf(1e-12)


def test_a_staircase_is_not_smoothed():
    law = TransformDistribution(lambda s: np.exp(10 * np.expm1(-s)))
    assert_allclose(law.cdf([8.5, 12.5]), stats.poisson(10).cdf([8, 12]), rtol=1e-8)
    with pytest.warns(AccuracyWarning, match="jump"):
        TransformDistribution(lambda s: np.exp(3000 * np.expm1(-s))).cdf(3000.1)


def test_an_unstable_queue_is_refused():
    with pytest.raises(ModelError, match="load"):
        TransformDistribution(lambda s: -0.2 * s / (s - 1.2 * (1 - 1 / (1 + s))))


def test_a_narrow_density_is_not_lost_in_the_rounding_of_an_atom():
    law, t = TransformDistribution(lambda s: 0.99 + 0.01 * (1 + s) ** -454), [400, 512]
    assert_allclose(law.pdf(t), 0.01 * stats.gamma(454).pdf(t), rtol=1e-6)
