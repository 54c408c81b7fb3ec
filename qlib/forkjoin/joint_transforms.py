"""The joint transforms of the workloads and of the busy periods, when service times are ordered.

Both are functions of the partial sums S_k = s_1 + ... + s_k, and both need one root a station.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.forkjoin.increments import Increments
from qlib.validation import Floats

_MAX_STEPS = 200


def workload_transform(
    arrival_rate: float, loads: Floats, increments: Increments, sums: NDArray[Any]
) -> Any:
    """Return the product of `OrderedForkJoin.workload_lst`."""
    # The first stations give factors 0/0 while their sums are 0, as does one with no increment.
    working = increments.means > 0
    begun = np.logical_or.accumulate(working & (loads[0] * np.abs(sums) > 1e-200 * arrival_rate))
    if not (kept := np.flatnonzero(begun & working)).size:
        return 1.0
    spare, own = 1 - loads[kept[0]], sums[kept]

    def factors(sums: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
        def complement(z: NDArray[Any], rows: NDArray[np.intp]) -> NDArray[Any]:
            fixed = np.arange(len(sums)) <= kept[rows, None]
            return increments.complement(np.where(fixed, sums, z[:, None]))

        later_loads = np.append(loads, 0)[kept + 1]
        roots = _fixed_points(arrival_rate, complement, later_loads, increments.rounding)
        gaps = sums[kept] - roots
        with np.errstate(all="ignore"):
            return spare * np.prod((sums[kept] - np.append(0, roots[:-1])) / gaps), gaps

    value, gaps = factors(sums)
    smallest = np.maximum(np.abs(own), np.abs(gaps)).min()
    if (error := increments.rounding * arrival_rate / smallest) > 1e-8 * spare:
        warn_accuracy(
            f"s is so small that the transform may be off by {min(error, 1e-8) / spare:.0e}"
        )
    # Some imaginary s turns a fixed increment through whole circles, and leaves a rounded 0/0.
    turns = arrival_rate * np.cumsum(np.abs(sums.imag) * increments.means)[kept]
    if (np.maximum(np.abs(own), np.abs(gaps)) < 1e-7 * np.minimum(turns, arrival_rate)).any():
        warn_accuracy("the transform cancels at this s: give its partial sums a small real part")
    # A sum that has fallen can meet its own root. That factor is 0/0 too, so we interpolate.
    if (close := kept[np.abs(gaps) < 1e-4 * spare * np.abs(own)]).size:
        step = 1e-3 * sums * np.isin(np.arange(len(sums)), close)
        value = np.dot([-1, 4, 4, -1], [factors(sums + j * step)[0] for j in (-2, -1, 1, 2)]) / 6
    return value


def busy_period_transform(
    arrival_rate: float, loads: Floats, increments: Increments, sums: NDArray[Any]
) -> Any:
    """Solve the equations of `OrderedForkJoin.busy_period_lst`, one station after another."""
    u = np.zeros((1, len(sums)), sums.dtype)

    def complement(k: int, z: NDArray[Any], _: object) -> NDArray[Any]:
        u[0, k:] = sums[k] + z
        return increments.complement(u)

    for k, load in enumerate(loads[:, None]):
        root = _fixed_points(arrival_rate, partial(complement, k), load, increments.rounding)
        u[0, k:] = sums[k] + root
    return increments.value(u[0])


def _fixed_points(
    rate: float, complement: Callable[..., NDArray[Any]], loads: Floats, rounding: float
) -> NDArray[Any]:
    """Solve z = rate * complement(z, rows) in each row, for real or complex z with Re z >= 0.

    The map's slope is at most that row's load, so it has one fixed point. Iterating it would
    crawl in heavy load, so we take secant steps, starting to the right of the root.
    """
    rows = np.arange(len(loads))
    first = rate * complement(np.zeros(len(rows)), rows)
    z = np.minimum(np.abs(first) / (1 - loads), rate).astype(first.dtype)
    residuals, slopes = rate * complement(z, rows) - z, np.full_like(z, -1)
    for steps in range(_MAX_STEPS):
        # What rounding leaves of a residual is learnt by failing to remove it.
        allowed = (4e-16 * np.abs(z) + rounding * rate) * 1.2 ** max(steps - 40, 0)
        if not (rows := np.flatnonzero(~(np.abs(residuals) <= allowed))).size:
            break
        trial = z[rows] - residuals[rows] / slopes[rows]
        trial -= np.minimum(trial.real, 0)
        found = rate * complement(trial, rows) - trial
        with np.errstate(all="ignore"):
            secants = (found - residuals[rows]) / (trial - z[rows])
        slopes[rows] = np.where(secants.real < (loads[rows] - 1) / 2, secants, -1)
        z[rows], residuals[rows] = trial, found
    if not (np.abs(residuals) <= 1e-12 * np.abs(z) + 1e3 * rounding * rate).all():
        warn_accuracy("a root of the joint transform did not settle, so it may be inaccurate")
    return z
