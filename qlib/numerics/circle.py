"""The coefficients of a real power series, from its values on a circle just inside its first pole.

A point is given by its logarithm w, so that one very near 1 keeps its digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.special import spherical_jn

from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

Complexes = NDArray[Any]

FARTHEST = 30.0
_ORDER = 24
_GROWTH = 2.5
_MOST_PANELS = 160
_ENTRIES_AT_ONCE = 2**20
_DEGREES = np.arange(_ORDER)
_NODES, _ = gauss_panels([-1, 1], _ORDER)
_TO_LEGENDRE = np.linalg.inv(legvander(_NODES, _ORDER - 1))
_FINE_NODES, _FINE_WEIGHTS = gauss_panels([-1, 1], 2 * _ORDER)
_FINE_MEANS = _FINE_WEIGHTS[:, None] * legvander(_FINE_NODES, _ORDER - 1) / 2
_ROUNDING = 4 * np.finfo(float).eps


def graded(nearest: float) -> Floats:
    """Return angles from 0 to π, which crowd towards a pole that is this near to the angle 0."""
    nearest = min(nearest, 0.3)
    steps = nearest * _GROWTH ** np.arange(np.log(np.pi / nearest) / np.log(_GROWTH) - 0.3)
    return np.concatenate([[0], steps, [np.pi]])


def first_pole(converges: Callable[[Floats], NDArray[np.bool_]], precision: float) -> float:
    """Return the logarithm of a series' radius of convergence, from below, up to FARTHEST.

    `converges` tells, for real points, which lie between 1 and that radius. It may be wrong very
    near 1.
    """
    low, high = 1e-18, FARTHEST
    while high > low * (1 + precision):
        trials = np.geomspace(low, high, 34)
        last = np.append(0, np.flatnonzero(converges(trials[1:-1])) + 1)[-1]
        low, high = trials[last : last + 2]
    return low


class Circle:
    """A series F, held as a polynomial in the angle on each of some panels of a half circle.

    Parameters
    ----------
    series : callable
        It takes points w, and returns a row of values of F(exp(w)) for each.
    pole, nearness : float
        The logarithm of the first pole, and the share of it by which the real part of w falls
        short. F may have poles at 1 and within, too.
    watched : slice
        Panels are halved until these columns are resolved, or show nothing more but rounding.
    """

    def __init__(
        self,
        series: Callable[[Complexes], Complexes],
        pole: float,
        nearness: float,
        watched: slice = slice(None),
    ) -> None:
        self.log_radius = log_radius = pole * (1 - nearness)
        edges = graded(pole * min(nearness, 1 - nearness))
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        kept: list[tuple[Complexes, ...]] = []
        size = None
        while len(middles):
            points = log_radius + 1j * (middles[:, None] + halves[:, None] * _NODES)
            values = np.array(series(points.ravel())).reshape(*points.shape, -1)
            terms = abs(_TO_LEGENDRE @ values[..., watched])
            size = halves @ terms.max(axis=1) if size is None else size
            last, earlier = terms[:, -4:].max(axis=1), terms[:, -12:-8].max(axis=1)
            noise = (last > earlier / 10) & (last < 1e-11 / nearness * terms.max(axis=1))
            split = ((halves[:, None] * last > 1e-14 * size + 1e-290) & ~noise).any(axis=1)
            if sum([len(part[0]) for part in kept]) + len(split) + split.sum() > _MOST_PANELS:
                split[:] = False
            kept.append((middles[~split], halves[~split], points[~split], values[~split]))
            middles = np.add.outer([0, 0], middles[split]) + np.outer([-0.5, 0.5], halves[split])
            middles, halves = middles.ravel(), np.tile(halves[split] / 2, 2)
        self.middles, self.halves, self.points, self.values = map(
            np.concatenate, zip(*kept, strict=True)
        )

    def coefficients(self, powers: Floats, values: Complexes) -> tuple[Floats, Floats]:
        """Return coefficients of the series that has these `values`, times radius**power.

        There is a row for each power, and the second result is the error of every row. Each
        polynomial is integrated exactly (Filon's rule), so a high power costs no more than a low.
        """
        terms = _TO_LEGENDRE @ values * (2 / np.pi * self.halves[:, None, None])
        flat = terms.reshape(-1, terms.shape[-1])
        rows = []
        for part in np.array_split(powers, 1 + len(powers) * len(flat) // _ENTRIES_AT_ONCE):
            turns = part[:, None] * self.halves
            slow = turns <= _ORDER
            means = np.empty((*turns.shape, _ORDER), complex)
            means[slow] = np.exp(-1j * turns[slow, None] * _FINE_NODES) @ _FINE_MEANS
            means[~slow] = spherical_jn(_DEGREES, turns[~slow, None]) * (-1j) ** _DEGREES
            means *= np.exp(-1j * part[:, None, None] * self.middles[:, None])
            rows.append((means.reshape(len(part), -1) @ flat).real)
        return np.concatenate(rows), _roughness(terms).sum(axis=0)

    def integrate(
        self, kernel: Callable[[Complexes], Complexes], edges: Floats
    ) -> tuple[complex, float]:
        """Return the mean over the circle of the first column times `kernel`, and its error.

        The panels are cut again at the angles `edges`, which must resolve the kernel.
        """
        order = np.argsort(self.middles)
        starts = (self.middles - self.halves)[order].clip(0)
        angles, weights = gauss_panels(np.union1d([*starts, np.pi], edges.clip(0, np.pi)), _ORDER)
        panel = order[np.maximum(np.searchsorted(starts, angles) - 1, 0)]
        basis = legvander((angles - self.middles[panel]) / self.halves[panel], _ORDER - 1)
        terms = (self.values[..., 0] @ _TO_LEGENDRE.T)[panel]
        values = (terms * basis).sum(axis=1)
        upper, lower = (kernel(self.log_radius + sign * angles) / (2 * np.pi) for sign in (1j, -1j))
        error = (abs(upper) + abs(lower)) * _roughness(terms)
        return weights @ (upper * values + lower * values.conj()), float(weights @ error)


def _roughness(terms: Complexes) -> Floats:
    """Estimate the error in the mean of each polynomial, whose terms lie along axis 1."""
    return abs(terms[:, -2:]).max(axis=1) / 4 + _ROUNDING * abs(terms[:, 0])
