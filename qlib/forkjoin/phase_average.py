"""Averages over the phase u, the fraction of an interval that has passed since the last arrival.

Given u, the stations of a deterministic fork-join queue are independent, and station k is busy
with probability exp(-u L_k). So each joint quantity is the integral over (0, 1) of a product.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from qlib.numerics.piecewise import GAUSS_WEIGHTS, across, halve
from qlib.validation import Floats

_CHUNK_ENTRIES = 50_000


def graded_edges(rate: float) -> Floats:
    """Cut (0, 1) into panels that double in width, the first short enough for exp(-rate u)."""
    halvings = max(1, math.ceil(math.log2(max(rate, 1.0))))
    return np.append(0.0, 2.0 ** np.arange(-halvings, 1))


def log_phase_average(decays: Floats, if_busy: NDArray[Any], busy_decay: float = 0.0) -> complex:
    """Return the logarithm of the integral of exp(-u busy_decay) prod_k (idle_k + busy_k w_k).

    Here busy_k = exp(-u decays[k]) = 1 - idle_k, and w is `if_busy`. With many stations the
    integrand underflows and has a narrow peak, so it is kept as a logarithm, and panels are
    halved until their sums settle.
    """
    settled: list[complex] = []

    def is_rough(left: Floats, right: Floats) -> NDArray[np.bool_]:
        middle = (left + right) / 2
        starts, ends = np.array([left, left, middle]), np.array([right, middle, right])
        u = across(starts, ends)
        logs = _log_product(u.ravel(), decays, if_busy).reshape(u.shape) - u * busy_decay
        top = max([logs.real.max(), *np.real(settled)])
        whole, first, second = np.exp(logs - top) @ GAUSS_WEIGHTS * (ends - starts)
        size = np.abs(first + second).sum() + np.exp(np.real(settled) - top).sum()
        # A long sum of logarithms has rounding error of its own, which no halving removes.
        tolerance = 1e-13 + 4e-15 * (abs(top) + len(decays))
        rough = (np.abs(first + second - whole) > tolerance * size) & (right - left > 1e-12 * left)
        settled.append(top + np.log((first + second)[~rough].sum() + 0j))
        return rough

    edges = graded_edges(max(decays.max(initial=0.0), busy_decay))
    with np.errstate(divide="ignore"):
        halve(edges[:-1], edges[1:], is_rough, unit=0.0)
        return complex(logsumexp(settled))


def _log_product(u: Floats, decays: Floats, if_busy: NDArray[Any]) -> NDArray[Any]:
    logs = np.zeros(len(u), dtype=if_busy.dtype)
    step = max(1, _CHUNK_ENTRIES // len(u))
    for start in range(0, len(decays), step):
        part = slice(start, start + step)
        idle = -np.expm1(-np.outer(u, decays[part]))
        factors = idle + (1 - idle) * if_busy[part]
        logs += np.log(np.where(factors == 0, 1e-300, factors)).sum(axis=1)
    return logs
