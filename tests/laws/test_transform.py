import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
