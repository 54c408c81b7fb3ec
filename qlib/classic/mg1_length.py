"""The number of customers in an M/G/1 queue."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from scipy.special import stirling2

from qlib.classic.mg1_times import ResponseTime
from qlib.errors import warn_accuracy
from qlib.laws.discrete import DiscreteLaw
from qlib.numerics.poisson import poisson_pmf, poisson_sf
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_TABLE_SIZES = (256, 4096)
_MARGIN = 28.0  # a Poisson mean whose root is further than this from a count's cannot give it
_RUN = 32  # each Poisson probability gives this many more, by multiplying
_MOST_JUMPS = 200
_PMF, _SF, _CDF = range(3)


class QueueLength(DiscreteLaw):
    """The length, which has the law of the number who arrive during one response time.

    Up to 4096 it comes from the balance of crossings between each length and the next, which
    only adds. Beyond that, a Poisson law is averaged over the response time.
    """

    def __init__(self, response: ResponseTime) -> None:
        self._rate, self._response = response.arrival_rate, response
        self._tables: dict[int, Floats] = {}

    def var(self) -> float:
        return self.mean() + self._rate * (self._rate * self._response.var())

    def _pmf(self, k: Floats) -> Floats:
        return self._evaluate(k, _PMF)

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x, _SF)

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x, _CDF)

    def _moment(self, n: int) -> float:
        # The factorial moments of a Poisson count are the moments of its mean.
        orders = np.arange(1, n + 1)
        with np.errstate(all="ignore"):
            logs = np.log([self._response.moment(order) for order in range(1, n + 1)])
            return float(stirling2(n, orders) @ np.exp(logs + orders * math.log(self._rate)))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._response.lst(-self._rate * np.expm1(-s))

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        means = self._rate * self._response.rvs(count, rng)
        lengths = rng.poisson(np.minimum(means, 1e18))
        return lengths if means.max() < 1e18 else np.where(means < 1e18, lengths, np.round(means))

    def _evaluate(self, k: Floats, kind: int) -> Floats:
        values, listed = np.empty(len(k)), k < _TABLE_SIZES[-1]
        size = next(size for size in _TABLE_SIZES if (k[listed] < size).all())
        if size not in self._tables:
            self._tables[size] = self._tabulate(size)
        values[listed] = self._tables[size][kind, k[listed].astype(int)]
        if not listed.all():
            distinct, which = np.unique(k[~listed], return_inverse=True)
            values[~listed] = self._from_response_time(distinct, kind)[which]
        return values

    def _tabulate(self, size: int) -> Floats:
        """With A the arrivals in one service, divide power series by 1 - sum of P(A > k) z**k."""
        reach = math.sqrt(size) + _MARGIN
        grid = self._response.service.terms[0].grid
        times, masses = grid.rule(lambda x: np.minimum(np.sqrt(self._rate * x), reach) / 2)
        means, top = self._rate * times, np.array(float(size))
        exactly, live = np.zeros(size + 1), np.sqrt(means) < reach
        for first in range(0, size + 1, _RUN):
            chances = masses[live] * poisson_pmf(np.array(float(first)), near := means[live])
            live[live] = (chances > 0) | (near > first)
            for k in range(first, min(first + _RUN, size + 1)):
                exactly[k] = chances.sum()
                chances *= near / (k + 1)
        beyond = poisson_sf(top, means)
        more = np.cumsum(np.append(masses @ beyond, exactly[:0:-1]))[:0:-1]
        # E max(A - k - 1, 0), summed back from the end of the table.
        last = masses @ np.maximum((means - top) * beyond + means * poisson_pmf(top, means), 0)
        excess = np.cumsum(np.append(last, more[:0:-1]))[::-1]
        idle = 1 - self._response.load
        sources = np.array([idle * exactly[:-1], excess + idle * more])
        pmf, sf = signal.lfilter([1], np.append(exactly[0], -more[1:]), sources)
        return np.array([pmf, sf, np.where(sf < 0.5, 1 - sf, np.cumsum(pmf))])

    def _from_response_time(self, k: Floats, kind: int) -> Floats:
        """The length exceeds k if the response time outlasts k + 1 gaps, a narrow gamma time.

        The square root of that time has nearly the same spread at any k, so lengths share panels.
        """
        rate, name = self._rate, ("pdf", "sf", "cdf")[kind]
        places, masses = self._response.atoms()
        counts = rate * places
        counts, masses = counts[counts > 1000], masses[counts > 1000]
        jumps = np.sqrt(counts[np.argsort(masses)[-_MOST_JUMPS:]])
        centres = np.sqrt(np.minimum(k, 1e15))
        edges = np.union1d(2 * np.round(centres[:, None] / 2) + np.arange(-12, 13, 2), jumps)
        first, last = edges.searchsorted(centres + np.array([[-11], [9]]))
        results = np.zeros((3, len(k)))
        for row, order in enumerate((20, 15)):
            roots, weights = gauss_panels(edges, order)
            found, times = np.zeros((2, len(roots))), roots**2 / rate
            needed = np.repeat(np.diff(edges) <= 2, order)
            found[:, needed] = self._response.estimate(name, times[needed])
            found *= 2 * roots * weights
            for j, part in enumerate(map(slice, first * order, last * order)):
                results[[row, 2], j] = found[:, part] @ poisson_pmf(k[j], roots[part] ** 2)
        # Here the gamma time is a point, as far as floats can tell.
        if (huge := k > 1e15).any():
            at = self._response.estimate(name, np.minimum(k[huge], 1e308 * min(rate, 1)) / rate)
            results[:, huge] = at[[0, 0, 1]]
        values, errors = results[0], results[2] + np.abs(results[0] - results[1])
        if kind == _PMF:
            values = values / rate + [masses @ poisson_pmf(count, counts) for count in k]
            errors /= rate
        if (poor := ~(errors <= 1e-6 * values + 1e-200)).any():
            warn_accuracy(
                f"at the length {k[poor][0]:g}, far out in the tail of service, the error may be "
                f"{errors[poor][0]:.0e}"
            )
        return values
