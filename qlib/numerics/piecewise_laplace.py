"""The Laplace transform of a piecewise polynomial, exact however fast exp(-sx) oscillates.

This is Filon's idea: approximate the function once, and integrate the exponential exactly.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre, polynomial
from numpy.typing import NDArray
from scipy.special import expm1, factorial

from qlib.numerics.piecewise import across, sums_from
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_ORDER = 16
_MAX_PANELS = 20_000
_MAX_HALVINGS = 100
_SERIES_TERMS = 30
_SERIES_RADIUS = 3.0  # beyond it a Taylor series cancels, and within it integration by parts does
_CHUNK_PAIRS = 8000
# The nodes include both ends, so that no step of a monotone function is overlooked.
_NODES = -np.cos(np.linspace(0, np.pi, _ORDER))
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1)).T


def fit_panels(
    function: Callable[[Floats], Floats], edges: Floats, precision: float = 2e-14
) -> tuple[Floats, Floats, Floats]:
    """Halve the panels between `edges` until a polynomial fits a monotone function on each.

    The function's own values have the relative error `precision`, and no closer fit is sought.

    Returns
    -------
    edges, coefficients, errors : ndarray
        A row of Legendre coefficients for each panel, and the size of its misfit. That counts
        for less on a narrow panel, such as closes in on a kink.
    """
    low, high, before = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
    accepted, count = [], len(low)
    for halvings in range(_MAX_HALVINGS + 1):
        # A jump exactly at an edge belongs to neither panel.
        inner = low * (1 + 6e-16), high * (1 - 6e-16)
        values = function(across(*inner, (1 + _NODES) / 2))
        coefficients = values @ _TO_COEFFICIENTS
        errors, sizes = np.abs(coefficients[:, -2:]).sum(axis=1), np.abs(values).max(axis=1)
        share = (high - low) / high
        rounding = precision * sizes + 2e-15 * np.ptp(values, axis=1) / share + 1e-270
        # A tail that was computed as 1 - cdf is a multiple of 2**-53, and has no finer detail.
        rounding[(1 - (1 - values) == values).all(axis=1)] += 1e-15
        stalled = (errors > before / 8) & (
            errors * share < np.where(sizes < 1e-9, 1e-9, 1e-13) * sizes
        )
        rough = (errors > rounding) & ~stalled
        count += rough.sum()
        rough &= count <= _MAX_PANELS and halvings < _MAX_HALVINGS
        accepted.append(
            (low[~rough], coefficients[~rough], np.minimum(errors, 100 * errors * share)[~rough])
        )
        if not rough.any():
            break
        middle = (low[rough] + high[rough]) / 2
        low, high = np.append(low[rough], middle), np.append(middle, high[rough])
        before = np.tile(errors[rough], 2)
    low, coefficients, errors = (np.concatenate(column) for column in zip(*accepted, strict=True))
    order = np.argsort(low)
    return np.append(low[order], edges[-1]), coefficients[order], errors[order]


class PiecewiseLaplace:
    """Integrals against exp(-sx) of a function g, given by Legendre coefficients on panels.

    The edges start at 0, and their unit should be the scale on which g has most of its area.
    """

    def __init__(self, edges: Floats, coefficients: Floats) -> None:
        self.edges, self.halves, self.coefficients = edges, np.diff(edges) / 2, coefficients
        self.areas = 2 * self.halves * coefficients[:, 0]
        self._area_beyond = sums_from(self.areas)
        sizes = np.maximum(np.abs(coefficients).max(axis=1), 1e-300)
        self._log_sizes = np.log(sizes) + np.log(self.halves)
        shapes = coefficients / sizes[:, None]
        # A histogram's panels are straight, and the rest of their coefficients is rounding.
        self.is_straight = bool((np.abs(coefficients[:, 2:]) < 4e-15 * sizes.max(initial=0)).all())
        self.is_straight &= bool((np.abs(shapes[:, 2:]) < 1e-10).all())
        shapes = shapes[:, :2] if self.is_straight else shapes
        order = shapes.shape[1]

        y, weights = gauss_panels([-1, 1], (order + _SERIES_TERMS) // 2 + 1)
        masses = shapes @ legendre.legvander(y, order - 1).T * weights
        powers = np.arange(_SERIES_TERMS)
        self._series = (masses @ (y[:, None] ** powers / factorial(powers))).T.copy()
        derivatives = [legendre.legder(np.eye(order), k) for k in range(order)]
        self._at_ends = [
            np.array([shapes @ legendre.legval(end, matrix) for matrix in derivatives])
            for end in (-1.0, 1.0)
        ]

        # All the panels before an edge share one Taylor series, in units of that edge.
        x = (edges[:-1, None] + self.halves[:, None] * (1 + y)) / edges[1:, None]
        masses = masses * (sizes * self.halves)[:, None]
        heads = np.zeros((len(edges), _SERIES_TERMS))
        for k in powers:
            heads[1:, k], masses = masses.sum(axis=1), masses * x / (k + 1)
        for j in range(1, len(edges) - 1):
            heads[j + 1] += heads[j] * (edges[j] / edges[j + 1]) ** powers
        self._heads = heads.T.copy()

    def __call__(self, s: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the integrals of g(x) exp(-sx) and of g(x) (1 - exp(-sx)), at non-zero s."""
        first = self.edges.searchsorted(2 / np.maximum(np.abs(s), 1e-300), side="right") - 1
        # A panel is skipped once its share has fallen below exp(-depth).
        depth = 50 + np.abs(np.log(np.abs(s)))
        stop = self.edges[:-1].searchsorted(depth / np.maximum(s.real, 1e-300))
        rest, summed = np.zeros_like(s), np.zeros(len(s), dtype=bool)
        if self.is_straight and _is_vertical_ladder(s):
            sizes = np.floor(np.log2(np.abs(s)) / 2)
            for run in np.split(np.arange(len(s)), np.flatnonzero(np.diff(sizes)) + 1):
                start = first[run].min()
                sums = self._by_corners(s[run], start, max(stop[run].max(), start))
                if sums is not None:
                    first[run], rest[run], summed[run] = start, sums, True
        z = -s * self.edges[first]
        head_change = z * polynomial.polyval(z, self._heads[1:, first], tensor=False)

        counts = np.maximum(stop - first, 0) * ~summed
        for chunk in np.array_split(np.arange(len(s)), 1 + counts.sum() // _CHUNK_PAIRS):
            point = np.repeat(chunk, counts[chunk])
            panel = first[point] + np.arange(len(point)) - point.searchsorted(point)
            largest_at = self.edges[panel + (s.real[point] < 0)]
            matters = self._log_sizes[panel] - s.real[point] * largest_at > -depth[point]
            np.add.at(rest, point[matters], self._on_panels(s[point[matters]], panel[matters]))
        transform = self._heads[0, first] + head_change + rest
        return transform, self._area_beyond[first] - rest - head_change

    def split(self, x: float) -> tuple[Self, Self, float]:
        """Write g as one function up to x, plus a factor times one that begins there, near 1."""
        j = self.edges.searchsorted(x) - 1
        share = (x - self.edges[j]) / self.halves[j] / 2
        left, right = (
            legendre.legval(y, self.coefficients[j]) @ _TO_COEFFICIENTS
            for y in (share * (1 + _NODES) - 1, 1 - (1 - share) * (1 - _NODES))
        )
        before = np.append(self.edges[: j + 1], x), np.vstack([self.coefficients[:j], left])
        factor = max(abs(right[0]), 1e-300)
        rest = np.vstack([0 * right, right, self.coefficients[j + 1 :]]) / factor
        return type(self)(*before), type(self)(np.r_[0, x, self.edges[j + 1 :]], rest), factor

    def _by_corners(self, s: NDArray[Any], start: int, stop: int) -> NDArray[Any] | None:
        """Integrate straight panels by parts, unless that would cancel.

        Only jumps and bends remain. At evenly spaced s, their sums are a matrix product.
        """
        x, part = self.edges[start : stop + 1], slice(start, stop)
        halves, (left, right) = self.halves[part], self._at_ends
        with np.errstate(over="ignore"):
            opening, closing = np.exp(self._log_sizes[part] - s[0].real * np.array([x[:-1], x[1:]]))
        corners = np.zeros((len(left), len(x)))
        powers = halves ** np.arange(1, len(left) + 1)[:, None]
        corners[:, :-1] = left[:, part] * opening / powers
        corners[:, 1:] -= right[:, part] * closing / powers
        largest = (np.maximum(opening, closing) / halves).max(initial=0)
        if not np.abs(corners[1:]).sum() <= 100 * np.abs(s).min() * largest < np.inf:
            return None
        width = math.isqrt(len(s) - 1) + 1
        step = (s[-1] - s[0]).imag / max(len(s) - 1, 1)
        within = np.vander(np.exp(-1j * step * x), width, increasing=True)
        blocks = np.vander(np.exp(-1j * step * width * x), width, increasing=True).T
        corners = corners * np.exp(-1j * s[0].imag * x)
        sums = [((blocks * row) @ within).ravel()[: len(s)] for row in corners]
        return polynomial.polyval(1 / s, sums, tensor=False) / s

    def _on_panels(self, s: NDArray[Any], panel: NDArray[np.intp]) -> NDArray[Any]:
        z, values = s * self.halves[panel], np.empty_like(s)
        at_start = self._log_sizes[panel] - s * self.edges[panel]
        if len(self._at_ends[0]) == 1:  # a step function needs no series
            return np.exp(at_start) * self._at_ends[0][0, panel] * -expm1(-2 * z) / z
        near = np.abs(z) <= _SERIES_RADIUS
        series = polynomial.polyval(-z[near], self._series[:, panel[near]], tensor=False)
        values[near] = np.exp(at_start[near] - z[near]) * series
        z, at_start = z[~near], at_start[~near]
        left, right = (
            polynomial.polyval(1 / z, table[:, panel[~near]], tensor=False)
            for table in self._at_ends
        )
        values[~near] = (np.exp(at_start) * left - np.exp(at_start - 2 * z) * right) / z
        return values


def _is_vertical_ladder(s: NDArray[Any]) -> bool:
    """Tell whether many points are evenly spaced up a vertical line, as an inversion's are."""
    if len(s) < 100 or np.ptp(s.real) > 0:
        return False
    return bool(np.abs(s - np.linspace(s[0], s[-1], len(s))).max() < 2e-15 * abs(s[-1].imag))
