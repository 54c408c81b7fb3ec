"""Bor's own method for one queue: generating functions over the number of tasks ahead.

The book teaches and checks these. Arguments broadcast, and a vector is along the last axis.
"""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from qlib.batch.node import places, tails
from qlib.batch.queue import BatchQueue
from qlib.validation import Complexes, Floats


def rate_function(rates: Floats, z: ArrayLike) -> Any:
    """Return the generating function of rates listed by batch size, such as A(z) or D(z)."""
    return polyval(np.asarray(z), np.append(0, rates))


def remaining_time(queue: BatchQueue, z: ArrayLike, s: ArrayLike) -> Any:
    """Return G_R(z; s) of (4.2), for a task that may leave either way."""
    down = polyval(np.asarray(z), tails(queue.departures))
    return down / (np.asarray(s) + (1 - np.asarray(z)) * down)


def remaining_time_terms(queue: BatchQueue, count: int, s: ArrayLike) -> list[Any]:
    """Return the first coefficients of G_R: the transforms with 0, 1, ... tasks ahead."""
    d = queue.departures
    terms: list[Any] = []
    for n in range(count):
        onward = sum(rate * term for rate, term in zip(d, terms[::-1], strict=False))
        terms.append((d[n:].sum() + onward) / (np.asarray(s) + d.sum()))
    return terms


def joining_matrix(rates: NDArray[Any], size: int) -> NDArray[Any]:
    """Return M + K of (4.4): batches join behind the task, counted up to `size` - 1."""
    matrix = np.zeros((*rates.shape[:-1], size, size), dtype=rates.dtype)
    for behind in range(size):
        for k in range(rates.shape[-1]):
            matrix[..., behind, min(behind + k + 1, size - 1)] += rates[..., k]
    return matrix


def exit_matrix(departures: Floats) -> Floats:
    """Return Y D of (4.4): the rate of a full exit, by the numbers behind and ahead."""
    return np.cumsum(linalg.hankel(departures), axis=0)


def _solve(queue: BatchQueue, diagonal: ArrayLike, right: NDArray[Any]) -> Complexes:
    size = len(queue.departures)
    total = np.asarray(diagonal) + queue.arrivals.sum() + queue.departures.sum()
    matrix = total[..., None, None] * np.eye(size) - joining_matrix(queue.arrivals, size)
    return np.linalg.solve(matrix, right[..., None])[..., 0]


def full_exit(queue: BatchQueue, x: ArrayLike, s: ArrayLike) -> Complexes:
    """Return the vector H(x; s) that solves (4.4), for a task that leaves in a full batch."""
    powers = np.asarray(x)[..., None] ** np.arange(len(queue.departures))
    right = powers @ exit_matrix(queue.departures).T
    return _solve(queue, s - rate_function(queue.departures, x), right)


def full_exit_terms(queue: BatchQueue, count: int, s: ArrayLike) -> list[Complexes]:
    """Return the first coefficients of H in x, by matching powers in (4.4)."""
    d, exits = queue.departures, np.pad(exit_matrix(queue.departures), [(0, 0), (0, count)])
    terms: list[Complexes] = []
    for n in range(count):
        onward = sum(rate * term for rate, term in zip(d, terms[::-1], strict=False))
        terms.append(_solve(queue, s, exits[:, n] + onward))
    return terms


def full_exit_lst(queue: BatchQueue, s: ArrayLike, position: str = "random") -> Any:
    """Return T*(s) of (4.5). Its value at 0 is the chance of a full exit."""
    rho, last = queue.rho, len(queue.departures) - 1
    whole, terms = full_exit(queue, rho, s), full_exit_terms(queue, len(queue.arrivals), s)
    total: Any = 0
    for ahead, behind, chance in places(queue.arrivals, position):
        tail = whole - sum(rho**n * terms[n] for n in range(ahead))
        total += chance * tail[..., min(behind, last)] / rho**ahead
    return (1 - rho) * total
