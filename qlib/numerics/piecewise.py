"""Panels that are halved until a function is resolved, and integrals and polynomials on them."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from qlib.errors import warn_accuracy
from qlib.numerics.chebyshev import UNIT_POINTS, coefficients, roughness
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

ORDER = 16
MAX_PANELS = 40_000
GAUSS_POINTS, GAUSS_WEIGHTS = gauss_panels([0, 1], ORDER)

Function = Callable[[Floats], Floats]
Judge = Callable[[Floats, Floats, Floats], tuple[np.ndarray, np.ndarray]]


def across(left: Floats, right: Floats, points: Floats = GAUSS_POINTS) -> Floats:
    """Return a row for each panel, of points that are given on the unit interval."""
    return left[..., None] + (right - left)[..., None] * points


def halve(
    left: Floats,
    right: Floats,
    too_coarse: Callable[[Floats, Floats], np.ndarray],
    unit: float = 1.0,
) -> tuple[Floats, Floats]:
    """Halve panels until none is too coarse, and return their ends in order.

    Nothing narrower than 1e-13 of its position, or of `unit`, is halved.
    """
    done = [np.empty((2, 0))]
    while len(left):
        split = too_coarse(left, right) & _can_halve(left, right, unit)
        if sum(part.shape[1] for part in done) + len(left) + split.sum() > MAX_PANELS:
            warn_accuracy(f"{MAX_PANELS} quadrature panels do not resolve this law")
            split[:] = False
        done.append(np.array([left[~split], right[~split]]))
        middle = (left[split] + right[split]) / 2
        left, right = np.append(left[split], middle), np.append(middle, right[split])
    left, right = np.concatenate(done, axis=1)
    return np.sort(left), np.sort(right)


def integrals(function: Function, left: Floats, right: Floats) -> Floats:
    """Return the integral of a function over each panel, by Gauss's rule."""
    return function(across(left, right)) @ GAUSS_WEIGHTS * (right - left)


def sums_from(masses: Floats, rest: float = 0.0) -> Floats:
    """Return `rest` plus the masses from each index on, and last `rest` alone.

    Examples
    --------
    >>> sums_from(np.array([0.5, 0.25]), 0.25)
    array([1.  , 0.5 , 0.25])
    """
    return np.cumsum(np.append(masses, rest)[::-1])[::-1]


class Piecewise:
    """A function with a row of Chebyshev coefficients for each panel between `edges`."""

    def __init__(self, edges: Floats, coefficients: Floats) -> None:
        self.edges, self.coefficients = edges, coefficients

    def __call__(self, x: Floats) -> Floats:
        """Return the values at x. Beyond the edges the function is taken as constant."""
        panel = self.panel(x)
        return self.within(panel, x - self.edges[panel])

    def panel(self, x: Floats) -> np.ndarray:
        """Return the index of the panel that holds x, or of the nearest."""
        return np.clip(self.edges.searchsorted(x, side="right") - 1, 0, len(self.edges) - 2)

    def within(self, panel: np.ndarray, offset: Floats) -> Floats:
        """Return the values at offsets from the left ends of panels."""
        share = np.clip(offset / (self.edges[panel + 1] - self.edges[panel]), 0, 1)
        return chebyshev.chebval(2 * share - 1, self.coefficients.T[:, panel], tensor=False)

    def integral(self, rest: float = 0.0, *, onwards: bool = False) -> "Piecewise":
        """Return `rest` plus the integral up to x, or from x `onwards`."""
        halves = np.diff(self.edges)[:, None] / 2
        sign = -1 if onwards else 1
        terms = sign * halves * chebyshev.chebint(self.coefficients, lbnd=-sign, axis=1)
        areas = terms @ float(sign) ** np.arange(terms.shape[1])
        terms[:, 0] += sums_from(areas[::-sign], rest)[1:][::-sign]
        return Piecewise(self.edges, terms)

    def derivative(self) -> "Piecewise":
        """Return the derivative within the panels."""
        halves = np.diff(self.edges)[:, None] / 2
        return Piecewise(self.edges, chebyshev.chebder(self.coefficients, axis=1) / halves)


def fit(function: Function, edges: Floats, judge: Judge, unit: float = 1.0) -> Piecewise:
    """Interpolate a function, which may have kinks, jumps and noise.

    The function is given a row of points for each of some panels. `judge` sees these, the values
    and each panel's error. It tells which panels are too rough, and which errors may be noise.
    """
    rows: dict[float, Floats] = {}
    before = np.empty(0)

    def is_rough(left: Floats, right: Floats) -> np.ndarray:
        nonlocal before
        x = across(left, right, UNIT_POINTS)
        x[:, -1] = right
        values = function(x)
        rows.update(zip(left, values, strict=True))
        errors = roughness(values)
        rough, slight = judge(x, values, errors)
        if len(before):  # halving leaves a kink in one half, and noise in both
            rough &= ~(slight & np.tile(errors.reshape(2, -1).min(axis=0) > before / 8, 2))
        rough &= _can_halve(left, right, unit)
        before = errors[rough]
        return rough

    left, right = halve(edges[:-1], edges[1:], is_rough, unit)
    values = np.array([rows[start] for start in left])
    wild = roughness(values) > 1e-4 * abs(values).max(axis=1)  # a polynomial would overshoot
    values[wild] = across(values[wild, 0], values[wild, -1], UNIT_POINTS)
    return Piecewise(np.append(left, right[-1]), coefficients(values))


def _can_halve(left: Floats, right: Floats, unit: float) -> np.ndarray:
    return right - left > 1e-13 * (unit + abs(left))
