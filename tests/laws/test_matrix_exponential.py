import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from qlib.laws.matrix_exponential import MatrixExponential


@given(st.integers(1, 8), st.integers(0, 99))
def test_the_density_matches_the_matrix_exponential(size, seed):
    rng = np.random.default_rng(seed)
    initial, exits, rates = rng.dirichlet(np.ones(size)), rng.random(size), rng.random((size, size))
    generator = rates - np.diag(rates.sum(axis=1) + exits)
    t = [0, 0.4, 3, 20]
    expected = [initial @ linalg.expm(generator * each) @ exits for each in t]
    assert_allclose(MatrixExponential(initial, rates, exits).pdf(t), expected, rtol=1e-11)


@pytest.mark.parametrize("stages", [1, 5, 300])
def test_both_tails_keep_their_digits(stages):
    law, erlang = (
        MatrixExponential.sum_of_exponentials([7] * stages),
        stats.gamma(stages, scale=1 / 7),
    )
    assert law.sf(erlang.isf(1e-80)) == pytest.approx(1e-80, rel=1e-10)
    assert law.cdf(erlang.ppf(1e-9)) == pytest.approx(1e-9, rel=1e-10)


def test_rates_far_apart():
    assert MatrixExponential.sum_of_exponentials([1e12, 1]).sf(30) == pytest.approx(
        np.exp(-30), rel=1e-11
    )


def test_a_large_stiff_chain_is_inverted():
    # The fast walk has no effect on the time, which is that of three slow stages.
    walk = 1e7 * (sparse.eye_array(400, k=1) + 2 * sparse.eye_array(400, k=-1))
    rates = sparse.kronsum(walk, sparse.eye_array(3, k=1))
    law = MatrixExponential(np.arange(1200) == 0, rates, np.arange(1200) >= 800)
    t = np.array([0.5, 3, 40])
    for name in "pdf", "cdf", "sf":
        assert_allclose(getattr(law, name)(t), getattr(stats.gamma(3), name)(t), rtol=1e-7)
