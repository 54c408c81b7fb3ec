"""Pinotsi's own formulas for deterministic arrivals: sums over the subsets of the stations.

They are exact, but have up to 2**m terms of alternating sign. The book teaches and checks them;
`DeterministicForkJoin` does not use them.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.forkjoin.deterministic import DeterministicForkJoin

MAX_SUBSET_STATIONS = 16


def all_busy(queue: DeterministicForkJoin, subset: Sequence[int]) -> float:
    """Return C_A of (2.6), the probability that every station in the subset is busy."""
    sigma, loads = queue.sigma[list(subset)], queue.loads[list(subset)]
    return float((1 - sigma.prod()) / ((1 - sigma) / loads).sum()) if len(subset) else 1.0


def subset_pgf(queue: DeterministicForkJoin, z: ArrayLike) -> Any:
    """Return the joint generating function, by (2.5)."""
    factors = -(1 - np.asarray(z)) / (1 - np.asarray(z) * queue.sigma)
    return sum(all_busy(queue, A) * factors[A].prod() for A in _subsets(range(len(factors))))


def subset_pmf(queue: DeterministicForkJoin, counts: ArrayLike) -> float:
    """Return a joint probability, by (2.7) and (2.8)."""
    n = np.asarray(counts)
    busy, idle = np.flatnonzero(n).tolist(), np.flatnonzero(n == 0).tolist()
    pattern = sum((-1) ** len(extra) * all_busy(queue, busy + extra) for extra in _subsets(idle))
    sigma = queue.sigma[busy]
    return float(pattern * ((1 - sigma) * sigma ** (n[busy] - 1)).prod())


def symmetric_pmf(load: Any, sigma: Any, counts: Sequence[int]) -> Any:
    """Return a joint probability for equal stations, by (2.16) and (2.17).

    The arithmetic is that of `load` and `sigma`, so mpmath numbers give any precision.
    """
    stations, busy = len(counts), sum(n > 0 for n in counts)
    pattern = sum(
        (-1) ** (r - busy)
        * math.comb(stations - busy, r - busy)
        * (load * (1 - sigma**r) / (r * (1 - sigma)) if r else 1)
        for r in range(busy, stations + 1)
    )
    return pattern * (1 - sigma) ** busy * sigma ** (sum(counts) - busy)


def _subsets(stations: Sequence[int]) -> Iterator[list[int]]:
    validation.integer("the number of stations", len(stations), maximum=MAX_SUBSET_STATIONS)
    for size in range(len(stations) + 1):
        yield from map(list, combinations(stations, size))
