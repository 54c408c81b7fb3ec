"""A quadrature rule for any general law: its atoms, its body and its tail."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from qlib.errors import ModelError, warn_accuracy
from qlib.frozen import brief
from qlib.laws.deterministic import Deterministic
from qlib.laws.general import GeneralLaw, breaks, is_discrete, quietly, standard_form
from qlib.laws.panels import Nodes, Panels, QuantilePanels, TailPanels
from qlib.laws.quantiles import with_fast_quantiles
from qlib.laws.tabulated import Piece
from qlib.numerics.piecewise import ORDER, halve, sums_from
from qlib.validation import Floats

MAX_ATOMS = 250_000
MAX_LATTICE_START = 10_000_000
_EXACT_ATOMS = 65_536  # further out, a sum over the integers is an integral to about nine digits
_COARSE = 1e-2

Ruler = Callable[[Floats], Floats]


def join(parts: list[Nodes]) -> Nodes:
    """Put several sets of nodes together."""
    return Nodes(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def wave_ruler(s: complex, far: float) -> Ruler:
    """Return a ruler that resolves exp(-s x), until it underflows or x reaches `far`."""
    end = min(far, 750 / s.real) if s.real else far
    return lambda x: abs(s) * np.minimum(x, end) / 12


class Grid:
    """Nodes, in rising order, that integrate smooth functions against a general law.

    Parameters
    ----------
    name : str
        The parameter that holds the law, for messages.
    law : law
        As `general_law` returns it.
    reach : float
        The top of a bounded law is resolved well enough for the largest of this many samples.
    depth : float
        The bottom is resolved down to the probability ``exp(-depth)``.

    Examples
    --------
    >>> from scipy import stats
    >>> nodes = Grid("service", stats.pareto(1.5)).nodes
    >>> print(f"{nodes.masses @ nodes.values:.12f}")
    3.000000000000
    """

    def __init__(self, name: str, law: GeneralLaw, reach: float = 1.0, depth: float = 40.0) -> None:
        self.law = law
        self.panels: list[Panels] = []
        self.tail: TailPanels | None = None
        values = masses = np.empty(0)
        if isinstance(law, Deterministic):
            values, masses = law.atoms()
        elif is_discrete(law):
            values, masses, start = _list_atoms(name, law)
            self.tail = TailPanels(law, start) if start else None
        elif law.support()[1] < math.inf:
            self.panels.append(QuantilePanels(law, -depth, 45 + math.log(reach), reach))
        else:
            odds, start = _tail_start(law)
            self.panels.append(QuantilePanels(law, -depth, odds, reach))
            self.tail = TailPanels(law, start)
        self.panels += [self.tail] if self.tail else []
        parts = [part.nodes(part.left, part.right) for part in self.panels]
        if self.tail and self.tail.remainder:
            # One node, at its mean, stands for all that lies beyond the range of floats.
            index, remainder = self.tail.index, np.array([self.tail.remainder])
            mean = self.tail.values(self.tail.right[-1:]) * (
                index / (index - 1) if index > 1 else 1
            )
            parts.append(Nodes(mean, remainder, np.zeros(1), remainder))
        rest = sum(part.masses.sum() for part in parts)
        self._below = np.append(0, np.cumsum(masses))
        self._above = sums_from(masses, rest)
        self.atoms = Nodes(values, masses, self._above[1:], masses)
        self.nodes = join([self.atoms, *parts])
        if not np.isfinite(self.nodes).all():
            raise ModelError(f"{name} must have quantiles that scipy can find; got {brief(law)}")
        if abs(self._above[0] - 1) > 1e-8:
            warn_accuracy(f"the probabilities of {name} add up to {self._above[0]:.12g}, not 1")

    def levels(self, x: Floats) -> tuple[Floats, Floats]:
        """Return P(X <= x) and P(X > x), each accurate where it is small."""
        far = np.zeros(len(x), dtype=bool)
        if self.tail:
            far = x > self.tail.values(self.tail.left[:1])
        if len(self.atoms.values):
            passed = np.searchsorted(self.atoms.values, x, side="right")
            below, above = self._below[passed], self._above[passed]
            if self.tail:
                x = np.floor(x - self.tail.loc) + self.tail.loc + 0.5
        else:
            below, above = np.empty((2, len(x)))
            with quietly():
                below[~far], above[~far] = self._fast.cdf(x[~far]), self._fast.sf(x[~far])
                # A tail that scipy computed as 1 - cdf has no digits finer than 1e-16.
                coarse = (above < _COARSE) & (1 - (1 - above) == above)
                if not self.tail and coarse.any() and (top := self._top):
                    coarse &= (top.low <= x) & (x < top.high)
                    above[coarse] = top.tail(x[coarse], upper=True)
            ended = x >= self.law.support()[1]  # rounding in loc and scale can leave a remnant
            below[ended], above[ended] = 1, 0
        if self.tail and far.any():
            above[far] = self.tail.sf(x[far])
            below[far] = 1 - above[far]
        return below, above

    @cached_property
    def _fast(self) -> Any:
        return with_fast_quantiles(self.law)

    @cached_property
    def _top(self) -> Piece | None:
        """The far end of a bounded law, summed from its density."""
        start = max(self._fast.isf(np.array([_COARSE]))[0], breaks(self.law)[0][:-1].max(initial=0))
        end = float(self.law.support()[1])
        if start > end * (1 - 1e-9):
            return None
        top = Piece(self.law.logpdf, start, end, np.empty(0))
        # At a pole it is the density that loses digits, and the tail that keeps them.
        return top if top.decay > 0.9 and abs(top.above[0] - self._fast.sf(start)) < 1e-11 else None

    def moment(self, n: int, weights: Floats, about: float = 0.0) -> float:
        """Return E|X - about|**n, where the nodes have these probabilities. It may be inf."""
        values, tail = abs(self.nodes.values - about), self.tail
        if tail and tail.index <= n * (1 + 1e-9):
            return math.inf
        if tail and tail.remainder:  # the last node stands for a power tail
            values[-1] = tail.values(tail.right[-1:])[0] * (1 - n / tail.index) ** (-1 / n)
        with quietly():
            terms = np.exp(np.log(weights) + n * np.log(values))
            total = float(terms.sum())
        if tail and not tail.remainder:
            end = values > 0.99 * values[-ORDER]
            if terms[end & (self.nodes.above < 1e-250)].sum() > 1e-10 * total:
                warn_accuracy(f"moment {n} depends on probabilities too small for floating point")
        return total

    def lattice_isf(self, level: Any) -> Any:
        """Return the least value of a discrete law whose tail is at most `level`."""
        listed = self.atoms.values[::-1][
            self.atoms.above[:-1][::-1].searchsorted(level, side="right")
        ]
        if not self.tail or np.all(level >= self.atoms.above[-1]):
            return listed
        # On logarithmic axes a tail is nearly straight from one node to the next.
        far = slice(len(self.atoms.values), -1)
        depths = -np.log(np.maximum(self.nodes.above[far], 1e-300))
        x = np.interp(-np.log(level), depths, np.log(self.nodes.values[far] - self.tail.loc))
        beyond = self.tail.loc + np.ceil(np.exp(x) - 0.5)
        return np.where(level >= self.atoms.above[-1], listed, beyond)[()]

    def subdivide(self, ruler: Ruler) -> tuple[np.ndarray, Nodes]:
        """Split the panels across which a monotone function of the value changes by more than 1.

        Return a mask of the nodes that stay, and the nodes that replace the others.
        """
        stays = np.ones(len(self.nodes.values), dtype=bool)
        first, new = len(self.atoms.values), [Nodes(*np.empty((4, 0)))]
        for part in self.panels:

            def is_wide(left: Floats, right: Floats, part: Panels = part) -> np.ndarray:
                return abs(np.subtract(*ruler(part.values(np.array([left, right]))))) > 1

            wide = is_wide(part.left, part.right)
            stays[first : first + ORDER * len(wide)] = np.repeat(~wide, ORDER)
            first += ORDER * len(wide)
            if wide.any():
                new.append(part.nodes(*halve(part.left[wide], part.right[wide], is_wide)))
        return stays, join(new)

    def rule(self, ruler: Ruler) -> tuple[Floats, Floats]:
        """Return the values and probabilities of the nodes, subdivided by `ruler`."""
        stays, new = self.subdivide(ruler)
        masses = np.append(self.nodes.masses[stays], new.masses)
        return np.append(self.nodes.values[stays], new.values), masses / masses.sum()


def _tail_start(law: GeneralLaw) -> tuple[float, float]:
    """Return the log odds and value of the median, or of a later point beyond all trouble."""
    standard = standard_form(law)[0]
    places = breaks(law)[0][1:]
    first = math.ceil(0.5 - math.log(max(law.sf(places[-1]), 1e-280))) if len(places) else 0
    with quietly():
        for odds in range(first, first + 30):  # the median itself may underflow
            if (start := standard.isf(expit(-odds))) > max(1e-200, breaks(law)[0].max(initial=0)):
                break
    return odds, start


def _list_atoms(name: str, law: GeneralLaw) -> tuple[Floats, Floats, float]:
    """Return values and probabilities, and where an unlisted tail starts (0 if there is none)."""
    standard, loc, _ = standard_form(law)
    if hasattr(law.dist, "xk"):
        values, masses, start = law.dist.xk.astype(float), law.dist.pk.astype(float), 0.0
    else:
        low, high = map(float, standard.support())
        most = _EXACT_ATOMS if high == math.inf else MAX_ATOMS + 1
        values = masses = np.empty(0)
        first, length, ended = low, 256, False
        while not ended and len(values) < most:
            if first - low > MAX_LATTICE_START:
                raise ModelError(
                    f"{name} must have its probability within {MAX_LATTICE_START} steps of its "
                    f"least value; got {brief(law)}"
                )
            k = first + np.arange(length)
            with quietly():
                chunk = standard.pmf(k)
            values = np.append(values, k[chunk > 1e-295])
            masses = np.append(masses, chunk[chunk > 1e-295])
            ended = k[-1] >= high or (masses.sum() > 1 - 1e-6 and not chunk[-1] > 1e-295)
            first, length = first + length, min(2 * length, _EXACT_ATOMS // 4)
        start = 0.0 if ended else first - 0.5
    if len(values) > MAX_ATOMS:
        raise ModelError(f"{name} must have at most {MAX_ATOMS} values; got {brief(law)}")
    return values[masses > 0] + loc, masses[masses > 0], start
