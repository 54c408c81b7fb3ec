"""The time that a Poisson process takes to reach a random count."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qlib.laws.continuous import ContinuousLaw
from qlib.laws.geometric_tail import GeometricTail
from qlib.numerics.poisson import log_poisson_pmf, poisson_sf
from qlib.validation import Floats


class ErlangMixture(ContinuousLaw):
    """The sum of `count` exponential times with one `rate`.

    The time exceeds t if fewer than `count` events occur by t. So each function is a Poisson
    average of one of the count's, summed in logarithms over the terms that matter.
    """

    def __init__(self, count: GeometricTail, rate: float) -> None:
        self.count, self.rate = count, rate

    def atoms(self) -> tuple[Floats, Floats]:
        atom = self.count.pmf(0)
        return (np.zeros(1), np.array([atom])) if atom else super().atoms()

    def var(self) -> float:
        return (self.count.mean() + self.count.var()) / self.rate / self.rate

    def _logpdf(self, x: Floats) -> Floats:
        following = np.append(self.count.log_masses[1:], self.count.log_masses[-1])
        following[-1] += self.count.log_ratio
        return math.log(self.rate) + self._average(following, x)

    def _logsf(self, x: Floats) -> Floats:
        return self._average(self.count.log_above, x)

    def _logcdf(self, x: Floats) -> Floats:
        means = self._means(x)
        unfinished = self.count.log_above[-1] + self._beyond_table(means)
        with np.errstate(divide="ignore", invalid="ignore"):
            beyond = self._beyond_table(means, falling=False)
            beyond += np.log(np.fmax(-np.expm1(unfinished - beyond), 0))
        return np.logaddexp(self._over_table(self.count.log_below, means), beyond)

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._logpdf(x))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Floats) -> Floats:
        return np.exp(self._logcdf(x))

    def _moment(self, n: int) -> float:
        rising_factorial = np.poly(-np.arange(n))[::-1]
        total = rising_factorial[1:] @ [self.count.moment(k) for k in range(1, n + 1)]
        with np.errstate(divide="ignore", over="ignore"):
            return float(np.exp(np.log(total) - n * math.log(self.rate)))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self.count.lst(special.log1p(s / self.rate))

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_gamma(self.count.rvs(count, rng)) / self.rate

    def _means(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.minimum(self.rate * x, 1e308)

    def _average(self, logs: Floats, x: Floats) -> Floats:
        """Average a table that goes on falling as the count's probabilities do."""
        means = self._means(x)
        return np.logaddexp(self._over_table(logs, means), logs[-1] + self._beyond_table(means))

    def _over_table(self, logs: Floats, means: Floats) -> Floats:
        k, stride = np.arange(len(logs), dtype=float), math.isqrt(len(logs)) // 4 + 1
        sums = np.empty(len(means))
        for i, mean in enumerate(means):
            coarse = log_poisson_pmf(k[::stride], mean) + logs[::stride]
            first, last = np.flatnonzero(coarse >= coarse.max() - 50)[[0, -1]]
            near = slice(max(first - 1, 0) * stride, (last + 1) * stride + 1)
            sums[i] = np.logaddexp.reduce(log_poisson_pmf(k[near], mean) + logs[near])
        return sums

    def _beyond_table(self, means: Floats, falling: bool = True) -> Floats:
        """Return the logarithm of the sum, over k > last, of P(k events) ratio**(k - last).

        The ratio is the count's, or 1 if the terms are not `falling`.
        """
        last, excess = np.array(float(self.count.last)), self.count.excess
        thinned, logs = means * (excess.ratio if falling else 1), np.empty(len(means))
        # Where the thinned count's tail would underflow, its series is short.
        short = thinned <= np.maximum(last - 20 * np.sqrt(last), last / 2)
        series = thinned[short] / (last + 1) * special.hyp1f1(1, last + 2, thinned[short])
        with np.errstate(divide="ignore"):
            logs[short] = log_poisson_pmf(last, means[short]) + np.log(series)
        logs[~short] = np.log(poisson_sf(last, thinned[~short]))
        if falling:
            logs[~short] -= last * self.count.log_ratio + excess.complement * means[~short]
        return logs
