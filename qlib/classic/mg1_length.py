"""The number of customers in an M/G/1 queue."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from scipy.special import stirling2

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw, true_moment
from qlib.laws.grid import Grid
from qlib.numerics.poisson import poisson_pmf, poisson_sf
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_TABLE_SIZES = (256, 4096)
_MARGIN = 28.0  # a Poisson mean whose root is further than this from a count's cannot give it
_PMF, _SF, _CDF = range(3)


class QueueLength(DiscreteLaw):
    """The length, which has the law of the number who arrive during one response time.

    Up to 4096 it comes from the balance of crossings between each length and the next, which
    only adds. Beyond that, a Poisson law is averaged over the response time.
    """

    def __init__(self, arrival_rate: float, service: GeneralLaw, response: ContinuousLaw) -> None:
        self._rate, self._service, self._response = arrival_rate, service, response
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

    def _evaluate(self, k: Floats, kind: int) -> Floats:
        values, listed = np.empty(len(k)), k < _TABLE_SIZES[-1]
        size = next(size for size in _TABLE_SIZES if (k[listed] < size).all())
        if size not in self._tables:
            self._tables[size] = self._tabulate(size)
        values[listed] = self._tables[size][kind, k[listed].astype(int)]
        values[~listed] = [self._from_response_time(count, kind) for count in k[~listed]]
        return values

    @cached_property
    def _grid(self) -> Grid:
        return Grid("service", self._service)

    def _tabulate(self, size: int) -> Floats:
        """With A the arrivals in one service, divide power series by 1 - sum of P(A > k) z**k."""
        reach = math.sqrt(size) + _MARGIN
        times, masses = self._grid.rule(lambda x: np.minimum(np.sqrt(self._rate * x), reach) / 2)
        means, top = self._rate * times, np.array(float(size))
        exactly = np.array([masses @ poisson_pmf(k, means) for k in np.arange(size + 1.0)])
        beyond = poisson_sf(top, means)
        more = np.cumsum(np.append(masses @ beyond, exactly[:0:-1]))[:0:-1]
        # E max(A - k - 1, 0), summed back from the end of the table.
        last = masses @ np.maximum((means - top) * beyond + means * poisson_pmf(top, means), 0)
        excess = np.cumsum(np.append(last, more[:0:-1]))[::-1]
        idle = 1 - self._rate * true_moment(self._service, 1)
        sources = np.array([idle * exactly[:-1], excess + idle * more])
        pmf, sf = signal.lfilter([1], np.append(exactly[0], -more[1:]), sources)
        return np.array([pmf, sf, np.where(sf < 0.5, 1 - sf, np.cumsum(pmf))])

    def _from_response_time(self, k: float, kind: int) -> float:
        """The length exceeds k if the response time outlasts k + 1 gaps, a narrow gamma time."""
        law = self._response
        function = (law.pdf, law.sf, law.cdf)[kind]
        places, masses = law.atoms()
        total = masses @ poisson_pmf(np.array(k), self._rate * places) if kind == _PMF else 0.0
        if k > 1e15:  # the gamma time is then a point, as far as floats can tell
            return float(function(k / self._rate) / (self._rate if kind == _PMF else 1))
        edges = (math.sqrt(k) + np.linspace(-10, 10, 11)) ** 2
        jumps = self._rate * places[masses > 1e-3 * masses.max(initial=0)]
        edges = np.union1d(edges, jumps[(edges[0] < jumps) & (jumps < edges[-1])][:100])
        fine, coarse = (
            (weights * poisson_pmf(np.array(k), means)) @ function(means / self._rate)
            for means, weights in (gauss_panels(edges, order) for order in (24, 18))
        )
        if abs(fine - coarse) > 1e-6 * fine:
            warn_accuracy(
                f"at the length {k:g}, the relative error may be {abs(1 - coarse / fine):.0e}"
            )
        return float(total + fine / (self._rate if kind == _PMF else 1))
