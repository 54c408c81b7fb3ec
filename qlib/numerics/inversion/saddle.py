"""Laplace inversion near the saddle point, for a law whose transform is known in logarithms.

On the line Re s = -tilt the transform is that of the law weighted by exp(tilt t). The right tilt
centres this on the time asked for, and a Fourier series then needs a period no longer than its
spread. Chernoff's bounds, P(T > t) <= exp(K(tilt) - tilt t), choose both tilt and period.
The cdf of T is the tail of -T, so the same series serves on the left.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qlib.numerics.inversion.tapered import tapered_sum
from qlib.validation import Complexes, Floats

_LOSS = 5.0  # the logarithm of the factor by which a tilt may magnify rounding
_ALIASING = 33.0  # minus the logarithm of the relative error that a period allows
_UNDERFLOW = -750.0
_TERMS = 2 ** np.arange(7, 16)


class TwoTails:
    """The law of a time, with relative accuracy from 1e-12 of its mean to the far right tail."""

    def __init__(
        self, log_transform: Callable[[Complexes], Complexes], mean: float, bound: float
    ) -> None:
        self._log_transform, self._mean = log_transform, mean
        self._longest = max(mean, 1 / bound)
        self.right = SaddleInverse(log_transform, mean, bound, self._longest)

    @cached_property
    def left(self) -> "SaddleInverse":
        return SaddleInverse(self._mirrored, -self._mean, 1e15 / self._mean, self._longest)

    def _mirrored(self, s: Complexes) -> Complexes:
        return self._log_transform(-s)

    def __call__(self, kind: str, t: Floats) -> tuple[Floats, Floats]:
        """Return the "pdf", "cdf" or "sf", and estimates of the absolute error."""
        if len(t) > 5000:  # the bounds make a table with a row for each time
            values, errors = np.hstack([self(kind, half) for half in np.array_split(t, 2)])
            return values, errors
        values, errors = np.zeros(len(t)), np.full(len(t), np.inf)

        def improve(chosen: NDArray[np.bool_], found: Floats, gaps: Floats, other: bool) -> None:
            better = gaps < errors[chosen]
            rows = np.flatnonzero(chosen)[better]
            values[rows], errors[rows] = (1 - found if other else found)[better], gaps[better]
            errors[rows] += 1e-16 * other

        far = self.right.suits(t) | (t > 8 * self._longest)
        improve(far, *self.right(t[far], kind == "pdf"), kind == "cdf")
        if (near := ~far | ((t < self._mean) & (errors > 1e-8 * values))).any():
            improve(near, *self.left(-t[near], kind == "pdf"), kind == "sf")
        return values, errors


class SaddleInverse:
    """The tail and density of a time, from the logarithm of its transform for Re s > -`bound`.

    `longest` is the law's longest time scale. The logarithm may be nan where it is not known.
    """

    def __init__(
        self,
        log_transform: Callable[[Complexes], Complexes],
        mean: float,
        bound: float,
        longest: float,
    ) -> None:
        self._log_transform = log_transform
        self._samples: dict[tuple[int, float], Complexes] = {}
        tilts = bound / 2 ** np.arange(np.log2(bound * longest) + 3, 0, -1)
        self._tilts, self._logs = np.array([0, bound]), np.array([0, np.inf])
        # Halve the intervals where K bends, as far as the bounds that they give do not underflow.
        for _ in range(40):
            places = np.searchsorted(self._tilts, tilts)
            self._tilts = np.insert(self._tilts, places, tilts)
            logs = np.nan_to_num(log_transform(-tilts + 0j).real, nan=np.inf, posinf=np.inf)
            self._logs = np.insert(self._logs, places, logs)
            widths = np.diff(self._tilts)
            with np.errstate(invalid="ignore"):
                slopes = np.concatenate([[mean], np.diff(self._logs) / widths, [np.inf]])
                reach = self._logs[:-1] - self._tilts[:-1] * slopes[:-2]
                bent = (widths * (slopes[2:] - slopes[:-2]) > 2) & (reach > _UNDERFLOW)
            if not (tilts := (self._tilts[:-1] + widths / 2)[bent]).size:
                break

    def suits(self, t: Floats) -> NDArray[np.bool_]:
        """Say which times lie in the tail, or so near an edge that the period is short."""
        losses, least = self._bounds(t)
        return (least < -3) | ((losses <= _LOSS) & (np.outer(t, self._tilts) > 16)).any(axis=1)

    def __call__(self, t: Floats, density: bool) -> tuple[Floats, Floats]:
        """Return the tail or the density, and estimates of the absolute error."""
        values, errors = np.zeros((2, len(t)))
        losses, least = self._bounds(t)
        todo, known = np.flatnonzero(least > _UNDERFLOW), list(self._samples)
        while todo.size:
            is_new = not known
            line, period = self._best_line(losses[todo[0]]) if is_new else known.pop()
            needed = self._period(losses[todo], line)
            served = (losses[todo, line] <= _LOSS) & (needed <= period) & (period <= 4 * needed)
            served &= (losses[todo] > _LOSS)[:, self._tilts > 4 * self._tilts[line]].all(axis=1)
            served[0] |= is_new
            chosen, todo = todo[served], todo[~served]
            values[chosen], errors[chosen] = self._series(line, period, t[chosen], density)
        return values, errors

    def _bounds(self, t: Floats) -> tuple[Floats, Floats]:
        """Return each tilt's excess over the least of Chernoff's exponents, and that least."""
        exponents = self._logs - np.outer(t, self._tilts)
        least = exponents.min(axis=1)
        return exponents - least[:, None], least

    def _period(self, losses: Floats, line: int) -> Floats:
        """The copies a period away on each side must be small, by the bound of some other tilt."""
        with np.errstate(divide="ignore"):
            periods = (losses + _ALIASING) / np.abs(self._tilts - self._tilts[line])
        return np.maximum(periods[:, :line].min(axis=1), periods[:, line:].min(axis=1))

    def _best_line(self, losses: Floats) -> tuple[int, float]:
        lines = np.flatnonzero(losses[1:] <= _LOSS) + 1
        period, line = min((self._period(losses[None], i)[0], i) for i in lines.tolist())
        return line, 1.25 * float(period)

    def _series(self, line: int, period: float, t: Floats, density: bool) -> tuple[Floats, Floats]:
        """Sum more and more terms, tapered so that a kink at another time does no harm."""
        values, errors = np.zeros(len(t)), np.full(len(t), np.inf)
        todo, tilt = np.arange(len(t)), self._tilts[line]
        exponents = self._logs[line] - tilt * t
        for terms in _TERMS if len(t) and period < np.inf else ():
            s = 2j * np.pi * np.arange(terms) / period - tilt
            samples = self._samples.get((line, period), s[:0])
            if len(samples) < terms:
                added = np.exp(self._log_transform(s[len(samples) :]) - self._logs[line])
                samples = self._samples[line, period] = np.append(samples, added)
            series = 2 / period * samples[:terms] / (1 if density else -s)
            fine, coarse = (tapered_sum(series[:n], t[todo] / period) for n in (terms, terms // 2))
            rounding = 1e-15 * np.abs(series).sum()
            gaps, sizes = np.abs(fine - coarse) + rounding, np.abs(fine.real)
            if not density:  # the caller may want the other tail
                sizes = np.minimum(sizes, np.abs(np.exp(-exponents[todo].clip(-700)) - sizes))
            noise = np.where(gaps < errors[todo] / 10, 30, 1e4) * rounding
            # A large logarithm is rounded too, which no number of terms will mend.
            values[todo], errors[todo] = fine.real, gaps + rounding * abs(self._logs[line]) / 10
            todo = todo[gaps > 1e-8 * sizes + noise]
            if not todo.size:
                break
        factors = np.exp(exponents)
        return values * factors, errors * np.maximum(factors, 5e-324)
