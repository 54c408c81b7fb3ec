"""The law of the number of customers in a modulated queue."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from qlib.laws.discrete import DiscreteLaw
from qlib.modulated.blocks import Block, Joined, fold
from qlib.modulated.doubling import Solution
from qlib.modulated.reading import LogReader, Reading
from qlib.validation import Floats

_FARTHEST = 2**60

Shift = Callable[[NDArray[Any], int], NDArray[Any]]


class QueueLength(DiscreteLaw):
    """The number present at a random instant. No method lists the levels, however many they are."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def support(self) -> tuple[float, float]:
        rules = self._solution.rules
        return float(rules.lowest), float(rules.capacity or math.inf)

    def var(self) -> float:
        """Return the variance."""
        # Distances from the likelier side of the cut are small, so little cancels.
        (lower, falling), (upper, rising) = self._solution.sides
        start, shift = _powers(2, 1.0)
        below = falling @ _total(lower, start, shift, from_top=True)
        above = rising @ _total(upper, start, shift)
        below, above = (below, shift(above, 1)) if below[0] > 0.5 else (shift(below, 1), above)
        return max(float(2 * (below[2] + above[2]) - (above[1] - below[1]) ** 2), 0.0)

    def _pmf(self, k: Floats) -> Floats:
        return self._solution.read(k).phases.sum(axis=1)

    def _cdf(self, x: Floats) -> Floats:
        reading = self._solution.read(x)
        return reading.below + reading.phases.sum(axis=1)

    def _sf(self, x: Floats) -> Floats:
        return self._solution.read(x).above

    def _logpmf(self, k: Floats) -> Floats:
        return self._logs(k, lambda r: np.logaddexp.reduce(r.phases, axis=1))

    def _logcdf(self, x: Floats) -> Floats:
        return self._logs(x, lambda r: np.logaddexp.reduce(np.c_[r.below, r.phases], axis=1))

    def _logsf(self, x: Floats) -> Floats:
        return self._logs(x, lambda r: r.above)

    def _logs(self, levels: Floats, pick: Callable[[Reading], Floats]) -> Floats:
        # Beyond the farthest level, a logarithm is in proportion to the level.
        logs = pick(self._log_reader.read(np.minimum(levels, _FARTHEST)))
        with np.errstate(over="ignore"):
            return logs * np.maximum(levels / _FARTHEST, 1)

    @cached_property
    def _log_reader(self) -> LogReader:
        solution, rules = self._solution, self._solution.rules
        if not solution.reaches_top:
            rules = dataclasses.replace(rules, capacity=rules.capacity or 2 * _FARTHEST)
            solution = Solution(rules, every_level=True)
        return LogReader(solution.sides, len(rules.switching))

    @cached_property
    def _mean(self) -> float:
        return float(self._expect(*_powers(1, 1.0))[1])

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean
        unit = np.float64(1 + self._mean)
        with np.errstate(over="ignore", invalid="ignore"):
            moment = self._expect(*_powers(n, unit))[n] * float(math.factorial(n)) * unit**n
        return math.inf if np.isnan(moment) else float(moment)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._expect(np.ones_like(s), lambda values, levels: values * np.exp(-s * levels))

    def _expect(self, start: NDArray[Any], shift: Shift) -> NDArray[Any]:
        """Average functions of the level, given their values at 0 and how they shift."""
        (lower, falling), (upper, rising) = self._solution.sides
        above = shift(rising @ _total(upper, start, shift), lower.size)
        return falling @ _total(lower, start, shift) + above


def _total(block: Block, start: NDArray[Any], shift: Shift, from_top: bool = False) -> NDArray[Any]:
    """Integrate functions of the distance from one end of a block, over a stay in it."""

    def merge(part: Joined, lower: NDArray[Any], upper: NDArray[Any]) -> NDArray[Any]:
        if from_top:
            return part.gather(shift(lower, part.upper.size), upper)
        return part.gather(lower, shift(upper, part.lower.size))

    return fold(block, lambda level: np.outer(level.time, start), merge)


def _powers(order: int, unit: float) -> tuple[Floats, Shift]:
    """Return the functions (j / unit)**k / k! for k up to `order`, as `_expect` takes them."""
    start = np.eye(order + 1)[0]

    def shift(values: NDArray[Any], levels: int) -> NDArray[Any]:
        series = np.cumprod(np.append(1, levels / unit / np.arange(1, order + 1)))
        return values @ toeplitz(start, series)

    return start, shift
