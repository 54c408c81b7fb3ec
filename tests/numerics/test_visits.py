import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.numerics.chains.visits import expected_visits


@pytest.mark.parametrize("leak", [1, 1e-4, 1e-25])
def test_every_entry_is_accurate_however_small_the_exits(leak):
    rng = np.random.default_rng(0)
    moves, exits = rng.random((11, 11)) ** 30, leak * rng.random(11)
    with mpmath.workdps(80):
        matrix = -mpmath.matrix(moves.tolist())
        for i in range(11):
            matrix[i, i] += mpmath.fsum([*moves[i], exits[i]])
        exact = np.array((matrix**-1).tolist(), dtype=float)
    assert_allclose(expected_visits(moves, exits), exact, rtol=1e-13)


def test_a_long_random_walk():
    """Between two absorbing ends, the visits are 2 min(i, j) (n + 1 - max(i, j)) / (n + 1)."""
    size = 301
    moves = (np.eye(size, k=1) + np.eye(size, k=-1)) / 2
    i, j = np.indices(moves.shape) + 1
    exact = 2 * np.minimum(i, j) * (size + 1 - np.maximum(i, j)) / (size + 1)
    assert_allclose(expected_visits(moves, 1 - moves.sum(axis=1)), exact, rtol=1e-12)
