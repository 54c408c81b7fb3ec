import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib.laws.quantiles import with_fast_quantiles


class DensityOnly(stats.rv_continuous):
    def _pdf(self, x):
        return 1.5 * (1 + x) ** -2.5


@pytest.mark.parametrize(
    ("slow", "exact"),
    [
        (stats.foldnorm(0, 1e-9, 1e-9), stats.halfnorm(1e-9, 1e-9)),
        (stats.gausshyper(0.5, 0.5, 1, 0), stats.beta(0.5, 0.5)),
        (DensityOnly(a=0)(scale=1e9), stats.lomax(1.5, scale=1e9)),
    ],
    ids=["cdf", "two poles", "heavy density"],
)
def test_quantiles_and_samples_match_a_law_with_formulae(slow, exact):
    fast, levels = with_fast_quantiles(slow), np.array([1e-15, 1e-6, 0.3, 0.9])
    assert_allclose(fast.ppf(levels), exact.ppf(levels), rtol=1e-7)
    assert_allclose(fast.isf(levels), exact.isf(levels), rtol=1e-7)
    assert fast.isf(0.01) == pytest.approx(exact.isf(0.01), rel=1e-6, abs=0)
    assert stats.kstest(fast.rvs(5000, np.random.default_rng(1)), exact.cdf).pvalue > 0.01
