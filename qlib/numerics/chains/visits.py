"""Expected visits in a dense absorbing chain, by block elimination that never subtracts."""

import numpy as np
from scipy.linalg import lapack

from qlib.validation import Floats

_SMALL = 48
_MOST_RETURNS = 16


def expected_visits(moves: Floats, exits: Floats) -> Floats:
    """Return the inverse of I - P, with every entry accurate in relative terms.

    The rows of P and `exits` together sum to 1. The diagonal of `moves` is ignored: 1 - P[i, i]
    is the sum of the ways out of state i, so a tiny exit is not lost to rounding. This is the
    idea of Grassmann, Taksar and Heyman, arranged so that nearly all the work is matrix products.

    Given rates in place of probabilities, it returns the expected time in each state.

    Parameters
    ----------
    moves : ndarray
        P, the probabilities of moving between states. Every state must lead to an exit.
    exits : ndarray
        The probability of leaving the chain from each state.

    Examples
    --------
    >>> expected_visits(np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([0.0, 1e-30]))
    array([[1.e+30, 1.e+30],
           [1.e+30, 1.e+30]])
    """
    size = len(exits)
    if size == 1:
        return 1 / exits[:, None]
    if size <= _SMALL and (visits := _by_lapack(moves, exits)) is not None:
        return visits
    head, tail = slice(size // 2), slice(size // 2, size)
    within = expected_visits(moves[head, head], exits[head] + moves[head, tail].sum(axis=1))
    onward, back = within @ moves[head, tail], moves[tail, head] @ within
    censored = moves[tail, tail] + moves[tail, head] @ onward
    visits = np.empty((size, size))
    visits[tail, tail] = expected_visits(censored, exits[tail] + back @ exits[head])
    visits[tail, head] = visits[tail, tail] @ back
    visits[head, tail] = onward @ visits[tail, tail]
    visits[head, head] = within + onward @ visits[tail, head]
    return visits


def _by_lapack(moves: Floats, exits: Floats) -> Floats | None:
    """Invert by ordinary elimination, or return None if that would cost digits.

    Without row exchanges only the pivots involve a subtraction, and it is harmless unless the
    chain returns to a state many times.
    """
    matrix = -moves
    np.fill_diagonal(matrix, 0)
    leaving = exits - matrix.sum(axis=1)
    np.fill_diagonal(matrix, leaving)
    factors, rows, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    exchanged = (rows != np.arange(len(rows))).any()
    if exchanged or (factors.diagonal() * _MOST_RETURNS <= leaving).any():
        return None
    return lapack.dgetri(factors, rows, overwrite_lu=True)[0].T
