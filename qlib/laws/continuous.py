"""Laws of a time that has a density, and perhaps some atoms."""

import bisect
import math
import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize.elementwise import find_root

from qlib import validation
from qlib.errors import AccuracyWarning, warn_accuracy
from qlib.laws.base import Function, Law, logarithm
from qlib.validation import Floats

_TINY = 5e-324
_HUGE = 1e308
_FAR = 1e-5  # below this, a tail with only a small absolute error may mislead a quantile


class ContinuousLaw(Law):
    """A law on the half-line. `pdf` is the density of what its `atoms` leave."""

    @abstractmethod
    def _pdf(self, x: Floats) -> Floats: ...

    def _logpdf(self, x: Floats) -> Floats:
        return logarithm(self._pdf(x))

    def _scale(self) -> float:
        """A typical distance from the bottom of the support, where quantile searches start."""
        distance = self.mean() - self.support()[0]
        return distance if 0 < distance < math.inf else 1.0

    def atoms(self) -> tuple[Floats, Floats]:
        """Return the values that have positive probability, in order, and those probabilities."""
        return np.empty(0), np.empty(0)

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at x. Atoms are left out."""
        return self._density_with_edges(self._pdf, x, 0.0)

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `pdf`. It warns if the answer is -inf through underflow."""
        return self._density_with_edges(
            lambda at: self._warn_of_lost_density(self._logpdf(at), at), x, -np.inf
        )

    def _density_with_edges(self, function: Function, x: ArrayLike, outside: float) -> Any:
        at = validation.points("x", x)
        low, high = self.support()
        values = np.where(np.isnan(at), np.nan, outside)
        if (inside := (at >= low) & (at <= high) & np.isfinite(at)).any():
            values[inside] = np.maximum(function(at[inside]), outside)
        return values[()]

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        values = np.full(len(below), np.nan)
        lower = below <= 0.5
        places, masses = self.atoms()
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            if len(places) > 20 * len(below):
                near = self._atoms_near(places, below, above)
                places, masses = places[near], masses[near]
            tails = self.cdf(places), self.sf(places)  # most atoms lie far from any level asked for
        for place, mass, cdf, sf in zip(places, masses, *tails, strict=True):
            values[np.isnan(values) & (cdf - mass < below) & (below <= cdf) & lower] = place
            reached = (sf <= above) | ((below <= cdf) & (above > 1e-9))
            values[np.isnan(values) & (above < sf + mass) & reached & ~lower] = place
        # Each level is sought on the logarithm of its nearer tail, which is nearly straight.
        for side, tail, levels, sign in ((lower, self.cdf, below, 1), (~lower, self.sf, above, -1)):
            if (chosen := side & np.isnan(values)).any():
                with warnings.catch_warnings():
                    # The search strays far out; only the accuracy at its answer matters.
                    warnings.simplefilter("ignore", AccuracyWarning)
                    values[chosen] = self._search(tail, levels[chosen], sign)
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    noise = self._is_noise(tail, values[chosen], levels[chosen], sign)
                if noise.any():
                    warn_accuracy(
                        f"the quantile for a tail of {levels[chosen][noise].max():g} may be wrong: "
                        "the law is not known accurately enough so far out"
                    )
                else:
                    tail(values[chosen])
        return values

    def _is_noise(self, tail: Function, x: Floats, levels: Floats, sign: int) -> NDArray[np.bool_]:
        """Tell where a small tail, just around a quantile, does not change as the density says."""
        low, high = self.support()
        noise = np.zeros(len(x), dtype=bool)
        room = np.minimum(x - low, high - x)
        # Within rounding of an end of the support, the quantile is right whatever the tail does.
        far = np.flatnonzero((levels < _FAR) & (room > 1e-9 * x) & (room > 1e-290))
        if far.size:
            far = far[np.argsort(levels[far])][
                np.unique(np.linspace(0, far.size - 1, 8, dtype=int))
            ]
            with np.errstate(divide="ignore", over="ignore"):
                step = np.minimum(levels[far] / self.pdf(x[far]), room[far]) / 100
            # Either side will do, since the other may hold an atom or a jump in the density.
            around = x[far] + np.outer([-1, -0.5, 0, 0.5, 1], step)
            tails, density = tail(around[::2]), self.pdf(around)
            change = (density[:3:2] + 4 * density[1::2] + density[2::2]) * step / 6
            miss = abs(sign * np.diff(tails, axis=0) - change) + abs(tails[1] - levels[far])
            noise[far] = ~(miss <= 1e-3 * change).any(axis=0)
        return noise

    def _atoms_near(self, places: Floats, below: Floats, above: Floats) -> list[int]:
        """Return the indices of the atoms on either side of each level."""
        after = [
            bisect.bisect_left(places, q, key=self.cdf)
            if q <= 0.5
            else bisect.bisect_left(places, -p, key=lambda x: -self.sf(x))
            for q, p in zip(below, above, strict=True)
        ]
        return sorted({k for j in after for k in (j - 1, j) if 0 <= k < len(places)})

    def _search(self, tail: Function, levels: Floats, sign: int) -> Floats:
        low = self.support()[0]

        def height(distance: Floats) -> Floats:
            return sign * np.log(np.maximum(tail(low + distance), _TINY))

        targets = sign * np.log(levels)
        grid = _covering_grid(height, self._scale(), targets.min(), targets.max())
        if len(levels) > 50:  # tight brackets then save more evaluations than they cost
            grid = np.unique(np.linspace(grid[:-1], grid[1:], 33))
        heights = np.maximum.accumulate(height(grid))
        right = np.clip(np.searchsorted(heights, targets), 1, len(grid) - 1)
        root = find_root(
            lambda distance, target: height(distance) - target,
            (grid[right - 1], grid[right]),
            args=(targets,),
            tolerances={"xrtol": 1e-14, "xatol": _TINY, "fatol": 0.0},
        )
        nearest_end = np.where(heights[right] - targets < targets - heights[right - 1], 0, 1)
        distances = np.where(np.isnan(root.x), grid[right - nearest_end], root.x)
        if grid[-1] >= _HUGE:
            distances[targets > heights[-1]] = np.inf
        return np.minimum(low + distances, self.support()[1])


def _covering_grid(height: Function, start: float, lowest: float, highest: float) -> Floats:
    """Spread points from `start` until a rising function spans the two heights."""
    grid = [start]
    for direction, target, end in ((1, highest, _HUGE), (-1, lowest, _TINY)):
        point, steps = start, 0
        while direction * (height(np.array([point]))[0] - target) <= 0 and point != end:
            # Doubling suits light tails, where going far costs time; heavy ones need strides.
            steps += 1
            point = min(max(point * 2.0 ** (direction * max(1, steps - 10)), _TINY), _HUGE)
            grid.append(point)
    return np.unique(grid)
