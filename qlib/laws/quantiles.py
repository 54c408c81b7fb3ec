"""Quantiles and samples of the scipy laws that have no formula for them.

scipy then finds one root at a time, and may integrate the density afresh at each step of each.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize.elementwise import find_root
from scipy.special import expit

from qlib.laws.general import GeneralLaw, is_discrete, lacks, quietly, standard_form
from qlib.laws.tabulated import Tabulated
from qlib.validation import Floats


def with_fast_quantiles(law: GeneralLaw) -> Any:
    """Return the law, or a stand-in with its tails, quantiles and `rvs` if scipy's would be slow.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{with_fast_quantiles(stats.foldnorm(0)).isf(0.05):.6f}")
    1.959964
    """
    return _Quantiles(law) if lacks(law, "_ppf") and not is_discrete(law) else law


class _Quantiles:
    """Finds all the roots at once, between edges that crowd towards the ends of the support."""

    def __init__(self, law: GeneralLaw) -> None:
        self.law = law
        self.standard, self.loc, self.scale = standard_form(law)
        low, high = self.standard.support()
        steps = 4.0 ** np.arange(-500, 500)
        edges = np.concatenate([[low], low + steps, high - steps, [min(high, 1e300)]])
        self.edges = np.unique(edges[(low <= edges) & (edges <= min(high, 1e300))])
        self._cdf, self._sf = self.standard.cdf, self.standard.sf
        if lacks(law, "_cdf"):
            self._cdf, self._sf = self._summed_cdf, self._summed_sf

    def cdf(self, x: Floats) -> Floats:
        return self._cdf((x - self.loc) / self.scale)

    def sf(self, x: Floats) -> Floats:
        return self._sf((x - self.loc) / self.scale)

    def ppf(self, q: Floats) -> Floats:
        return self._solve(self._cdf, 1, q)

    def isf(self, q: Floats) -> Floats:
        if np.ndim(q) == 0 and 1e-26 < q < 0.5:  # a simulator asks for one level at a time
            return self._by_log_odds(np.log((1 - q) / q))
        return self._solve(self._sf, -1, q)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        if not lacks(self.law, "_rvs"):
            return self.law.rvs(size=size, random_state=random_state)
        return self._by_log_odds(np.clip(random_state.logistic(size=size), -30, 30))

    @cached_property
    def _by_log_odds(self) -> PchipInterpolator:
        """The quantile function to about six digits, which no simulation can tell from exact."""
        z = np.linspace(-30, 60, 4501)
        return PchipInterpolator(
            z, np.append(self.ppf(expit(z[z < 0])), self.isf(expit(-z[z >= 0])))
        )

    def _solve(self, tail: Any, sign: int, q: Floats) -> Floats:
        def excess(x: Floats, level: Floats) -> Floats:
            return sign * np.log(np.fmax(tail(x), 1e-320) / level)

        levels = np.clip(q, 1e-300, 1)
        low, high = np.zeros(np.shape(q), int), np.full(np.shape(q), len(self.edges) - 1)
        with quietly():
            # A formula may fail far from where it is needed, so the search begins near 1.
            start = int(np.searchsorted(self.edges, self.edges[0] + 1).clip(1, len(self.edges) - 1))
            middle, stride = np.full(np.shape(q), start), 1
            while (high - low > 1).any():
                distinct, which = np.unique(middle, return_inverse=True)
                short = sign * (np.fmax(tail(self.edges[distinct]), 0)[which] - levels) < 0
                low, high = np.where(short, middle, low), np.where(short, high, middle)
                middle = np.clip((low + high) // 2, middle - stride, middle + stride)
                stride *= 2
            ends = self.edges[low], self.edges[high]
            roots = find_root(excess, ends, args=(levels,), tolerances={"fatol": 2e-15}).x
        return self.loc + self.scale * np.where(np.isnan(roots), ends[1], roots)

    @cached_property
    def _table(self) -> Tabulated:
        """The law, summed from its density. A scan shows where that lies."""
        low, high = self.standard.support()
        distances = np.geomspace(1e-30, 1, 2000) * min(high - low, 1e15)
        with quietly():
            weights = np.nan_to_num(distances * self.standard.pdf(low + distances), posinf=0)
        marks = [weights.argmax(), weights.argmax(), np.flatnonzero(weights > 1e-20).max(initial=0)]
        return Tabulated(self.standard.logpdf, np.array([low, high], float), low + distances[marks])

    def _summed_cdf(self, x: Floats) -> Floats:
        return self._table.cdf(x)

    def _summed_sf(self, x: Floats) -> Floats:
        return self._table.sf(x)
