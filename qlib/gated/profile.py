"""A general law as piecewise polynomials, for integrals of functions that have kinks."""

import math

import numpy as np

from qlib.laws.general import breaks, mixed_atoms
from qlib.laws.grid import Grid
from qlib.numerics.piecewise import Function, Piecewise, fit
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_POINTS, _WEIGHTS = gauss_panels([0, 1], 14)
_NEGLIGIBLE = 1e-285


class Profile:
    """The atoms of a law, and the density of the rest, which lies between `start` and `end`.

    The density is the slope of polynomials that interpolate the tails. So each panel has its
    right probability, even at a pole. The far tail of an endless lattice counts as smooth.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.is_discrete = grid, len(grid.atoms.values) > 0
        self.places, self.masses = grid.atoms[:2] if self.is_discrete else mixed_atoms(grid.law)
        self.start, self.end = map(float, grid.law.support())
        if self.is_discrete:
            self.start = self.end = self.places[-1] + 0.5 * bool(grid.tail)
        if grid.tail:
            self.end = float(grid.tail.values(grid.tail.right[-1:])[0])
        self.density: Piecewise | None = None
        if self.start < self.end:
            halfway = np.count_nonzero(grid.nodes.above[:-1] > 0.5)
            self._middle = max(grid.nodes.values[halfway], self.start)
            self.density = self.fit(self._signed_tail).derivative()

    def sf(self, x: Floats) -> Floats:
        """Return P(X > x), with the far tail of a lattice smoothed."""
        above = self.grid.levels(x.ravel())[1].reshape(x.shape)
        if self.is_discrete and self.grid.tail:
            above[x > self.start] = self.grid.tail.sf(x[x > self.start])
        return above

    def fit(self, function: Function) -> Piecewise:
        """Interpolate a monotone function of the law's tails, with relative accuracy."""

        def before_atoms(x: Floats) -> Floats:
            jumps = np.isin(x[:, -1], self.places)  # each belongs to the next panel
            x[jumps, -1] = np.nextafter(x[jumps, -1], 0)
            return function(x)

        nodes = self.grid.nodes
        typical = nodes.values[nodes.above > 1e-6].max(initial=0) or self.end
        least = max(1e-13 * self.start, min(1e-30 * typical, nodes.values[0]), 1e-280)
        steps = self.start + np.exp(np.arange(math.log(least), math.log(self.end), 0.5))
        edges = np.concatenate([[0, self._middle, self.end], steps, breaks(self.grid.law)[0]])
        return fit(
            before_atoms, np.unique(np.clip(edges, self.start, self.end)), _judge, 1e-16 * typical
        )

    def rule(self, end: float, cuts: Floats) -> tuple[Floats, Floats]:
        """Return distances back from `end`, and their probabilities, for the law up to `end`.

        The rule suits a function that is smooth between the distances `cuts`.
        """
        reached = self.places.searchsorted(end, side="right")
        distances, masses = end - self.places[:reached], self.masses[:reached]
        if not self.density or end <= self.start:
            return distances, masses
        edges = self.density.edges
        edges = np.concatenate([edges[edges < end], end - cuts[cuts < end], [end]])
        edges = np.unique(np.clip(edges, self.start, self.end))
        left, widths = edges[:-1], np.diff(edges)
        panel = self.density.panel(left)
        # Offsets keep their digits in a narrow panel, where positions would not.
        offsets = np.outer(widths, _POINTS)
        heights = self.density.within(
            panel[:, None], (left - self.density.edges[panel])[:, None] + offsets
        )
        return (
            np.append(distances, (end - left)[:, None] - offsets),
            np.append(masses, np.outer(widths, _WEIGHTS) * heights),
        )

    def _signed_tail(self, x: Floats) -> Floats:
        """The cdf, less 1 from the median on, where it would lose the upper tail's digits."""
        if self.is_discrete:
            return -self.sf(x)
        below, above = np.reshape(self.grid.levels(x.ravel()), (2, *x.shape))
        return np.where(x[:, :1] < self._middle, below, -above)


def _judge(x: Floats, values: Floats, errors: Floats) -> tuple[np.ndarray, np.ndarray]:
    least, most = abs(values).min(axis=1), abs(values).max(axis=1)
    rounding = 5e-16 * (most - least) * (x[:, -1] / np.maximum(x[:, -1] - x[:, 0], 1e-300))
    steep = (most > 30 * least) & (most > _NEGLIGIBLE)
    rough = steep | (errors > 5e-13 * most + rounding + _NEGLIGIBLE)
    return rough, ~steep & (errors < 1e-8 * most + 1e-15)
