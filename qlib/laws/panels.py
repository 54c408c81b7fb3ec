"""Gauss panels over the continuous part of a law, in the two coordinates that suit it."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qlib.laws.general import GeneralLaw, breaks, is_discrete, quietly, standard_form, tail_index
from qlib.laws.quantiles import with_fast_quantiles
from qlib.numerics.chebyshev import UNIT_POINTS, roughness
from qlib.numerics.piecewise import GAUSS_WEIGHTS, across, halve, integrals, sums_from
from qlib.validation import Floats

_WIDTH = 2.5  # Gauss's points integrate exp(z - exp(z)) over this width to rounding error
_ROUGH = 1e-11
_UNDERFLOW = -690.0
_BARELY_FINITE = 1.1  # below this tail index, the mean lies partly beyond that underflow
_INNER_POINTS = 1e-12 + (1 - 2e-12) * UNIT_POINTS  # which do not see a jump at a panel's edge


class Nodes(NamedTuple):
    """Points that stand for the law of X: the mean of h(X) is ``masses @ h(values)``."""

    values: Floats
    masses: Floats
    above: Floats  # P(X > value)
    atoms: Floats  # P(X = value)


class Panels(ABC):
    """Panels from `left` to `right` in some coordinate, for the law without its loc and scale."""

    left: Floats
    right: Floats

    def __init__(self, law: GeneralLaw) -> None:
        self.standard, self.loc, self.scale = standard_form(law)
        self.low = float(self.standard.support()[0])

    @abstractmethod
    def _distance(self, c: Floats) -> Floats:
        """The distance from the bottom of the support, at the coordinate c."""

    @abstractmethod
    def _density(self, c: Floats) -> Floats:
        """The density of the coordinate."""

    @abstractmethod
    def _above(self, c: Floats) -> Floats:
        """The probability beyond the coordinate c."""

    def values(self, c: Floats) -> Floats:
        """Return the value of the law at the coordinate c."""
        return self.loc + self.scale * (self.low + self._distance(c))

    def nodes(self, left: Floats, right: Floats) -> Nodes:
        """Return the Gauss nodes of the given panels."""
        c = across(left, right).ravel()
        masses = np.outer(right - left, GAUSS_WEIGHTS).ravel() * self._density(c)
        return Nodes(self.values(c), masses, self._above(c), np.zeros(len(c)))


class QuantilePanels(Panels):
    """Panels in the log odds z of the cdf, where a singular density or an end does no harm.

    They run from `first` to `last`. A feature of probability far below ``1 / reach`` is ignored.
    """

    def __init__(self, law: GeneralLaw, first: float, last: float, reach: float) -> None:
        super().__init__(law)
        self._quantiles = with_fast_quantiles(self.standard)
        median = self._distance(np.zeros(1))[0]

        def is_rough(left: Floats, right: Floats) -> np.ndarray:
            x = self._distance(across(left, right, _INNER_POINTS))
            share = np.minimum(1, 1e3 * np.minimum(expit(right), reach * expit(-left)))
            return roughness(x) * (right - left) * share > _ROUGH * (x[:, -1] + median)

        edges = np.linspace(first, last, math.ceil((last - first) / _WIDTH) + 1)
        places, masses = breaks(law)
        if len(places):
            below, above = law.cdf(places), law.sf(places)
            with quietly():
                odds = np.log([below / above, (below - masses) / (above + masses)])
            edges = np.union1d(edges, odds[(first < odds) & (odds < last)])
        self.left, self.right = halve(edges[:-1], edges[1:], is_rough)

    def _distance(self, c: Floats) -> Floats:
        x = np.empty(c.shape)
        with quietly():
            x[c <= 0] = self._quantiles.ppf(expit(c[c <= 0]))
            x[c > 0] = self._quantiles.isf(expit(-c[c > 0]))
        # Some quantile functions give up within rounding of an end.
        low, high = self.standard.support()
        x = np.where(np.isnan(x) & (abs(c) > 36), np.where(c < 0, low, high), x)
        return np.clip(x, low, high) - low

    def _density(self, c: Floats) -> Floats:
        return expit(c) * expit(-c)

    def _above(self, c: Floats) -> Floats:
        return expit(-c)


class TailPanels(Panels):
    """Panels in the logarithm of the value, from `start` until the density underflows.

    Only the density is used, since many of scipy's laws have no accurate `sf` or `isf` below
    1e-16. Masses on the integers are joined into a density. A power tail leaves a `remainder`.
    """

    def __init__(self, law: GeneralLaw, start: float) -> None:
        super().__init__(law)
        self.index = tail_index(law)
        self._power_law_from = math.inf
        edges = np.arange(math.log(max(start - self.low, 1e-300)), 500, _WIDTH)
        alive = np.logical_and.accumulate(np.isfinite(self._log_density(edges)))
        edges = edges[: max(alive.sum() + 1, 2)]
        self._end = math.inf  # the first point found where the density fails
        left, right = halve(edges[:-1], edges[1:], self._is_coarse)
        kept = max(np.count_nonzero(right < self._end), 1)
        self.left, self.right = left[:kept], right[:kept]
        if 1 < self.index < _BARELY_FINITE:
            self._continue_power_law()
        self.remainder = float(self._density(self.right[-1:])[0]) / self.index
        self._sum_tail()
        # Near a mode the density is flat while the probability beyond it falls fast.
        self.left, self.right = halve(self.left, self.right, self._is_steep)
        self._sum_tail()

    def sf(self, x: Floats) -> Floats:
        """Return P(X > x) from `start` onwards."""
        with quietly():
            return self._above(np.log((x - self.loc) / self.scale - self.low))

    def _continue_power_law(self) -> None:
        """Go on to where the values overflow. So little lies there that wide panels will do."""
        end = self.right[-1]
        last = min(640 - math.log(max(self.scale, 1)), -_UNDERFLOW / self.index - 10)
        edges = np.arange(end, last, 3 * _WIDTH)
        self.left, self.right = np.append(self.left, edges[:-1]), np.append(self.right, edges[1:])
        self._power_law_from = end

    def _sum_tail(self) -> None:
        self._beyond = sums_from(integrals(self._density, self.left, self.right), self.remainder)

    def _is_steep(self, left: Floats, right: Floats) -> np.ndarray:
        above = self._above(left)
        return (above > 1e-6) & (above > math.exp(_WIDTH) * self._above(right))

    def _is_coarse(self, left: Floats, right: Floats) -> np.ndarray:
        c = across(left, right, UNIT_POINTS)
        heights = self._log_density(c)
        self._end = c[np.isinf(heights)].min(initial=self._end)
        with quietly():
            # Rounding in a formula grows with the size of its logarithm.
            error = roughness(heights) * (right - left) / (1 + abs(heights[:, 0]))
            # Far out, what looks like a kink is noise, which halving would chase for ever.
            noise = (heights[:, 0] < -40) & (right - left < _WIDTH / 3)
            smooth = (np.ptp(heights, axis=1) <= 3) & ((error <= _ROUGH) | noise)
        return (left < self._end) & ~smooth

    def _log_density(self, c: Floats) -> Floats:
        with quietly():
            x = self.low + np.exp(c)
            if is_discrete(self.standard):
                k = np.floor(x)
                heights = (1 - (x - k)) * self.standard.logpmf(k)
                heights += (x - k) * self.standard.logpmf(k + 1)
            else:
                heights = self.standard.logpdf(x)
            return np.where((heights > _UNDERFLOW) & (heights < np.inf), heights + c, -np.inf)

    def _distance(self, c: Floats) -> Floats:
        return np.exp(c)

    def _density(self, c: Floats) -> Floats:
        known = np.minimum(c, self._power_law_from)
        return np.exp(self._log_density(known)) * np.exp(known - c) ** self.index

    def _above(self, c: Floats) -> Floats:
        inside = np.minimum(c, self.right[-1])
        panel = np.searchsorted(self.right, inside)
        above = self._beyond[panel + 1] + integrals(self._density, inside, self.right[panel])
        return above * np.exp(inside - c) ** self.index
