"""The largest of independent exponential times."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_CHUNK_ENTRIES = 200_000
_PANEL_RATIO = 1.12


class LargestExponential(ContinuousLaw):
    r"""The law with cdf :math:`\prod_k (1 - e^{-\theta_k t})`, for positive `rates`.

    The product is never expanded, since its terms would alternate. The density, both tails and
    the moments have a relative error near 1e-13.

    Examples
    --------
    >>> print(f"{LargestExponential(np.ones(3)).mean():.6f}")  # 1 + 1/2 + 1/3
    1.833333
    """

    def __init__(self, rates: Floats) -> None:
        self.rates, self.counts = np.unique(rates, return_counts=True)

    def _log_cdf_and_pdf(self, t: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the logarithms of the cdf and of the density, at real or complex times."""
        log_cdf, log_pdf = np.empty_like(t), np.empty_like(t)
        step = max(1, _CHUNK_ENTRIES // len(self.rates))
        for start in range(0, len(t), step):
            part = slice(start, start + step)
            with np.errstate(all="ignore"):
                x = np.outer(t[part], self.rates)
                logs = np.where(x.real < 1, np.log(-special.expm1(-x)), special.log1p(-np.exp(-x)))
                logs = np.where(abs(x) < 1e-290, np.log(t[part, None]) + np.log(self.rates), logs)
                log_cdf[part] = logs @ self.counts
                # Each time may be the last to end. The slowest has the largest term of this sum.
                terms = -x - logs
                shares = np.exp(np.nan_to_num(terms - terms[:, :1]))
                log_pdf[part] = (log_cdf[part] - logs[:, 0]) - x[:, 0]
                log_pdf[part] += np.log(shares @ (self.counts * self.rates))
        log_pdf[t == 0] = math.log(self.rates[0]) if self.counts.sum() == 1 else -math.inf
        return log_cdf, log_pdf

    def _logcdf(self, x: Floats) -> Floats:
        return self._log_cdf_and_pdf(x)[0]

    def _logpdf(self, x: Floats) -> Floats:
        return self._log_cdf_and_pdf(x)[1]

    def _logsf(self, x: Floats) -> Floats:
        logs = np.log(np.maximum(self._sf(x), 1e-200))
        # So far out, two times that both run on are too rare to count.
        with np.errstate(over="ignore"):
            logs[logs < -400] = [
                special.logsumexp(-t * self.rates, b=self.counts) for t in x[logs < -400]
            ]
        return logs

    def _cdf(self, x: Floats) -> Floats:
        return np.exp(self._logcdf(x))

    def _sf(self, x: Floats) -> Floats:
        return np.abs(np.expm1(self._logcdf(x)))

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._logpdf(x))

    def _scale(self) -> float:
        return float(1 / self.rates[0])

    def _rule(self, fastest: float, order: int = 0) -> tuple[Floats, Floats]:
        """A quadrature rule for t**order times the density, with detail down to 1 / fastest."""
        low = 0.5 / max(fastest, self.rates[-1])
        high = (45 + 3 * order + math.log(self.counts.sum())) / self.rates[0]
        panels = math.ceil((math.log(high) - math.log(low)) / math.log(_PANEL_RATIO))
        return gauss_panels(np.append(0, np.geomspace(low, high, panels + 1)))

    def _moment(self, n: int) -> float:
        t, weights = self._rule(0.0, n)
        with np.errstate(over="ignore"):
            return float(np.exp(special.logsumexp(n * np.log(t), b=weights * self._pdf(t))))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        # Along a slightly tilted ray exp(-st) dies out however fast it oscillates. A steeper ray
        # would meet times at which the product of many factors is huge.
        tilt = np.exp(-1j / (2 + math.log(self.counts.sum()))) if s.imag.any() else 1.0
        t, weights = self._rule(np.abs(s).max())
        masses = tilt * weights * np.exp(self._log_cdf_and_pdf(tilt * t)[1])
        with np.errstate(over="ignore"):
            values = np.array(
                [np.exp(-complex(p.real, abs(p.imag)) * tilt * t) @ masses for p in s]
            )
        return np.where(s.imag < 0, values.conj(), values)

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        largest = np.zeros(count)
        for rate, equal in zip(self.rates, self.counts, strict=True):
            level = rng.standard_exponential(count) / equal
            largest = np.maximum(largest, -np.log(-np.expm1(-level)) / rate)
        return largest
