"""A law on the whole numbers, tabulated to its end or until its probabilities underflow."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.laws.discrete import DiscreteLaw
from qlib.validation import Floats


class Counts(DiscreteLaw):
    """The law with ``P(X = least + i) = masses[i]``. Each tail is summed from its own end."""

    def __init__(self, least: int, masses: Floats, *, bounded: bool = False) -> None:
        if bounded:
            first, last = np.flatnonzero(masses)[[0, -1]].tolist()
            least, masses = least + first, masses[first : last + 1]
        self._least = float(least)
        self._most = self._least + len(masses) - 1 if bounded else math.inf
        self._masses = np.append(masses / masses.sum(), 0)
        self._above = np.append(np.cumsum(self._masses[:0:-1])[::-1], 0)
        self._below = np.where(self._above < 0.5, 1 - self._above, np.cumsum(self._masses))

    def support(self) -> tuple[float, float]:
        return self._least, self._most

    def var(self) -> float:
        # Measured from the mode, so that a nearly certain count keeps its small variance.
        steps = np.arange(len(self._masses)) - self._masses.argmax()
        return float(self._masses @ (steps - self._masses @ steps) ** 2)

    def _values(self) -> Floats:
        return self._least + np.arange(len(self._masses), dtype=float)

    def _index(self, k: Floats) -> NDArray[np.intp]:
        return np.minimum(k - self._least, len(self._masses) - 1).astype(np.intp)

    def _pmf(self, k: Floats) -> Floats:
        return self._masses[self._index(k)]

    def _cdf(self, x: Floats) -> Floats:
        return self._below[self._index(x)]

    def _sf(self, x: Floats) -> Floats:
        return self._above[self._index(x)]

    def _moment(self, n: int) -> float:
        with np.errstate(divide="ignore", over="ignore"):
            return float(np.exp(np.log(self._masses) + n * np.log(self._values())).sum())

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.array([self._masses @ np.exp(-at * self._values()) for at in s])
