import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import AccuracyWarning, ModelError, TransformDistribution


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


@pytest.mark.parametrize("lst", [lambda s: 1 / (2 + s), lambda s: 1 + 0 * s, lambda s: None])
def test_what_is_not_a_transform_is_refused(lst):
    with pytest.raises(ModelError, match="lst"):
        TransformDistribution(lst)
