"""Laws on the whole numbers: counts, and times measured in slots."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation
from qlib.laws.base import Function, Law, logarithm
from qlib.validation import Floats


class DiscreteLaw(Law):
    """A law on the whole numbers. The underscored methods see whole numbers, held as floats."""

    @abstractmethod
    def _pmf(self, k: Floats) -> Floats: ...

    def _logpmf(self, k: Floats) -> Floats:
        return self._log_of_density(self._pmf(k), k)

    def _log_of_density(self, masses: Floats, k: Floats) -> Floats:
        return self._warn_of_lost_density(logarithm(masses), k)

    def pmf(self, k: ArrayLike) -> Any:
        """Return P(X = k)."""
        return self._mass_with_edges(self._pmf, k, 0.0, 1.0)

    def logpmf(self, k: ArrayLike) -> Any:
        """Return the logarithm of `pmf`. It warns if the answer is -inf through underflow."""
        return self._mass_with_edges(self._logpmf, k, -np.inf, 0.0)

    def _mass_with_edges(
        self, function: Function, k: ArrayLike, never: float, always: float
    ) -> Any:
        at = validation.points("k", k)
        low, high = self.support()
        values = np.where(np.isnan(at), np.nan, never)
        if (inside := (at >= low) & (at <= high) & np.isfinite(at) & (at == np.floor(at))).any():
            values[inside] = np.clip(function(at[inside]), never, always)
        return values[()]

    def _snap(self, x: Floats) -> Floats:
        return np.asarray(np.floor(x))

    def _bottom_quantile(self) -> float:
        return self.support()[0] - 1

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        values = super()._rvs(count, rng)
        return values.astype(np.int64) if values.max() < 2.0**63 else values

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        values = np.empty(len(below))
        if (lower := below <= 0.5).any():
            values[lower] = self._first_reaching(self.cdf, below[lower])
        if (upper := ~lower).any():
            values[upper] = self._first_reaching(lambda k: -self.sf(k), -above[upper])
        return values

    def ppf(self, q: ArrayLike) -> Any:
        return self._at_own_levels(super().ppf(q), self.cdf, validation.points("q", q))

    def isf(self, q: ArrayLike) -> Any:
        levels = validation.points("q", q)
        return self._at_own_levels(super().isf(q), lambda k: -self.sf(k), -levels)

    def _at_own_levels(self, found: Floats, rising: Function, levels: Floats) -> Any:
        """Go back where rounding, in 1 - q or in a tail, has carried the level of k just past k."""
        found = np.array(found)
        if (inside := (abs(levels) > 0) & (abs(levels) < 1)).any():
            distinct, which = np.unique(found[inside], return_inverse=True)
            before, here = rising(np.array([distinct - 1, distinct]))[:, which]
            slack = np.minimum(2e-15 * abs(before), 1e-6 * (here - before))
            if (passed := abs(before - levels[inside]) <= slack).any():
                again = self._first_reaching(rising, (before - slack)[passed])
                found.flat[np.flatnonzero(inside)[passed]] = again
        return found[()]

    def _first_reaching(self, rising: Function, levels: Floats) -> Floats:
        """Bisect for the least k with rising(k) >= level, evaluating each k once a round."""
        bottom, span = self.support()[0], 1.0
        while rising(np.array(bottom + span)) < levels.max():
            span *= 2
        low = np.full(len(levels), bottom - 1.0)
        high = np.full(len(levels), bottom + min(span, 2.0**1023))
        while True:
            middle = np.floor(low / 2 + high / 2)
            todo = np.flatnonzero((low < middle) & (middle < high))
            if not todo.size:
                return high if span < np.inf else np.where(high >= 2.0**1023, np.inf, high)
            distinct, which = np.unique(middle[todo], return_inverse=True)
            reached = rising(distinct)[which] >= levels[todo]
            high[todo[reached]] = middle[todo[reached]]
            low[todo[~reached]] = middle[todo[~reached]]
