"""The Laplace-Stieltjes transform of a general law, and of a sum of independent ones."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import special

from qlib.errors import ModelError, warn_accuracy
from qlib.frozen import brief
from qlib.laws.deterministic import Deterministic
from qlib.laws.general import GeneralLaw, is_discrete, lacks, standard_form, tail_index, true_moment
from qlib.laws.grid import Grid
from qlib.laws.panels import TailPanels
from qlib.numerics.piecewise_laplace import PiecewiseLaplace, fit_panels
from qlib.validation import Floats

MAX_ATOMS = 20_000
_MAX_PAIRS = 10_000_000
_NEGLIGIBLE = 1e-250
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


class GeneralTransform:
    """A law with a finite mean, written as ``delay + scale * X`` where X starts at 0.

    If X is a gamma time, `shape` is its shape; for a constant it is 0. For any other law it is
    None, and a table of polynomials gives the transform to about 1e-14, for real or complex s.
    """

    def __init__(self, law: GeneralLaw) -> None:
        self.law = law
        self.mean = self._moment(1)
        self.delay, self.scale = float(law.support()[0]), 1.0
        self.shape: float | None = None
        self.is_atomic = isinstance(law, Deterministic) or is_discrete(law)
        self._moments = [1.0, self.mean]
        if isinstance(law, Deterministic) or self.mean <= self.delay:
            self.shape = 0.0
            return
        self._standard, _, self.scale = standard_form(law)
        if law.dist.name in ("expon", "gamma", "erlang"):
            self.shape = float(self._standard.mean())

    def moments(self, n: int) -> Floats:
        """Return the moments of orders 0 to n."""
        for order in range(len(self._moments), n + 1):
            self._moments.append(self._moment(order))
        return np.array(self._moments[: n + 1])

    def _moment(self, n: int) -> float:
        if lacks(self.law, "_munp") and (n > 3 or lacks(self.law, "_stats")):
            # Without a formula scipy integrates or sums, and can miss most of a long tail.
            return self._grid.moment(n, self._grid.nodes.masses)
        return true_moment(self.law, n)

    @cached_property
    def _grid(self) -> Grid:
        return Grid("increments", self.law)

    @cached_property
    def chance_of_zero(self) -> float:
        """The probability that the time is exactly zero."""
        return self.onset()[1] if self.is_atomic and self.delay == 0 else 0.0

    def onset(self) -> tuple[float, float]:
        """Return p and c such that, less its delay, the law's transform falls like c s**-p."""
        if self.shape is not None:
            with np.errstate(over="ignore"):
                return self.shape, float(np.float64(self.scale) ** -self.shape)
        if self.is_atomic:
            return 0.0, float(self.law.pmf(self.delay))
        with np.errstate(divide="ignore"):
            density = float(self.law.pdf(self.delay))
        # Only which side of 1 the power lies on is known, unless the density is finite.
        return (2.0 if density == 0 else 0.5 if density == math.inf else 1.0), density

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The values of a discrete law, less its delay, and their probabilities.

        A power tail has too many to list, so beyond `MAX_ATOMS` quadrature nodes stand for them.
        """
        if self.shape == 0:
            return np.zeros(1), np.ones(1)
        law, start = self._standard, self._standard.support()[0]
        if hasattr(law.dist, "xk"):
            return law.dist.xk[law.dist.pk > 0] - float(start), law.dist.pk[law.dist.pk > 0]
        lowest = max(start, math.floor(self.mean - self.delay + start) - MAX_ATOMS // 2)
        values = lowest + np.arange(MAX_ATOMS, dtype=float)
        masses = law.pmf(values)
        if lowest == start and self._is_heavy:
            far, lumps = _lump_tail(law, start + MAX_ATOMS - 0.5)
            values, masses = np.append(values, far), np.append(masses, lumps)
        omitted = 1 - math.fsum(masses)
        problem = f"{brief(self.law)} has probability {omitted:.1e} outside {MAX_ATOMS} values"
        if omitted > 1e-6:
            raise ModelError(f"a discrete law must have fewer likely values: {problem}")
        if omitted > 1e-10:
            warn_accuracy(problem)
        return values[masses > _NEGLIGIBLE] - start, masses[masses > _NEGLIGIBLE]

    @cached_property
    def _is_heavy(self) -> bool:
        return tail_index(self.law) < math.inf

    def lumps(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the probability and spacing of the stand-in atoms near x, or 0 and 1 if none."""
        if not (self.is_atomic and self._is_heavy):
            return np.zeros(len(x)), np.ones(len(x))
        values, masses = self.atoms
        near = np.clip(values.searchsorted(x), 1, len(values) - 1)
        return masses[near] * (x >= MAX_ATOMS - 0.5), np.maximum(values[near] - values[near - 1], 1)

    @cached_property
    def table(self) -> "_Table":
        """The law's tails as a piecewise polynomial."""
        unit = (self.mean - self.delay) / self.scale
        if self.is_atomic:
            table = _Table(unit, *_steps(*self.atoms, unit), heavy=self._is_heavy)
            table.noise += table.missing
            return table
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # scipy's own, from far out in a tail
            table = _Table(unit, *_polynomials(self._standard, unit), heavy=self._is_heavy)
        if not table.noise < 1e-10:
            warn_accuracy(f"the cdf of {brief(self.law)} is too rough for an accurate transform")
        return table

    def expand(self, s: NDArray[Any]) -> Expansion:
        """Return the expansion of the law less its delay, at a vector of non-zero s."""
        if self.shape is None:
            return self.table.expand(s * self.scale)
        return _expand_gamma(self.shape, s * self.scale)


def _lump_tail(law: GeneralLaw, start: float) -> tuple[Floats, Floats]:
    """Return atoms that stand for a lattice beyond `start`: close at first, then sparse."""
    tail = TailPanels(law, start)
    close = tail.left[0] + np.arange(0, 8, 0.02)
    edges = np.append(close, tail.right[(tail.right > close[-1]) & (tail.right < 70)])
    nodes = tail.nodes(edges[:-1], edges[1:])
    return nodes.values, nodes.masses


def _expand_gamma(shape: float, s: NDArray[Any]) -> Expansion:
    logarithm = special.log1p(s)
    value, complement, remainder = expand_exponential(shape * logarithm)
    excess = np.where(np.abs(s) < 1, expand_exponential(-logarithm).remainder, s - logarithm)
    return Expansion(value, complement, remainder + shape * excess)


class _Table:
    """A law as its median, corrected by g = -cdf below the median and g = sf above it.

    So each tail keeps its own relative accuracy. Times are in units of the mean.
    """

    def __init__(
        self, unit: float, median: float, g: PiecewiseLaplace, noise: float, heavy: bool
    ) -> None:
        self.unit, self.median, self.g = unit, median, g
        # Part of a heavy tail's mean can lie beyond the end of any table.
        cut_short = heavy and g.areas[g.edges[1:] > g.edges[-1] / 4].sum() > 1e-18
        self.missing = max(1 - median - g.areas.sum(), 0) if cut_short else 0.0
        self.noise = noise + 1e-15 * cut_short

    def expand(self, s: NDArray[Any]) -> Expansion:
        s = s * self.unit
        transform, shortfall = self.g(s)
        value, complement, remainder = expand_exponential(s * self.median)
        return Expansion(
            value - s * transform,
            complement + s * transform,
            remainder + s * (shortfall + self.missing),
        )


def _steps(values: Floats, masses: Floats, unit: float) -> tuple[float, PiecewiseLaplace, float]:
    if values[0] > 0:
        values, masses = np.append(0, values), np.append(0, masses)
    cdf, sf = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
    steps = np.where(cdf < 0.5, -cdf, sf)
    return values[(cdf < 0.5).sum()] / unit, PiecewiseLaplace(values / unit, steps[:, None]), 0.0


def _polynomials(law: GeneralLaw, unit: float) -> tuple[float, PiecewiseLaplace, float]:
    low, high = law.support()
    median = max((law.median() - low) / unit, 1e-30)
    edges, end = [median], min((high - low) / unit, 1e30)
    while edges[-1] < end and law.sf(low + unit * edges[-1]) > _NEGLIGIBLE:
        edges.append(min(2 * edges[-1], end))
    # A histogram's kinks are known, which saves searching for them.
    cuts = np.union1d([0, *edges], (np.asarray(getattr(law.dist, "_hbins", [])) - low) / unit)
    below = fit_panels(lambda x: -law.cdf(low + unit * x), cuts[cuts <= median])
    above = fit_panels(lambda x: np.fmax(law.sf(low + unit * x), 0), cuts[cuts >= median])
    above[1][above[1][:, 0] < _NEGLIGIBLE] = 0
    g = PiecewiseLaplace(np.append(below[0][:-1], above[0]), np.vstack([below[1], above[1]]))
    # Where an unbounded tail is lost in rounding, nothing smaller than that can be trusted.
    lost = above[2] > 1e-9 * above[1][:, 0]
    noise = above[2][lost].max(initial=0) if high == math.inf else 0.0
    return median, g, noise


class SumTransform:
    """A sum of independent general laws, as a `delay` plus a time that starts at 0."""

    def __init__(self, terms: Iterable[GeneralTransform]) -> None:
        self.terms = list(terms)
        self.mean = math.fsum(term.mean for term in self.terms)
        self.delay = math.fsum(term.delay for term in self.terms)
        self.is_atomic = all(term.is_atomic for term in self.terms)
        self._tabled = Counter(term for term in self.terms if term.shape is None)
        self._gamma_shapes: dict[float, float] = {}
        for term in self.terms:
            if term.shape:
                self._gamma_shapes[term.scale] = self._gamma_shapes.get(term.scale, 0) + term.shape

    @property
    def noise(self) -> float:
        """The probability below which some term's tail is unreliable."""
        return sum(term.table.noise for term in self._tabled)

    def cost(self, t: float) -> float:
        """Return the work, in polynomial panels, of a value of the transform for times up to t."""
        total = float(len(self._gamma_shapes))
        for term in self._tabled:
            panels = term.table.g.edges.searchsorted(5 * t / term.scale / term.table.unit)
            total += float(panels) / (20 if term.table.g.is_straight else 1)
        return total

    def moments(self, n: int) -> Floats:
        """Return the moments of orders 0 to n, which are inf where they do not exist."""
        factorials = special.factorial(np.arange(n + 1))
        total = np.eye(n + 1)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            for term in self.terms:
                total = np.convolve(total, term.moments(n) / factorials)[: n + 1]
            return np.where(np.isnan(total), np.inf, total * factorials)

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The values of a sum of discrete laws, its delay included, and their probabilities."""
        values, masses = np.zeros(1), np.ones(1)
        for more_values, more_masses in (term.atoms for term in self.terms if term.shape is None):
            if (pairs := len(values) * len(more_values)) > _MAX_PAIRS:
                raise ModelError(
                    f"discrete laws must have at most {_MAX_PAIRS} pairs to add; got {pairs}"
                )
            sums, products = np.add.outer(values, more_values), np.outer(masses, more_masses)
            order = np.argsort(sums, axis=None)
            sums, products = sums.flat[order], products.flat[order]
            distinct = np.flatnonzero(np.diff(sums, prepend=-1) > 1e-14 * sums)
            values, masses = sums[distinct], np.add.reduceat(products, distinct)
            values, masses = values[masses > _NEGLIGIBLE], masses[masses > _NEGLIGIBLE]
        return self.delay + values, masses

    def expand(self, s: NDArray[Any], *, delayed: bool = True) -> Expansion:
        """Return the expansion at a vector of non-zero s, with or without the delay."""
        total = expand_exponential(s * self.delay * delayed)
        for scale, shape in self._gamma_shapes.items():
            total = total.plus(_expand_gamma(shape, s * scale))
        for term, copies in self._tabled.items():
            total = reduce(Expansion.plus, [term.expand(s)] * copies, total)
        return total
