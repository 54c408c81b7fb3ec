"""The law of a stage's length in the gated M/G/infinity queue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.gated.stage_chain import StageChain, next_ratio
from qlib.laws.base import Law
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import mixed_atoms, quietly
from qlib.laws.quantiles import with_fast_quantiles
from qlib.validation import Floats


class _LongestService(Law):
    """The longest of max(1, N) service times, where N is Poisson with a random mean."""

    def __init__(self, chain: StageChain) -> None:
        self._chain, self._grid = chain, chain.grid

    def support(self) -> tuple[float, float]:
        low, high = self._grid.law.support()
        return float(low), float(high)

    def var(self) -> float:
        if self._grid.tail and self._grid.tail.index < 4:
            return super().var()
        return self._grid.moment(2, self._chain.weights, about=self.mean())

    def _cdf(self, x: Floats) -> Floats:
        below, above = self._grid.levels(x)
        served = self._chain.average(
            lambda a, g, u: -np.exp(-a * u) * np.expm1(-a * g), below, above
        )
        return served + self._chain.idle * below

    def _sf(self, x: Floats) -> Floats:
        return self._chain.longer(self._grid.levels(x)[1])

    def _moment(self, n: int) -> float:
        return self._grid.moment(n, self._chain.weights)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        rules = ((at, *self._chain.oscillating_rule(complex(at))[:2]) for at in s)
        with quietly():
            return np.array([weights @ np.exp(-at * values) for at, values, weights in rules])


class StageLength(_LongestService, ContinuousLaw):
    """A stage's length, when service times have a density or atoms off the whole numbers."""

    def atoms(self) -> tuple[Floats, Floats]:
        places, masses = mixed_atoms(self._grid.law)
        if len(places):
            above = self._grid.levels(places)[1]
            return places, masses * self._chain.average(next_ratio, above, masses)
        places = self._grid.atoms.values
        return places.copy(), self._chain.weights[: len(places)].copy()

    def _pdf(self, x: Floats) -> Floats:
        if len(self._grid.atoms.values):
            return np.zeros(len(x))
        ratio = self._chain.average(next_ratio, self._grid.levels(x)[1], np.zeros(len(x)))
        with quietly():
            density = np.nan_to_num(self._grid.law.pdf(x), posinf=np.inf)
            return np.where(np.isinf(density), np.inf, density * ratio)

    def _scale(self) -> float:
        middle = np.searchsorted(np.cumsum(self._chain.weights), 0.5)
        return float(self._grid.nodes.values[middle]) - self.support()[0] or super()._scale()

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        weights = self._chain.weights
        lengths = rng.choice(self._grid.nodes.values, count, p=weights / weights.sum())
        if len(self._grid.atoms.values):
            return lengths
        # One more stage turns the nodes into a continuous law. The tail probabilities of its
        # service times are a Poisson process on (0, 1), and the least of them is wanted.
        with quietly():
            least = rng.exponential(size=count) / (self._chain.arrival_rate * lengths)
            levels = np.where(least < 1, least, 1 - rng.random(count))
            return with_fast_quantiles(self._grid.law).isf(levels)


class LatticeStageLength(_LongestService, DiscreteLaw):
    """A stage's length, when service times are whole numbers."""

    def _pmf(self, k: Floats) -> Floats:
        with quietly():
            atoms = self._grid.law.pmf(k)
        return atoms * self._chain.average(next_ratio, self._grid.levels(k)[1], atoms)
