"""The law of a stage's size in the gated M/G/infinity queue."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc, stirling2

from qlib.errors import warn_accuracy
from qlib.gated.stage_chain import StageChain
from qlib.laws.base import Law
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import quietly
from qlib.numerics.poisson import poisson_cdf, poisson_pmf, poisson_sf
from qlib.validation import Floats

# A Poisson count N has a square root whose spread is 1/2, whatever its mean.
_BAND = 32.0  # counts whose roots are this close share a quadrature rule
_MARGIN = 28.0  # a mean whose root is further than this from a count's gives it no probability
_SHARP = 1e15  # above this a Poisson count is its mean, as far as any mixture can tell


class StageSize(DiscreteLaw):
    """The law of max(1, N), where N is the number of Poisson arrivals during a stage."""

    def __init__(self, chain: StageChain, length: Law) -> None:
        self._chain, self._length = chain, length
        self._rules: dict[float, tuple[Floats, Floats, float, float]] = {}

    def support(self) -> tuple[float, float]:
        return 1.0, math.inf

    def var(self) -> float:
        rate, idle = self._chain.arrival_rate, self._chain.idle
        if (spread := self._length.var()) == math.inf:
            return spread
        mean = rate * self._length.mean()
        if mean > 1:
            return mean + rate * (rate * spread) + idle * (1 - idle - 2 * mean)
        # In light traffic those terms cancel, so the moments of K - 1 are used instead.
        a = rate * self._chain.grid.nodes.values
        excess = float(self._chain.weights @ (a * pdtrc(0, a) - pdtrc(1, a)))
        return rate * (rate * spread) + mean**2 - excess - excess**2

    def _pmf(self, k: Floats) -> Floats:
        def sharp(y: Floats) -> Floats:
            law: Any = self._length
            density = law.pmf(np.round(y)) if isinstance(law, DiscreteLaw) else law.pdf(y)
            return density / self._chain.arrival_rate

        return self._mix(poisson_pmf, sharp, k, 0, 0) + self._chain.idle * (k == 1)

    def _cdf(self, x: Floats) -> Floats:
        return self._mix(poisson_cdf, self._length.cdf, x, 1, 0)

    def _sf(self, x: Floats) -> Floats:
        return self._mix(poisson_sf, self._length.sf, x, 0, 1)

    def _moment(self, n: int) -> float:
        # The factorial moments of N are the moments of its mean.
        orders = np.arange(1, n + 1)
        with quietly():
            logs = np.log([self._length.moment(order) for order in range(1, n + 1)])
            factorial = np.exp(logs + orders * math.log(self._chain.arrival_rate))
            return float(stirling2(n, orders) @ factorial) + self._chain.idle

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        gap = -np.expm1(-s)
        return self._length.lst(self._chain.arrival_rate * gap) - self._chain.idle * gap

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        means = self._chain.arrival_rate * self._length.rvs(count, rng)
        sizes = np.maximum(rng.poisson(np.minimum(means, 1e18)), 1)
        return sizes if means.max() < 1e18 else np.where(means < 1e18, sizes, np.round(means))

    def _mix(
        self,
        poisson: Callable[[Floats, Floats], Floats],
        sharp: Callable[[Floats], Floats],
        k: Floats,
        if_shorter: float,
        if_longer: float,
    ) -> Floats:
        """Average ``poisson(k, mean)``, which has the given limits in short and long stages."""
        values = np.empty(len(k))
        with quietly():
            values[k > _SHARP] = sharp(k[k > _SHARP] / self._chain.arrival_rate)
        bands = np.floor(np.sqrt(k) / _BAND)
        for band in np.unique(bands[k <= _SHARP]):
            means, weights, shorter, longer = self._rule(band)
            chosen = np.flatnonzero((bands == band) & (k <= _SHARP))
            for block in np.array_split(chosen, 1 + len(chosen) * len(means) // 500_000):
                values[block] = poisson(k[block, None], means) @ weights
            values[chosen] += if_shorter * shorter + if_longer * longer
        return values

    def _rule(self, band: float) -> tuple[Floats, Floats, float, float]:
        """Return the means near a band of counts, their weights, and the weight on each side."""
        rate, grid = self._chain.arrival_rate, self._chain.grid
        low, high = band * _BAND - _MARGIN, (band + 1) * _BAND + _MARGIN
        if grid.tail and len(grid.atoms.values) and grid.atoms.values[-1] < high**2 / rate < rate:
            warn_accuracy("sizes this large cluster round the lattice, and are smoothed over")
        if band not in self._rules:
            lengths, weights = self._chain.rule(lambda x: np.clip(np.sqrt(rate * x), low, high) / 2)
            roots = np.sqrt(rate * lengths)
            near = (roots >= low) & (roots <= high)
            if len(self._rules) > 200:
                self._rules.clear()
            sides = weights[roots < low].sum(), weights[roots > high].sum()
            self._rules[band] = rate * lengths[near], weights[near], *sides
        return self._rules[band]
