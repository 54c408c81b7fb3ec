"""The law of the number of customers in a finite room."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.laws.discrete import DiscreteLaw
from qlib.validation import Floats


class Tabulated(DiscreteLaw):
    """The law with P(X = k) proportional to ``masses[k]``."""

    def __init__(self, masses: Floats) -> None:
        self.masses = masses / masses.sum()

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible value."""
        possible = np.flatnonzero(self.masses)
        return float(possible[0]), float(possible[-1])

    def _pmf(self, k: Floats) -> Floats:
        return self.masses[k.astype(int)]

    def _cdf(self, x: Floats) -> Floats:
        return np.cumsum(self.masses)[x.astype(int)]

    def _sf(self, x: Floats) -> Floats:
        return np.cumsum(self.masses[::-1])[::-1][x.astype(int) + 1]

    def _moment(self, n: int) -> float:
        (possible,) = np.nonzero(self.masses)
        top = max(possible[-1], np.float64(1))
        with np.errstate(over="ignore"):
            half = top ** (n / 2)
            return float(self.masses[possible] @ (possible / top) ** n * half * half)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.polynomial.polynomial.polyval(np.exp(-s), self.masses)
