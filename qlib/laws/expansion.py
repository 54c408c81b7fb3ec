"""Transforms with their first terms removed: in closed form, or from a table of a law's tails."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import special

from qlib.laws.base import Function
from qlib.numerics.piecewise_laplace import PiecewiseLaplace, fit_panels
from qlib.validation import Floats

NEGLIGIBLE = 1e-250
_REMAINDER_SERIES = 1 / special.factorial(np.arange(2, 17))


class Expansion(NamedTuple):
    """A transform with its first terms removed. Subtracting them afterwards would cancel."""

    value: NDArray[Any]  # E exp(-sX)
    complement: NDArray[Any]  # 1 - value
    remainder: NDArray[Any]  # value - 1 + s E X

    def plus(self, other: "Expansion") -> "Expansion":
        """Return the expansion for the sum of two independent times."""
        return Expansion(
            self.value * other.value,
            self.complement + self.value * other.complement,
            self.remainder + other.remainder + self.complement * other.complement,
        )


def expand_exponential(x: NDArray[Any]) -> Expansion:
    """Return the expansion of exp(-x), which is that of a constant time."""
    complement = -special.expm1(-x)
    remainder, small = x - complement, np.abs(x) < 0.5
    remainder[small] = x[small] ** 2 * polynomial.polyval(-x[small], _REMAINDER_SERIES)
    return Expansion(np.exp(-x), complement, remainder)


def expand_gamma(shape: float, s: NDArray[Any]) -> Expansion:
    """Return the expansion for a gamma time of scale 1."""
    logarithm = special.log1p(s)
    value, complement, remainder = expand_exponential(shape * logarithm)
    excess = np.where(np.abs(s) < 1, expand_exponential(-logarithm).remainder, s - logarithm)
    return Expansion(value, complement, remainder + shape * excess)


class Excess(NamedTuple):
    """The part of a survival function that lies beyond some time."""

    area: float
    g: PiecewiseLaplace
    height: float
    unit: float
    delay: float

    def transform(self, s: NDArray[Any]) -> NDArray[Any]:
        """Return its Laplace transform."""
        return self.height * self.unit * self.g(s * self.unit)[0] * np.exp(-s * self.delay)


class Table:
    """A law as its median, corrected by g = -cdf below the median and g = sf above it.

    So each tail keeps its own relative accuracy. Times are in units of the mean, `unit`.
    No probability below `noise` can be trusted.
    """

    def __init__(
        self, unit: float, median: float, g: PiecewiseLaplace, noise: float, heavy: bool
    ) -> None:
        self.unit, self.median, self.g = unit, median, g
        # Part of a heavy tail's mean can lie beyond the end of any table.
        cut_short = heavy and g.areas[g.edges[1:] > g.edges[-1] / 4].sum() > 1e-18
        self.missing = max(1 - median - g.areas.sum(), 0) if cut_short else 0.0
        self.noise = noise + 1e-15 * cut_short

    @classmethod
    def of_atoms(cls, values: Floats, masses: Floats) -> "Table":
        """Tabulate a discrete law."""
        if values[0] > 0:
            values, masses = np.append(0, values), np.append(0, masses)
        cdf, sf = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
        steps, unit = np.where(cdf < 0.5, -cdf, sf), float(values @ masses)
        g = PiecewiseLaplace(values / unit, steps[:, None])
        return cls(unit, values[(cdf < 0.5).sum()] / unit, g, 0.0, heavy=False)

    @classmethod
    def of_tails(
        cls,
        tails: tuple[Function, Function],
        mean: float,
        cuts: Floats,
        heavy: bool,
        precision: float = 2e-14,
    ) -> "Table":
        """Tabulate a law from its cdf and sf, whose values have the relative error `precision`.

        `cuts` holds its median, its greatest value (or inf), and then any known bends.
        """
        cdf, sf = tails
        median, end = max(cuts[0] / mean, 1e-30), min(cuts[1] / mean, 1e30)
        edges = [median]
        while edges[-1] < end and sf(mean * np.array(edges[-1:]))[0] > NEGLIGIBLE:
            edges.append(min(2 * edges[-1], end))
        ends = np.union1d([0, *edges], cuts[2:] / mean)
        below = fit_panels(lambda x: -cdf(mean * x), ends[ends <= median], precision)
        above = fit_panels(lambda x: np.fmax(sf(mean * x), 0), ends[ends >= median], precision)
        above[1][above[1][:, 0] < NEGLIGIBLE] = 0
        g = PiecewiseLaplace(np.append(below[0][:-1], above[0]), np.vstack([below[1], above[1]]))
        # Where an unbounded tail is lost in rounding, nothing smaller than that can be trusted.
        lost = (above[2] > max(1e-9, 100 * precision) * above[1][:, 0]) & (cuts[1] == np.inf)
        return cls(mean, median, g, above[2][lost].max(initial=0), heavy)

    def expand(self, s: NDArray[Any]) -> Expansion:
        """Return the expansion at a vector of non-zero s."""
        s = s * self.unit
        transform, shortfall = self.g(s)
        value, complement, remainder = expand_exponential(s * self.median)
        return Expansion(
            value - s * transform,
            complement + s * transform,
            remainder + s * (shortfall + self.missing),
        )
