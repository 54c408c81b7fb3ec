"""The response time of the M/M/1 queue under processor sharing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats


class SharedResponse(ContinuousLaw):
    r"""A continuous mixture of exponential times, at any load and as far into the tail as wanted.

    The chain of the number of other customers is a birth-death chain, and its spectral measure
    is known. With :math:`r(\theta) = 1 + \rho - 2\sqrt\rho\cos\theta` and
    :math:`\psi = \arg(e^{i\theta} - \sqrt\rho)`,

    .. math:: P(T > t) = 2(1 - \rho) \int_0^\pi e^{-\mu r t}\,
              \frac{e^{(2\psi - \theta)\cot\theta}}{1 + e^{\pi\cot\theta}}\,
              \frac{\sin\theta}{r^2}\,d\theta.
    """

    def __init__(self, rho: float, gap: float, rate: float) -> None:
        root = math.sqrt(rho)
        edge = gap / (1 + root)
        # The weight vanishes faster than any power at both ends, and far tails live near 0.
        start = 2e-3 * math.sqrt(edge)
        low = np.geomspace(start, np.pi / 2, int(6 * math.log(np.pi / 2 / start)))
        angle, weights = gauss_panels(np.append(low, np.pi - np.geomspace(1.3, 0.03, 12)), 12)
        half_sine = np.sin(angle / 2) ** 2
        speeds = edge**2 + 4 * root * half_sine
        cotangent = 1 / np.tan(angle)
        # This is 2 psi - theta - pi, arranged so that nothing cancels in heavy load.
        turn = -2 * np.arctan2(edge, (1 + root) * np.tan(angle / 2))
        self._log_weights = (
            np.log(2 * gap * weights * np.sin(angle) / speeds**2)
            + turn * cotangent
            - np.logaddexp(0, -np.pi * cotangent)
        )
        self._weights, self._rates = np.exp(self._log_weights), rate * speeds

    def _mix(self, kernel: Callable[[NDArray[Any]], NDArray[Any]], at: NDArray[Any]) -> Any:
        chunks = np.array_split(at[:, None], 1 + len(at) // 500)
        with np.errstate(over="ignore"):
            return np.concatenate([kernel(chunk) @ self._weights for chunk in chunks])

    def _pdf(self, x: Floats) -> Floats:
        return self._mix(lambda t: self._rates * np.exp(-self._rates * t), x)

    def _sf(self, x: Floats) -> Floats:
        return self._mix(lambda t: np.exp(-self._rates * t), x)

    def _cdf(self, x: Floats) -> Floats:
        return self._mix(lambda t: -np.expm1(-self._rates * t), x)

    def _logpdf(self, x: Floats) -> Floats:
        return self._log_mix(self._log_weights + np.log(self._rates), x)

    def _logsf(self, x: Floats) -> Floats:
        return self._log_mix(self._log_weights, x)

    def _log_mix(self, logs: Floats, x: Floats) -> Floats:
        chunks = np.array_split(x[:, None], 1 + len(x) // 500)
        with np.errstate(over="ignore"):
            return np.concatenate([logsumexp(logs - self._rates * t, axis=1) for t in chunks])

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._mix(lambda point: self._rates / (self._rates + point), s)

    def _moment(self, n: int) -> float:
        size = logsumexp(self._log_weights - n * np.log(self._rates)) + math.lgamma(n + 1)
        with np.errstate(over="ignore"):
            return float(np.exp(size))
