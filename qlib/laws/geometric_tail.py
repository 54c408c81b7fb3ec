"""A law on the whole numbers that is listed up to some value, and geometric from there."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb, logsumexp

from qlib.laws.discrete import DiscreteLaw
from qlib.laws.geometric import Geometric
from qlib.validation import Floats


class GeometricTail(DiscreteLaw):
    """P(X = k) is proportional to ``exp(logs[k])``, and after the last falls by `ratio` a step.

    `complement` is 1 - `ratio`. The table is kept in logarithms, so nothing underflows in it.

    Examples
    --------
    >>> GeometricTail(np.log([2, 1]), 0.5, 0.5).pmf([0, 1, 2, 3])
    array([0.5   , 0.25  , 0.125 , 0.0625])
    """

    def __init__(self, logs: Floats, ratio: float = 0.0, complement: float = 1.0) -> None:
        self.last, self.excess = len(logs) - 1, Geometric(ratio, complement)
        with np.errstate(divide="ignore"):
            self.log_ratio = math.log1p(-complement) if ratio > 0.5 else float(np.log(ratio))
        # The last group holds the last listed value and all above it.
        groups = np.append(logs[:-1], logs[-1] - math.log(complement)) - logs.max()
        self._groups = groups = groups - logsumexp(groups)
        self.log_masses = np.append(groups[:-1], groups[-1] + math.log(complement))
        from_here = np.logaddexp.accumulate(groups[::-1])[::-1]
        self.log_above = np.append(from_here[1:], groups[-1] + self.log_ratio)
        self.log_below = np.logaddexp.accumulate(self.log_masses)

    def support(self) -> tuple[float, float]:
        return float(np.isfinite(self.log_masses).argmax()), self.last + self.excess.support()[1]

    def var(self) -> float:
        # Measured from the mode, so that a nearly certain count keeps its small variance.
        steps = np.arange(self.last + 1.0) - self._groups.argmax()
        steps[-1] += self.excess.mean()
        shares = np.exp(self._groups)
        return float(shares @ (steps - shares @ steps) ** 2 + shares[-1] * self.excess.var())

    def _continued(self, table: Floats, k: Floats) -> Floats:
        logs = table[np.minimum(k, self.last).astype(int)]
        logs[k > self.last] += np.minimum(k[k > self.last] - self.last, 1e300) * self.log_ratio
        return logs

    def _logpmf(self, k: Floats) -> Floats:
        return self._continued(self.log_masses, k)

    def _logsf(self, x: Floats) -> Floats:
        return self._continued(self.log_above, x)

    def _logcdf(self, x: Floats) -> Floats:
        listed = self.log_below[np.minimum(x, self.last).astype(int)]
        with np.errstate(divide="ignore"):
            return np.logaddexp(
                listed, self.log_above[-1] + np.log(self.excess.cdf(x - self.last - 1))
            )

    def _pmf(self, k: Floats) -> Floats:
        return np.exp(self._logpmf(k))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Floats) -> Floats:
        above = self._sf(x)
        return np.where(above < 0.5, 1 - above, np.exp(self._logcdf(x)))

    def _moment(self, n: int) -> float:
        orders = np.arange(n + 1)
        with np.errstate(all="ignore"):
            excess = np.array([self.excess.moment(order) for order in range(n + 1)])
            last = np.nansum(comb(n, orders) * excess * float(self.last) ** (n - orders))
            powers = np.append(n * np.log(np.arange(self.last)), np.log(last))
            return float(np.nansum(np.exp(self._groups + powers)))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        shares, k = np.exp(self._groups), np.arange(self.last)
        listed = np.array([shares[:-1] @ np.exp(-at * k) for at in s])
        return listed + shares[-1] * np.exp(-s * self.last) * self.excess.lst(s)
