"""A law rebuilt from its density and atoms, which is fast, smooth and can be pickled.

The source is asked for its density at a few hundred points, and is then forgotten. Both tails are
sums of positive terms, so they keep their relative accuracy where the source's may not.
"""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit

from qlib.errors import AccuracyWarning
from qlib.numerics.piecewise import (
    GAUSS_WEIGHTS,
    Function,
    across,
    fit,
    halve,
    integrals,
    sums_from,
)
from qlib.validation import Floats

_FLOOR = -760.0  # stands for the logarithm of zero
_UNDERFLOW = -690.0
_NEAREST = 1e-11  # any closer to an end, relative to its size, and the distance is mostly rounding


class Piece:
    """The density between two breaks, in a coordinate c that sends both of them to infinity.

    In c, the logarithm of the density is a piecewise polynomial. It goes on as a straight line
    on each side, which is a power of the distance, so poles and heavy tails need no other care.
    """

    def __init__(self, logpdf: Function, low: float, high: float, typical: Floats) -> None:
        self.low, self.high, self.bounded = low, high, high < math.inf
        typical = typical[(low * (1 + 1e-9) < typical) & (typical < high * (1 - 1e-9))]
        middle = np.median(typical) - low if len(typical) else low or 1.0
        self.unit = high - low if self.bounded else float(middle)

        def source(c: Floats) -> Floats:
            heights = logpdf(self.value(c.ravel())).reshape(c.shape)
            return np.where(heights < np.inf, np.fmax(heights, _FLOOR), _FLOOR)

        marks = np.append(self.coordinate(typical), 0)
        first = min(self.coordinate(low * (1 + _NEAREST)), -2) if low else marks.min() - 60
        if self.bounded:
            last = max(self.coordinate(high * (1 - _NEAREST)), 2)
        else:
            last = self._reach(source, marks.max())
        edges = np.append(marks, [-16, -4, 4, 16, 64, first, last])
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            self._fit = fit(source, np.unique(np.clip(edges, first, last).round(3)), self._judge)
        self._ends = self._fit.edges[[0, -1]]
        spans = np.array([1, -1 if self.bounded else -np.clip(last / 4, 1e-3, 50)])
        self._slopes = (self._fit(self._ends + spans) - self._fit(self._ends)) / spans
        self._slopes[abs(self._slopes) < 1e-7] = 0
        if self._fit(self._ends)[0] + math.log(self.unit) < -18 and self._slopes[0] < 0:
            self._slopes[0] = 0  # noise about zero is not a pole
        self.decay = (1 if self.bounded else -1) - self._slopes[1]
        self.unseen = float(self._density(self._ends)[1] / self.decay) if not self.bounded else 0.0
        self._sum()

    def coordinate(self, x: Any) -> Any:
        return np.log((x - self.low) / (self.high - x if self.bounded else self.unit))

    def value(self, c: Floats) -> Floats:
        if not self.bounded:
            return self.low + self.unit * np.exp(c)
        return np.where(c < 0, self.low + self.unit * expit(c), self.high - self.unit * expit(-c))

    def logpdf(self, c: Floats) -> Floats:
        outside = c - np.clip(c, *self._ends)
        slopes = np.where(outside < 0, *self._slopes)
        return self._fit(c) + slopes * np.where(slopes == 0, 0, outside)

    def tail(self, x: Floats, upper: bool) -> Floats:
        """Return the probability of the piece below x, or above it."""
        c = np.clip(self.coordinate(x), self.edges[0], self.edges[-1])
        edge = np.maximum(self.edges.searchsorted(c), 1) - (not upper)
        sums = self.above if upper else self.below
        return sums[edge] + abs(integrals(self._density, c, self.edges[edge]))

    def quantile(self, mass: Floats, upper: bool) -> Floats:
        """Invert `tail` by Newton's method, which falls back on bisection."""
        sign, sums = (-1, self.above) if upper else (1, self.below)
        edge = np.clip((sign * sums).searchsorted(sign * mass), 1, len(sums) - 1)
        low, high = self.edges[edge - 1], self.edges[edge]
        start, wanted = self.edges[edge - (not upper)], sign * (mass - sums[edge - (not upper)])
        c, widths, todo = (low + high) / 2, high - low, np.arange(len(mass))
        for _ in range(50):
            at = c[todo]
            excess = integrals(self._density, start[todo], at) - wanted[todo]
            low[todo[excess < 0]], high[todo[excess > 0]] = at[excess < 0], at[excess > 0]
            newton = at - excess / self._density(at)
            inside = (low[todo] <= newton) & (newton <= high[todo])
            c[todo] = np.where(inside, newton, (low[todo] + high[todo]) / 2)
            if not len(todo := todo[~inside | (abs(newton - at) > 1e-8 * widths[todo])]):
                break
        return self.value(c)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Choose panels by their probability, and a point in each by rejection."""
        panels = self.below.searchsorted((1 - rng.random(count)) * self.below[-1]) - 1
        c, todo = np.empty(count), np.arange(count)
        while len(todo):
            c[todo] = rng.uniform(self.edges[panels[todo]], self.edges[panels[todo] + 1])
            todo = todo[rng.random(len(todo)) * self._peaks[panels[todo]] > self._density(c[todo])]
        return self.value(c)

    def moment(self, n: int) -> float:
        if not self.bounded and self.decay <= n * (1 + 1e-9):
            return math.inf

        def term(c: Floats) -> Floats:
            return np.exp(self._log_density(c) + n * np.log(np.minimum(self.value(c), 1e308)))

        beyond = 0.0 if self.bounded else term(self.edges[-1:])[0] / (self.decay - n)
        return float(integrals(term, self.edges[:-1], self.edges[1:]).sum() + beyond)

    def _log_stretch(self, c: Floats) -> Floats:
        return math.log(self.unit) + (log_expit(c) + log_expit(-c) if self.bounded else c)

    def _log_density(self, c: Floats) -> Floats:
        return self.logpdf(c) + self._log_stretch(c)

    def _density(self, c: Floats) -> Floats:
        return np.exp(self._log_density(c))

    def _reach(self, source: Function, start: float) -> float:
        """Return how far out the source gives a density, with no underflow and no warning."""
        good, step, failed = start, 0.5, False
        while step > 0.002:
            c = np.array([good + step])
            with warnings.catch_warnings(record=True, action="always") as caught:
                height = source(c)[0] if self.value(c)[0] < 1e290 else _FLOOR
            weight = height + self._log_stretch(c)[0]
            doubted = any(item.category is AccuracyWarning for item in caught) and weight < -20
            if min(height, weight) > _UNDERFLOW and not doubted:
                good += step
            else:
                failed = True
            step *= 0.5 if failed else 2
        return good

    def _judge(self, c: Floats, heights: Floats, errors: Floats) -> tuple[np.ndarray, np.ndarray]:
        widths, rounding = c[:, -1] - c[:, 0], 1e-14 + 2e-15 * abs(heights).min(axis=1)
        masses = np.exp(heights + self._log_stretch(c)).max(axis=1) * widths
        rough = (errors * np.minimum(widths, 1) > rounding) & (masses > 1e-295) & (len(c) < 1000)
        return rough, (errors < 1e-7) | (np.minimum(errors, 1) * masses < 1e-12)

    def _sum(self) -> None:
        """Lay Gauss panels until the probability underflows, and sum them from both ends."""

        def is_steep(left: Floats, right: Floats) -> np.ndarray:
            heights = np.maximum(self._log_density(across(left, right)), _UNDERFLOW - 20)
            return (np.ptp(heights, axis=1) > 3) | (
                (right - left > 2.5) & (abs(left + right) < 80 + right - left)
            )

        rates = np.array([1 + self._slopes[0], self.decay])
        depths = np.maximum(self._log_density(self._ends) - _UNDERFLOW + 10, 0)
        outer = self._ends + np.where(rates > 0, depths / rates, 0) * [-1, 1]
        if not self.bounded:
            outer[1] = min(outer[1], max(700 - math.log(max(self.unit, 1)), self._ends[1]))
        edges = np.union1d(self._fit.edges, outer)
        left, right = halve(edges[:-1], edges[1:], is_steep)
        heights = self._density(across(left, right))
        masses = heights @ GAUSS_WEIGHTS * (right - left)
        self.edges, self._peaks = np.append(left, right[-1]), 1.05 * heights.max(axis=1)
        self.below, self.above = np.append(0, np.cumsum(masses)), sums_from(masses)


class Tabulated(stats.rv_continuous):
    """A scipy law with no parameters, which may have atoms. `pdf` leaves them out.

    Parameters
    ----------
    logpdf : callable
    breaks : array
        The ends of the support, the atoms, and any points where the density may jump, in order.
    typical : array
        Some values that are likely, so that a narrow peak is not overlooked.
    jumps : array, optional
        The probability of each break.

    Attributes
    ----------
    excess : float
        By how much the source's probabilities add up to more than 1. The table's add up to 1.
    unseen : float
        The probability of the far tail in which the source gave no reliable density.

    Examples
    --------
    >>> law = Tabulated(stats.triang(0.5).logpdf, np.array([0.0, 1]), np.array([0.5]))
    >>> print(f"{law.sf(1 - 2**-30) * 2**60:.6f} {law.ppf(0.125):.6f}")
    2.000000 0.250000
    """

    def __init__(
        self, logpdf: Function, breaks: Floats, typical: Floats, jumps: Floats | None = None
    ) -> None:
        super().__init__(a=breaks[0], b=breaks[-1], name="tabulated")
        self.breaks, self.jumps = breaks, np.zeros(len(breaks)) if jumps is None else jumps
        with np.errstate(all="ignore"):
            self._pieces = [Piece(logpdf, *ends, typical) for ends in pairwise(breaks)]
        masses = np.array([piece.below[-1] for piece in self._pieces])
        self.excess, self.unseen = masses.sum() + self.jumps.sum() - 1, self._pieces[-1].unseen
        self._weight = (1 - self.jumps.sum()) / masses.sum() if abs(self.excess) > 1e-15 else 1.0
        # Breaks and pieces take turns.
        self._shares = np.insert(self.jumps, np.arange(1, len(breaks)), self._weight * masses)
        self._below, self._above = np.append(0, np.cumsum(self._shares)), sums_from(self._shares)

    def cdf(self, x: Any) -> Any:
        """Return P(X <= x), with any atom at the bottom of the support."""
        return np.where(np.equal(x, self.a), self.jumps[0], super().cdf(x))[()]

    def sf(self, x: Any) -> Any:
        """Return P(X > x), without any atom at the bottom of the support."""
        return np.where(np.equal(x, self.a), min(self._above[1], 1), super().sf(x))[()]

    def _by_piece(self, index: np.ndarray, x: Floats, ask: Callable[..., Floats]) -> Floats:
        values = np.empty(x.shape)
        with np.errstate(all="ignore"):
            for i in np.unique(index):
                values[index == i] = ask(self._pieces[i], x[index == i])
        return values

    def _index(self, x: Floats) -> np.ndarray:
        return np.clip(self.breaks.searchsorted(x, side="right") - 1, 0, len(self._pieces) - 1)

    def _logpdf(self, x: Floats) -> Floats:
        heights = self._by_piece(self._index(x), x, lambda p, at: p.logpdf(p.coordinate(at)))
        return np.where(heights > _FLOOR + 1, heights + math.log(self._weight), -np.inf)

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Floats) -> Floats:
        inner = self._by_piece(index := self._index(x), x, lambda p, at: p.tail(at, False))
        return np.minimum(self._below[2 * index + 1] + self._weight * inner, 1)

    def _sf(self, x: Floats) -> Floats:
        inner = self._by_piece(index := self._index(x), x, lambda p, at: p.tail(at, True))
        return np.minimum(self._above[2 * index + 2] + self._weight * inner, 1)

    def _ppf(self, q: Floats) -> Floats:
        part = np.minimum(self._below.searchsorted(q), len(self._shares)) - 1
        return self._locate(part, q - self._below[part], upper=False)

    def _isf(self, q: Floats) -> Floats:
        part = np.maximum((-self._above).searchsorted(-q) - 1, 0)
        return self._locate(part, q - self._above[part + 1], upper=True)

    def _locate(self, part: np.ndarray, mass: Floats, upper: bool) -> Floats:
        values, inside = self.breaks[part // 2], part % 2 == 1
        values[inside] = self._by_piece(
            part[inside] // 2, mass[inside] / self._weight, lambda p, m: p.quantile(m, upper)
        )
        return values

    def _rvs(self, size: tuple[int, ...], random_state: Any) -> Floats:
        part = random_state.choice(len(self._shares), math.prod(size), p=self._shares)
        values, inside = self.breaks[part // 2], part % 2 == 1
        values[inside] = self._by_piece(
            part[inside] // 2, values[inside], lambda p, x: p.draw(len(x), random_state)
        )
        return values.reshape(size)

    def _munp(self, n: int) -> float:
        with np.errstate(all="ignore"):
            atoms = self.jumps[self.jumps > 0] @ self.breaks[self.jumps > 0] ** n
            return float(atoms + self._weight * sum(piece.moment(n) for piece in self._pieces))
