"""The wait in M/M/1, M/M/c and GI/M/1: none at all, or an exponential one."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.laws.continuous import ContinuousLaw
from qlib.validation import Floats


class ServiceAndWait(ContinuousLaw):
    """A known service time, after a wait that is exponential if the server is busy.

    It is busy with probability `rho` = 1 - `gap`, and the wait then has the rate `decay`.
    If `rho` may have underflowed, give its logarithm too.
    """

    log_rho: float | None = None

    def __init__(
        self, rho: float, gap: float, decay: float, service: float, log_rho: float | None = None
    ) -> None:
        self.log_rho = log_rho
        self.rho, self.gap, self.decay, self.service = rho, gap, decay, service

    def support(self) -> tuple[float, float]:
        return self.service, np.inf

    def atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.service]), np.array([self.gap])

    def var(self) -> float:
        return self.rho * (1 + self.gap) / self.decay / self.decay

    def _scale(self) -> float:
        return 1 / self.decay

    def _sf(self, x: Floats) -> Floats:
        return self.rho * np.exp(-self.decay * (x - self.service))

    def _cdf(self, x: Floats) -> Floats:
        return self.gap - self.rho * np.expm1(-self.decay * (x - self.service))

    def _pdf(self, x: Floats) -> Floats:
        return self.decay * self._sf(x)

    def _logsf(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            busy = math.log1p(-self.gap) if self.gap < 0.5 else np.log(self.rho)
            return (self.log_rho or busy) - self.decay * (x - self.service)

    def _logpdf(self, x: Floats) -> Floats:
        return math.log(self.decay) + self._logsf(x)

    def _moment(self, n: int) -> float:
        with np.errstate(over="ignore"):
            delayed, service = np.float64(1), np.float64(self.service)
            for order in range(1, n + 1):
                delayed = service**order + order * delayed / self.decay
            return float(self.gap * service**n + self.rho * delayed)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.exp(-s * self.service) * (self.gap + self.rho * self.decay / (self.decay + s))
