"""A time that is always the same."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.frozen import Frozen
from qlib.laws.continuous import ContinuousLaw
from qlib.validation import Floats


class Deterministic(ContinuousLaw):
    """The law of a constant: one atom, and no density.

    Parameters
    ----------
    value : float
        The constant, zero or more.

    Examples
    --------
    >>> Deterministic(2).cdf([1, 2, 3])
    array([0., 1., 1.])
    """

    def __init__(self, value: float) -> None:
        self.value = validation.non_negative("value", value)

    __repr__ = Frozen.__repr__

    def support(self) -> tuple[float, float]:
        return self.value, self.value

    def atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.value]), np.ones(1)

    def var(self) -> float:
        return 0.0

    def _pdf(self, x: Floats) -> Floats:
        return np.zeros_like(x)

    def _cdf(self, x: Floats) -> Floats:
        return (x >= self.value).astype(float)

    def _sf(self, x: Floats) -> Floats:
        return (x < self.value).astype(float)

    def _moment(self, n: int) -> float:
        with np.errstate(over="ignore"):
            return float(np.float64(self.value) ** n)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.exp(-s * self.value)
