"""Averages over the phase u, the fraction of an interval that has passed since the last arrival.

Given u, the stations of a deterministic fork-join queue are independent, and station k is busy
with probability exp(-u L_k). So each joint quantity is the integral over (0, 1) of a product.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_ORDER = 16
_MAX_HALVINGS = 30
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

    def sums(starts: Floats, width: Floats) -> tuple[NDArray[Any], Floats]:
        """Each panel's integral, as a factor and the logarithm of its scale."""
        u = starts[:, None] + width[:, None] * nodes
        logs = _log_product(u.ravel(), decays, if_busy).reshape(u.shape) - u * busy_decay
        scale = logs.real.max(axis=1)
        return width * (np.exp(logs - scale[:, None]) @ weights), scale

    nodes, weights = gauss_panels([0, 1], _ORDER)
    edges = graded_edges(max(decays.max(initial=0.0), busy_decay))
    starts, widths = edges[:-1], np.diff(edges)
    whole, whole_scale = sums(starts, widths)
    total, size, top = 0.0, 0.0, whole_scale.max()
    for _ in range(_MAX_HALVINGS):
        starts, widths = np.stack([starts, starts + widths / 2], 1), np.repeat(widths / 2, 2)
        halves, scale = sums(starts.ravel(), widths)
        shrink = math.exp(min(top - scale.max(), 0))
        total, size, top = total * shrink, size * shrink, max(top, scale.max())
        pairs = (halves * np.exp(scale - top)).reshape(-1, 2)
        gaps = np.abs(pairs.sum(axis=1) - whole * np.exp(whole_scale - top))
        # A long sum of logarithms has rounding error of its own, which no halving removes.
        tolerance = 1e-13 + 4e-15 * (abs(top) + len(decays))
        rough = gaps > tolerance * (size + np.abs(pairs).sum())
        total, size = total + pairs[~rough].sum(), size + np.abs(pairs[~rough]).sum()
        if not rough.any():
            with np.errstate(divide="ignore"):
                return complex(top + np.log(total + 0j))
        again = np.repeat(rough, 2)
        starts, widths = starts.ravel()[again], widths[again]
        whole, whole_scale = halves[again], scale[again]
    warn_accuracy("the average over an interval did not settle")
    return complex(top + np.log(total + pairs[rough].sum() + 0j))


def _log_product(u: Floats, decays: Floats, if_busy: NDArray[Any]) -> NDArray[Any]:
    logs = np.zeros(len(u), dtype=if_busy.dtype)
    step = max(1, _CHUNK_ENTRIES // len(u))
    for start in range(0, len(decays), step):
        part = slice(start, start + step)
        idle = -np.expm1(-np.outer(u, decays[part]))
        factors = idle + (1 - idle) * if_busy[part]
        logs += np.log(np.where(factors == 0, 1e-300, factors)).sum(axis=1)
    return logs
