"""The geometric law of a queue's length."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.laws.discrete import DiscreteLaw
from qlib.validation import Floats


class Geometric(DiscreteLaw):
    """P(X = k) = (1 - r) r**k for k >= 0.

    The `complement` 1 - r is given beside the `ratio` r, because in heavy load it cannot be
    recovered by subtraction.
    """

    def __init__(self, ratio: float, complement: float) -> None:
        self.ratio, self.complement = ratio, complement
        self._log_ratio = math.log1p(-complement) if ratio > 0.5 else math.log(max(ratio, 5e-324))

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf if self.ratio else 0.0

    def var(self) -> float:
        return self.ratio / self.complement / self.complement

    def _log_power(self, k: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return k * self._log_ratio

    def _logpmf(self, k: Floats) -> Floats:
        return math.log(self.complement) + self._log_power(k)

    def _logsf(self, x: Floats) -> Floats:
        return self._log_power(x + 1)

    def _pmf(self, k: Floats) -> Floats:
        return self.complement * np.exp(self._log_power(k))

    def _cdf(self, x: Floats) -> Floats:
        return -np.expm1(self._log_power(x + 1))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(self._log_power(x + 1))

    def _moment(self, n: int) -> float:
        # X is 0, or with probability r it is 1 plus a copy of itself.
        moments = [1.0]
        for order in range(1, n + 1):
            lower = sum(math.comb(order, k) * moments[k] for k in range(order))
            moments.append(lower * self.ratio / self.complement)
        return moments[n]

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self.complement / (self.complement - self.ratio * np.expm1(-s))
