"""The Laplace-Stieltjes transform of a general law, and of a sum of independent ones."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qlib.errors import warn_accuracy
from qlib.frozen import brief
from qlib.laws.atoms import ZERO, Atoms
from qlib.laws.deterministic import Deterministic
from qlib.laws.expansion import (
    NEGLIGIBLE,
    Excess,
    Expansion,
    Table,
    expand_exponential,
    expand_gamma,
)
from qlib.laws.general import (
    breaks,
    general_law,
    is_discrete,
    lacks,
    mixed_atoms,
    quietly,
    standard_form,
    tail_index,
    true_moment,
)
from qlib.laws.grid import Grid
from qlib.laws.panels import TailPanels
from qlib.laws.tabulated import Tabulated
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

LISTED_ATOMS = (20_000, 2**17, 2**20)  # how much of an endless lattice is listed, as need grows
_EXPONENTS = np.append(2.0 ** np.arange(-50, 2), np.arange(0, 750, 4))


class GeneralTransform:
    """A law with a finite mean, written as ``delay + scale * X`` where X starts at 0.

    If X is a gamma time, `shape` is its shape; for a constant it is 0. For any other law it is
    None, and a table of polynomials gives the transform to about 1e-14, for real or complex s.
    `name` is the parameter that holds the law, for messages.
    """

    name = "increments"

    def __init__(self, law: object, name: str = "law") -> None:
        self.law, self.name = general_law(name, law, mixed=True), name
        self.mean = self._moment(1)
        self.delay, self.scale = float(self.law.support()[0]), 1.0
        self.shape: float | None = None
        self.is_atomic = isinstance(self.law, Deterministic) or is_discrete(self.law)
        self._moments = [1.0, self.mean]
        if isinstance(self.law, Deterministic) or self.mean <= self.delay:
            self.shape, self.is_atomic = 0.0, True
            return
        self._standard, _, self.scale = standard_form(self.law)
        if self.law.dist.name in ("expon", "gamma", "erlang"):
            self.shape = float(self._standard.mean())

    def moments(self, n: int) -> Floats:
        """Return the moments of orders 0 to n."""
        for order in range(len(self._moments), n + 1):
            self._moments.append(self._moment(order))
        return np.array(self._moments[: n + 1])

    def _moment(self, n: int) -> float:
        if lacks(self.law, "_munp") and (n > 3 or lacks(self.law, "_stats")):
            # Without a formula scipy integrates or sums, and can miss most of a long tail.
            if self.grid.panels:
                return self.grid.moment(n, self.grid.nodes.masses)
            with np.errstate(over="ignore"):
                return float(self.grid.atoms.masses @ self.grid.atoms.values**n)
        return true_moment(self.law, n)

    @cached_property
    def grid(self) -> Grid:
        """A quadrature rule for the law."""
        return Grid(self.name, self.law)

    @cached_property
    def onset(self) -> tuple[float, float]:
        """The p and c such that, less its delay, the law's transform falls like c s**-p."""
        with quietly():
            if self.shape is not None:
                return self.shape, float(np.float64(self.scale) ** -self.shape)
            values, masses = self.listed()[:2]
            if self.is_atomic or 0 in values:
                return 0.0, float(masses[values == 0].sum())
            if 0 < (density := float(self.law.pdf(self.delay))) < math.inf:
                return 1.0, density
            # The density's formula may fail at the end itself, so read the power from the cdf.
            low = self._standard.support()[0]
            step = 2.0**-36 * low if low else 2.0**-100 * self._standard.median()
            near, further = self._standard.cdf(low + step * np.array([1, 2]))
            power = float(np.log2(further / near)) if near > 0 else 2.0
            return power, float(near * special.gamma(power + 1) / (step * self.scale) ** power)

    def listed(self, count: int = LISTED_ATOMS[0]) -> Atoms:
        """Return the atoms, less the delay. Of an endless lattice, `count` likely ones."""
        if self.shape == 0:
            return ZERO
        values, masses = self.grid.atoms[:2] if self.is_atomic else mixed_atoms(self.law)
        if not self.is_endless:
            steps = values[masses > NEGLIGIBLE] - self.delay
            is_whole = self.is_atomic and not hasattr(self.law.dist, "xk")
            return Atoms(steps.round() if is_whole else steps, masses[masses > NEGLIGIBLE])
        if count not in self._lists:
            low = self._standard.support()[0]
            steps = round(values[(masses > 1e-30).argmax()] - self.delay) + np.arange(count + 0.0)
            with quietly():
                masses = self._standard.pmf(low + steps)
            tail = self._far_lattice
            start = np.clip(math.log(steps[-1] + 0.5), tail.left, tail.right)
            far = tail.nodes(start, tail.right)
            # Part of a power tail's mean may lie beyond every node.
            rest = self.mean - self.delay - steps @ masses
            moment = rest if rest > 1e-6 * self.mean else (far.values - low) @ far.masses
            likely = masses > NEGLIGIBLE
            self._lists[count] = Atoms(steps[likely], masses[likely], far.masses.sum(), moment)
        return self._lists[count]

    @cached_property
    def is_endless(self) -> bool:
        """Whether the law is a lattice that is too long to list, and has no greatest value."""
        if not self.is_atomic or self.law.support()[1] < math.inf:
            return False
        values, masses = self.grid.atoms[:2]
        return values[-1] - values[(masses > 1e-30).argmax()] > 1.1 * LISTED_ATOMS[0]

    @cached_property
    def _lists(self) -> dict[int, Atoms]:
        return {}

    @cached_property
    def _far_lattice(self) -> TailPanels:
        values, masses = self.grid.atoms[:2]
        first = round(values[(masses > 1e-30).argmax()] - self.delay) + self._standard.support()[0]
        return TailPanels(self._standard, first + LISTED_ATOMS[0] - 0.5)

    @cached_property
    def tables(self) -> list[tuple[float, Table]]:
        """The law as a mixture: probabilities, each with the table of a piecewise polynomial."""
        heavy = tail_index(self.law) < math.inf
        if self.is_atomic:
            values, masses, far_mass, far_moment = self.listed()
            tables = [(1 - far_mass, Table.of_atoms(values, masses / masses.sum()))]
            if far_mass > NEGLIGIBLE:  # so far out, the steps of a lattice are as good as smooth
                low, start = self._standard.support()[0], values[-1] + 0.5

                def sf(x: Floats) -> Floats:
                    tail = self._far_lattice.sf(low + np.maximum(x.ravel(), start))
                    return tail.reshape(x.shape) / far_mass

                mean, cuts = far_moment / far_mass, np.array([start, math.inf])
                tables += [(far_mass, Table.of_tails((np.zeros_like, sf), mean, cuts, heavy, 1e-9))]
            return tables
        law, (low, high) = self._standard, self._standard.support()
        # Some kinks are known, which saves searching for them.
        cuts = np.r_[law.median(), high, getattr(law.dist, "_hbins", breaks(law)[0])] - low
        tails = (lambda x: law.cdf(low + x), lambda x: law.sf(low + x))
        mean = (self.mean - self.delay) / self.scale
        precision = 1e-12 if isinstance(law.dist, Tabulated) else 2e-14
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # scipy's own, from far out in a tail
            table = Table.of_tails(tails, mean, cuts, heavy, precision)
        if not table.noise < 1e-10:
            warn_accuracy(
                f"the cdf of {self.name}, {brief(self.law)}, is too rough for an accurate transform"
            )
        return [(1.0, table)]

    @cached_property
    def edges(self) -> Floats:
        """Times past the delay, between which a law with a density is smooth."""
        table = self.tables[0][1]
        return table.g.edges * (table.unit * self.scale)

    @cached_property
    def last_bend(self) -> float:
        """The last time at which the law is known to jump or bend."""
        if self.is_atomic or self.law.support()[1] < math.inf:
            return float(self.law.support()[1])
        return float(breaks(self.law)[0].max(initial=self.delay))

    def cdf(self, t: Floats) -> Floats:
        """Return the cdf at times past the delay. Adding the delay first would round them."""
        with quietly():
            return self._standard.cdf(self._standard.support()[0] + t / self.scale)

    def weighted(self, density: float, tail: float, t: Floats) -> Floats:
        """Return a weighted total of the density and the sf, at positive times past the delay."""
        law, x = self._standard, self._standard.support()[0] + t / self.scale
        with quietly():
            total = tail * law.sf(x) if tail else 0 * t
            return total + density * law.pdf(x) / self.scale if density else total

    def capped(self, t: float) -> "tuple[GeneralTransform, Excess] | None":
        """Return the law cut down to at most t past its delay, and what that takes off its tail.

        Only the transform and the mean of the result are of use. None if there is no long tail.
        """
        if self.shape is not None or self.is_atomic or self.law.support()[1] < math.inf:
            return None
        table = self.tables[0][1]
        unit = table.unit * self.scale
        if not table.median < t / unit < table.g.edges[-1]:
            return None
        near, far, height = table.g.split(t / unit)
        area = unit * (height * far.areas.sum() + table.missing)
        excess = Excess(area, far, height, unit, self.delay)
        capped = copy.copy(self)
        capped.mean -= excess.area
        capped.tables = [(1.0, Table(table.unit, table.median, near, 0.0, heavy=False))]
        return capped, excess

    def expand(self, s: NDArray[Any]) -> Expansion:
        """Return the expansion of the law less its delay, at a vector of non-zero s."""
        if self.shape is not None:
            return expand_gamma(self.shape, s * self.scale)
        parts = [share * np.array(table.expand(s * self.scale)) for share, table in self.tables]
        return Expansion(*np.sum(parts, axis=0))

    def value(self, s: NDArray[Any]) -> NDArray[Any]:
        """Return the transform, at non-zero s. Where s is real, a tiny value keeps its digits."""
        values = self.expand(s).value
        if self.shape is None:
            for k in np.flatnonzero((s.imag == 0) & (values.real < 1e-3)):
                values[k] = self._small_value(s[k].real)
        with np.errstate(over="ignore"):
            return values * np.exp(-s * self.delay)

    def _small_value(self, s: float) -> float:
        """Only the start of the law then matters, and it is summed with no subtraction."""
        with quietly():
            if self.is_atomic:
                return float(self.listed().masses @ np.exp(-s * self.listed().values))
            kinks = s * self.edges[s * self.edges < 750]
            y, weights = gauss_panels(np.union1d(kinks, _EXPONENTS))
            return float(weights * np.exp(-y) @ self.cdf(y / s))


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
        return sum(share * table.noise for term in self._tabled for share, table in term.tables)

    @property
    def first_density(self) -> float:
        """The density just after the delay."""
        powers, factors = zip(*(term.onset for term in self.terms), strict=True)
        if not any(powers):  # each term begins with an atom, and may have a density beside it
            mixed = (term for term in self.terms if not term.is_atomic)
            return math.prod(factors) * sum(t.law.pdf(t.delay) / t.onset[1] for t in mixed)
        if abs(sum(powers) - 1) > 1e-6:
            return 0.0 if sum(powers) > 1 else math.inf
        return math.prod(factors)

    def cost(self, t: float) -> float:
        """Return the work, in polynomial panels, of a value of the transform for times up to t."""
        total = float(len(self._gamma_shapes))
        for term in self._tabled:
            for _, table in term.tables:
                panels = table.g.edges.searchsorted(5 * t / term.scale / table.unit)
                total += 3 * math.sqrt(panels) if table.g.is_straight else float(panels)
        return total

    def moments(self, n: int) -> Floats:
        """Return the moments of orders 0 to n, which are inf where they do not exist."""
        if self.mean and 305 < n * abs(math.log10(self.mean)) < math.inf:
            warn_accuracy(f"moment {n} of a service is beyond floating point: use another unit")
        factorials = special.factorial(np.arange(n + 1))
        total = np.eye(n + 1)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            for term in self.terms:
                total = np.convolve(total, term.moments(n) / factorials)[: n + 1]
            return np.where(np.isnan(total), np.inf, total * factorials)

    def expand(self, s: NDArray[Any], *, delayed: bool = True) -> Expansion:
        """Return the expansion at a vector of non-zero s, with or without the delay."""
        total = expand_exponential(s * self.delay * delayed)
        for scale, shape in self._gamma_shapes.items():
            total = total.plus(expand_gamma(shape, s * scale))
        for term, copies in self._tabled.items():
            total = reduce(Expansion.plus, [term.expand(s)] * copies, total)
        return total

    def value(self, s: NDArray[Any]) -> NDArray[Any]:
        """Return the transform, as `GeneralTransform.value` does."""
        return np.prod([term.value(s) ** n for term, n in Counter(self.terms).items()], axis=0)
