"""The density and the tail of a sum of general laws, right up to their jumps and bends.

Inversion blurs whatever is sharp. So the delays and the discrete terms are added up exactly, and
only the sum of the other terms is inverted, in a time that starts where that sum does.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.laws.atoms import ZERO, Atoms
from qlib.laws.expansion import Expansion
from qlib.laws.general_transform import SumTransform
from qlib.numerics.inversion.tapered import TaperedInverse
from qlib.numerics.piecewise import sums_from
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_MOST_PAIRS = 200_000
_MOST_SHIFTS = 300  # of a function that has to be inverted at each of them
_CHUNK_ENTRIES = 1_000_000
_GRADED = 0.5 ** np.arange(60, 0, -1)

Weights = tuple[float, float, float]


def weighted_transform(
    time: Expansion, s: NDArray[Any], weights: Weights, rate: float
) -> NDArray[Any]:
    """Return the Laplace transform of what `SumTails` gives, for a time with a density."""
    density, tail, area = weights
    return density * time.value + (tail * time.complement + area * time.remainder * (rate / s)) / s


class SumTails:
    """For a sum X, a weighted total of its density, P(X > x) and ``rate * E max(X - x, 0)``.

    `decay_rate` is at most that of the tail, and errors are small beside a tail that falls so.
    The times x must lie among the first `listed` values of any endless lattice.
    """

    def __init__(self, total: SumTransform, rate: float, decay_rate: float, listed: int) -> None:
        self.total, self.rate, self.decay_rate = total, rate, decay_rate
        self.smooth = SumTransform(term for term in total.terms if not term.is_atomic)
        self._inverses: dict[Weights, TaperedInverse] = {}
        # What cannot be added to the inner atoms goes to the outer, over which we average.
        inner: Atoms | None = None if self.smooth.terms else ZERO
        outer: Atoms | None = ZERO
        for term in total.terms:
            if term.is_atomic and term.shape is None and outer:
                if inner and (more := inner.plus(term.listed(listed), _MOST_PAIRS, decay_rate)):
                    inner = more
                else:
                    outer = outer.plus(term.listed(listed), _MOST_PAIRS, decay_rate)
        # Many atoms make only slight bends, so what would be slow to average is left to inversion.
        count = (outer.masses > 1e-9).sum() if outer else np.inf
        self._takes_area = bool(outer and inner) or count <= _MOST_SHIFTS
        self._takes_rest = self._takes_area or (len(self.smooth.terms) == 1 and count <= 20_000)
        self._shifts, self._chances = (outer or ZERO).closed()
        self._values, masses = (inner or ZERO).closed()
        self._tails = sums_from(masses)
        self._areas = np.append(sums_from(self._tails[1:-1] * np.diff(self._values)), 0)

    def divide(self, weights: Weights) -> tuple[Weights, Weights]:
        """Return the weights that a call can take, and those that must be left to inversion."""
        taken = np.multiply(weights, [self._takes_rest, self._takes_rest, self._takes_area])
        return tuple(taken), tuple(weights - taken)

    def __call__(self, weights: Weights, x: Floats, size: Floats) -> Floats:
        """Return values and their errors, which need only be small beside `size`."""
        results = np.zeros((2, len(x)))
        t, near = x - self.total.delay, 1e-15 * x  # a sum of times is rounded
        reached = self._shifts <= (t + near).max()
        shifts, chances = self._shifts[reached], self._chances[reached]
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) * len(shifts) // _CHUNK_ENTRIES):
            left = t[rows, None] - shifts
            if self.smooth.terms:
                sizes = np.broadcast_to(size[rows, None], left.shape)
                results[:, rows] = self._of_smooth(weights, left, sizes) @ chances
            else:
                after = self._values.searchsorted(left + near[rows, None], side="right")
                tails = self._tails[after]
                areas = self._areas[after] + tails * (self._values.take(after, mode="clip") - left)
                results[0, rows] = (weights[1] * tails + weights[2] * (self.rate * areas)) @ chances
        later = self._chances[~reached]
        inner_mean = self.smooth.mean - self.smooth.delay + self._values[0] + self._areas[0]
        areas = later @ self._shifts[~reached] + later.sum() * (inner_mean - t)
        results[0] += weights[1] * later.sum() + weights[2] * (self.rate * areas)
        return results

    def _of_smooth(self, weights: Weights, t: Floats, size: Floats) -> Floats:
        """The same total for the terms with a density, counted from the end of their delays."""
        smooth, results = self.smooth, np.zeros((2, *t.shape))
        results[0] = weights[1] + weights[2] * (self.rate * (smooth.mean - smooth.delay - t))
        if weights[0] and (t == 0).any():
            results[0, t == 0] += weights[0] * smooth.first_density
        begun = t > 0
        t, size = np.maximum(t[begun], 1e-280 * smooth.mean), size[begun]
        density, tail, area = weights
        if len(smooth.terms) == 1:
            found = np.array([smooth.terms[0].weighted(density, tail, t), 0 * t])
        else:
            found = self._invert((density, tail, 0.0), t, size)
        if len(smooth.terms) == 2:
            rounding = 1e-11 * (abs(tail) + abs(density) / (smooth.mean - smooth.delay))
            for k in np.flatnonzero(found[1] > 1e-9 * (size + np.abs(found[0])) + rounding):
                found[:, k] = min(
                    found[:, k], self._convolve(density, tail, t[k]), key=lambda f: f[1]
                )
        results[:, begun] = found + self._invert((0.0, 0.0, area), t, size + np.abs(found[0]))
        return results

    def _invert(self, weights: Weights, t: Floats, size: Floats) -> Floats:
        if not any(weights):
            return np.zeros((2, len(t)))
        if weights not in self._inverses:
            transform = partial(self._transform, weights)
            self._inverses[weights] = TaperedInverse(transform, self.decay_rate, self.smooth.cost)
        values, errors = self._inverses[weights](t, size)
        return np.array([values - size, errors])

    def _transform(self, weights: Weights, s: NDArray[Any]) -> NDArray[Any]:
        return weighted_transform(self.smooth.expand(s, delayed=False), s, weights, self.rate)

    def _convolve(self, density: float, tail: float, t: float) -> Floats:
        """Add two terms by quadrature, where their jumps make a kink.

        Each takes its turn to be the one below t / 2. If neither is, the sum is beyond t.
        Return the value and its error.
        """
        first, second = self.smooth.terms
        half, start = np.array([t / 2]), t * _GRADED[:1]
        total = tail * first.weighted(0, 1, half) * second.weighted(0, 1, half)
        error = abs(tail) * self.smooth.noise
        for less, more in (first, second), (second, first):
            cuts = np.concatenate([t * _GRADED, less.edges, t - more.edges])
            y, weights = gauss_panels(np.unique(np.clip(cuts, start, half)))
            masses = np.append(weights * less.weighted(1, 0, y), less.cdf(start))
            places, jumps = less.listed()[:2]
            early, late = (start < places) & (places <= half), (half < places) & (places < t)
            total += jumps[late] @ more.weighted(density, 0, t - places[late])
            masses = np.append(masses, jumps[early])
            heights = more.weighted(density, tail, t - np.r_[y, 0, places[early]])
            masses[np.isinf(masses)], heights[np.isinf(heights)] = 0, 0
            total += masses @ heights
            # A density with a pole hides some probability within rounding of it.
            error += max(abs(masses.sum() - less.cdf(half)[0]) - 1e-14, 0) * np.abs(heights).max()
        return np.array([total[0], error])
