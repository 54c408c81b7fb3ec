import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qlib import ModelError
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.numerics.chains.markov import explore, stationary


def random_rates(size, seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((size, size)) * (rng.random((size, size)) < 0.1)
    return rates + np.roll(np.eye(size), 1, axis=1)


@given(st.integers(2, 120), st.integers(0, 99))
def test_the_stationary_law_balances(size, seed):
    rates = random_rates(size, seed)
    law = stationary(rates)
    assert law.sum() == pytest.approx(1)
    assert_allclose(law @ rates, law * rates.sum(axis=1), rtol=1e-12)


def test_tiny_probabilities_keep_their_digits():
    _, rates = explore([0], lambda n: [(min(n + 1, 90), 1e-3), (max(n - 1, 0), 1)])
    assert_allclose(stationary(rates), 0.999 * 1e-3 ** np.arange(91), rtol=1e-12)


def test_transient_states_get_nothing_and_two_classes_are_refused():
    assert_allclose(stationary([[0, 1, 0], [0, 0, 1], [0, 3, 0]]), [0, 0.75, 0.25])
    with pytest.raises(ModelError, match="closed class"):
        stationary(np.eye(2))


@pytest.mark.parametrize("s", [0, 0.5, 1 + 2j])
def test_absorbing_solves_match_dense_ones(s):
    rates = np.kron(np.eye(30), random_rates(30, 1)) + np.eye(900, k=-45)
    exits, right = np.random.default_rng(2).random((2, 900))
    matrix = np.diag(s + exits + rates.sum(axis=1)) - rates
    chain = AbsorbingChain(rates, exits)
    assert_allclose(chain.solve(right, s), np.linalg.solve(matrix, right), rtol=1e-11)
    chain = pickle.loads(pickle.dumps(chain))
    assert_allclose(chain.solve(right, s, left=True), np.linalg.solve(matrix.T, right), rtol=1e-11)


def test_a_tiny_exit_rate_is_not_lost():
    chain = AbsorbingChain(random_rates(10, 3), np.full(10, 1e-10))
    assert_allclose(chain.solve(np.ones(10)), 1e10, rtol=1e-13)
