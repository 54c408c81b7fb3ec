"""Finite Markov chains: building them from rules, and their stationary laws."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from qlib.errors import ModelError
from qlib.validation import Floats

State = TypeVar("State", bound=Hashable)

MAX_EXPLORED_STATES = 2_000_000
_PANEL = 48


def explore(
    starts: Iterable[State], moves: Callable[[State], Iterable[tuple[State, float]]]
) -> tuple[list[State], sparse.csr_array]:
    """Build the chain of all states that can be reached from `starts`.

    Parameters
    ----------
    starts : iterable
        Hashable states. They come first in the result.
    moves : callable
        ``moves(state)`` yields pairs ``(target, rate)``. Zero rates are ignored.

    Returns
    -------
    states : list
    rates : sparse array
        ``rates[i, j]`` is the total rate (or probability) of moves from state i to state j.

    Examples
    --------
    >>> states, rates = explore([0], lambda n: [(min(n + 1, 2), 1.0), (max(n - 1, 0), 2.0)])
    >>> stationary(rates) * 7
    array([4., 2., 1.])
    """
    states = list(dict.fromkeys(starts))
    index = {state: i for i, state in enumerate(states)}
    rows, columns, rates = [], [], []
    for source, state in enumerate(states):
        for target, rate in moves(state):
            if rate == 0:
                continue
            if target not in index:
                index[target] = len(states)
                states.append(target)
            rows.append(source)
            columns.append(index[target])
            rates.append(float(rate))
        if len(states) > MAX_EXPLORED_STATES:
            raise ModelError(f"moves must reach at most {MAX_EXPLORED_STATES} states")
    return states, sparse.csr_array((rates, (rows, columns)), shape=(len(states), len(states)))


def off_diagonal(matrix: Any) -> sparse.csr_array:
    """Return a sparse copy of a square matrix, without its diagonal."""
    rates = sparse.csr_array(matrix, dtype=float)
    rates = sparse.csr_array(rates - sparse.diags_array(rates.diagonal()))
    rates.eliminate_zeros()
    # Short indices save a quarter of the memory, and of the time in every product.
    rates.indices, rates.indptr = sparse.safely_cast_index_arrays(rates)
    return rates


def closed_classes(matrix: Any) -> list[np.ndarray]:
    """Return the states of each closed communicating class of a chain."""
    rates = off_diagonal(matrix)
    count, labels = connected_components(rates, connection="strong")
    sources, targets = rates.nonzero()
    leaking = labels[sources[labels[sources] != labels[targets]]]
    return [np.flatnonzero(labels == label) for label in np.setdiff1d(np.arange(count), leaking)]


def reachable(matrix: Any, sources: np.ndarray) -> np.ndarray:
    """Return a mask of the states that can be reached from those in the mask `sources`."""
    steps = sparse.csgraph.dijkstra(
        abs(sparse.csr_array(matrix)), indices=np.flatnonzero(sources), min_only=True
    )
    return np.isfinite(steps)


def stationary(matrix: Any) -> Floats:
    """Return the stationary law of a generator or of a stochastic matrix, dense or sparse.

    This is the elimination of Grassmann, Taksar and Heyman. It ignores the diagonal and never
    subtracts, so the smallest probabilities are as accurate as the largest. The chain must have
    one closed class; transient states get probability zero.

    Examples
    --------
    >>> stationary([[-1, 1], [3, -3]])
    array([0.75, 0.25])
    """
    size, recurrent, rates = _eliminate(matrix)
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
        if weights[state] > 1e100:  # a chain that drifts upward would overflow
            weights[: state + 1] /= weights[state]
    law = np.zeros(size)
    law[recurrent] = weights / weights.sum()
    return law


def log_stationary(matrix: Any) -> Floats:
    """Return the logarithm of `stationary`, up to a constant, even where that law underflows.

    Examples
    --------
    >>> logs = log_stationary([[0, 1e-200, 0], [1, 0, 1e-200], [0, 1, 0]])
    >>> ((logs - logs[0]) / np.log(10)).round(9)
    array([   0., -200., -400.])
    """
    size, recurrent, rates = _eliminate(matrix)
    weights = np.zeros(len(rates))
    for state in range(1, len(rates)):
        sources = np.flatnonzero(rates[:state, state])
        weights[state] = np.logaddexp.reduce(weights[sources] + np.log(rates[sources, state]))
    logs = np.full(size, -np.inf)
    logs[recurrent] = weights
    return logs


def _eliminate(matrix: Any) -> tuple[int, np.ndarray, Floats]:
    """Return the number of states, the recurrent ones, and their rates after elimination."""
    whole = off_diagonal(matrix)
    classes = closed_classes(whole)
    if len(classes) != 1:
        raise ModelError(f"matrix must have one closed class of states; it has {len(classes)}")
    rates = whole[classes[0]][:, classes[0]].toarray()
    for stop in range(len(rates), 1, -_PANEL):
        _eliminate_panel(rates, max(stop - _PANEL, 1), stop)
    return whole.shape[0], classes[0], rates


def _eliminate_panel(rates: Floats, start: int, stop: int) -> None:
    """Censor states start to stop - 1, updating the others by one matrix product."""
    for state in range(stop - 1, start - 1, -1):
        rates[start:state, state] /= (outflow := rates[state, :state].sum())
        rates[start:state, :state] += np.outer(rates[start:state, state], rates[state, :state])
        rates[state, state] = outflow
    # Only the states that touch the panel change, which makes banded chains cheap.
    into = np.flatnonzero(rates[:start, start:stop].any(axis=1))
    out = np.flatnonzero(rates[start:stop, :start].any(axis=0))
    panel = rates[start:stop, start:stop]
    lower = np.diag(np.diag(panel)) - np.tril(panel, -1)
    visits = linalg.solve_triangular(lower, rates[into, start:stop].T, lower=True, trans="T").T
    rates[into, start:stop] = visits
    rates[np.ix_(into, out)] += visits @ rates[start:stop, out]
