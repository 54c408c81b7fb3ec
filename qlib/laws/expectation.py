"""The mean of a function of a random quantity, from its atoms and the logarithm of its density."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qlib import validation
from qlib.errors import AccuracyWarning, warn_accuracy
from qlib.numerics.quadrature import integrate
from qlib.validation import Floats

# It sees values of X, and the logarithms of their probabilities or densities.
Summand = Callable[[Floats, Floats], Floats]

_TOLERANCE = 1e-7
_LEVELS = [0.001, 0.02, 0.16, 0.5, 0.84, 0.98, 0.999]
_LONGEST_SUM = 2**16
_MOST_ATOMS = 200


def on_arrays(name: str, function: Callable[[Any], Any]) -> Summand:
    """Wrap a caller's function, which may take only one number, or only a whole one."""
    if not callable(function):
        validation.refuse(name, function, "be a function of one number")

    def one(x: np.float64) -> Any:
        try:
            try:
                return function(x)
            except (TypeError, IndexError):
                if not x.is_integer():
                    raise
                return function(int(x))
        except (OverflowError, ZeroDivisionError):
            return math.inf

    def many(x: Floats, _: Floats) -> Floats:
        try:
            values = np.asarray(function(x.copy()))
        except Exception:  # a true fault is raised again below
            values = np.empty(0)
        if values.shape != x.shape:
            values = np.array([one(each) for each in x])
        if values.shape != x.shape or values.dtype.kind == "c":
            validation.refuse(name, values[0], "return one real number")
        return validation.points(f"the values of {name}", values)

    return many


def expectation(law: Any, summand: Summand, lb: float, ub: float, conditional: bool) -> float:
    """Return the mean of `summand` over ``lb <= X <= ub``, or warn that it has not converged."""
    with np.errstate(all="ignore"):
        # The search strays far out; only the accuracy where the terms are large matters.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            terms = _Terms(law, summand, lb, ub, conditional)
            total, size, error = terms.total()
        if error <= _TOLERANCE * size and math.isfinite(total):
            terms.repeat_warnings(size)
            return total
    warn_accuracy(
        f"the expectation has not converged, and may be off by {error:.1e} or more: the "
        "function grows too fast or is too rough, or the law's far tail is out of reach"
    )
    return total


class _Terms:
    """The atoms in a range, and panels that cover the rest of it as far out as matters.

    Distances are measured from an `origin` at the bottom of the support, and on a logarithmic
    scale, which serves a pole there as well as a heavy tail.
    """

    def __init__(self, law: Any, summand: Summand, lb: float, ub: float, conditional: bool) -> None:
        self.law, self.summand, self.discrete = law, summand, hasattr(law, "pmf")
        self.log_density = law.logpmf if self.discrete else law.logpdf
        low, high = law.support()
        self.origin = low - self.discrete
        self.first, self.last = max(lb, low), min(ub, high)
        if self.discrete:
            self.first, self.last = np.ceil(self.first), np.floor(self.last)
            places = np.array([self.first])
            logs = law.logpmf(places)
        else:
            places, logs = law.atoms()[0], np.log(law.atoms()[1])
        inside = (self.first <= places) & (places <= self.last) & (logs > -np.inf)
        self.places, self.logs = places[inside], logs[inside]
        # The probability of the range, which is the unit of all weights.
        self.log_mass = np.logaddexp.reduce(
            [*self.logs[self.places == self.first], self._log_between(self.first, self.last)]
        )
        if conditional and self.log_mass == -np.inf:
            validation.refuse("lb and ub", (lb, ub), "enclose some probability")
        self.log_unit = 0.0 if conditional else self.log_mass
        self.doubtful: list[tuple[Floats, Floats]] = []

    def total(self) -> tuple[float, float, float]:
        """Return the sum of the terms, the sum of their sizes, and an estimate of the error."""
        if self.log_mass == -np.inf:
            return 0.0, 0.0, 0.0
        # Each part has two rows: the terms, and their weights, whose sum is known.
        parts, error = [self._weighted(self.places, self.logs)], 0.0
        if self.first < self.last and self._log_between(self.first, self.last) > -np.inf:
            edges, error = self._edges()
            if self.discrete:
                edges = np.unique(np.floor(edges))
                stop = min(edges[0] + _LONGEST_SUM, edges[-1])
                parts.append(self._at(np.arange(edges[0] + 1, stop + 1)))
                edges = np.unique(np.maximum(edges, stop))
                parts.append(self._at(edges[[0, -1]]) * [-0.5, 0.5] * (len(edges) > 1))
            elif edges[0] > self.first:  # a pole may hold probability too near for panels
                sliver = np.array([self._log_between(self.first, edges[0])])
                parts.append(self._weighted(edges[:1], self.log_density(edges[:1]), sliver))
            if len(edges) > 1:
                panels, missed = integrate(self._smoothed, edges, self.origin)
                parts.append(panels)
                error += missed
        terms, weights = np.hstack(parts)
        size = float(np.abs(terms).sum())
        error += size * abs(weights.sum() - 1) / 10
        unit = math.exp(self.log_unit)
        return float(terms.sum()) * unit, size * unit, error * unit

    def repeat_warnings(self, size: float) -> None:
        """Ask again for the density wherever it may have warned and is not negligible."""
        if self.doubtful:
            x, terms = np.hstack(self.doubtful)
            self.log_density(x[terms * math.exp(self.log_unit) > 1e-3 * size])

    def _log_between(self, a: float, b: float) -> float:
        """Return log P(a < X <= b), from the nearer tail."""
        if not a < b:
            return -np.inf
        small, large = self.law.logcdf([a, b]) if self.law.cdf(a) < 0.5 else self.law.logsf([b, a])
        return float(large + np.log(-np.expm1(small - large))) if small < large else -np.inf

    def _weighted(self, x: Floats, logs: Floats, log_weights: Floats | None = None) -> Floats:
        log_weights = (logs if log_weights is None else log_weights) - self.log_mass
        rows = np.zeros((2, len(x)))
        if (used := np.isfinite(log_weights)).any():
            values = self.summand(x[used], logs[used])
            rows[0, used] = np.sign(values) * np.exp(np.log(np.abs(values)) + log_weights[used])
            rows[1, used] = np.exp(log_weights[used])
        return rows

    def _at(self, x: Floats) -> Floats:
        with warnings.catch_warnings(record=True, action="always") as caught:
            logs = self.log_density(x)
        rows = self._weighted(x, logs)
        if caught:
            self.doubtful.append((x, np.abs(rows[0]) * (x - self.origin)))
        return rows

    def _smoothed(self, x: Floats) -> Floats:
        """The terms. Those of a long sum are joined by straight lines, and so integrated."""
        if not self.discrete:
            return self._at(x)
        left, right = np.hsplit(self._at(np.append(np.floor(x), np.floor(x) + 1)), 2)
        return left + (right - left) * (x % 1)

    def _edges(self) -> tuple[Floats, float]:
        """Return the edges of the panels, and the size of the terms that lie beyond them."""
        bulk = np.clip(self.law.ppf(_LEVELS), self.origin, 1e300)
        spread = bulk[-2] - bulk[1] or bulk[-1] - bulk[0] or self.law.isf(1e-14) - bulk[0]
        spread = max(spread or self.law.mean() - self.origin, self.discrete)
        bulk = np.clip(np.append(bulk, self.first + spread), self.first, self.last)
        bulk = np.unique(bulk[bulk > self.origin])
        sample = np.linspace(bulk[:-1], bulk[1:], 20).ravel()
        size = self._log_size(np.floor(sample) if self.discrete else sample, np.ones_like(sample))
        self.peak = size - 7 if size < np.inf else -np.inf  # about the log of the largest terms
        above, beyond = self._march(bulk[-1], self.last, spread)
        below, before = self._march(bulk[0], self.first, spread)
        edges = np.concatenate([below, bulk, above])
        if len(self.places) <= _MOST_ATOMS:  # a density may jump at an atom
            edges = np.append(edges, np.clip(self.places, edges.min(), edges.max()))
        return np.unique(edges), beyond + before

    def _log_size(self, x: Floats, logs: Floats) -> float:
        return float(np.log(np.abs(self.summand(x, logs)).max())) if x.size else -np.inf

    def _march(self, edge: float, end: float, spread: float) -> tuple[list[float], float]:
        """Stride outward until what remains, of the probability and the terms, is negligible."""
        edges: list[float] = []
        upward, rest = end > edge, -np.inf
        stride = min(spread / (edge - self.origin), 0.5)
        reach = np.clip(end, np.nextafter(self.origin + 1e-300, np.inf), 1e300)
        while len(edges) < 200:
            step = (edge - self.origin) * np.expm1(stride if upward else -stride)
            step = np.sign(step) * np.ceil(abs(step)) if self.discrete else step
            if (ahead := np.median([edge, edge + step, reach])) == edge:
                break
            with warnings.catch_warnings(record=True, action="always") as noisy:
                tail = self._log_between(*sorted([ahead, end])) - self.log_mass
            logs = np.nan_to_num(self.log_density([ahead]), neginf=-700)
            height = self._log_size(np.array([ahead]), logs)
            if not height < np.inf and tail > -np.inf:  # come near to where the function overflows
                if (stride := stride / 4) < 1e-4:
                    return edges, math.inf if not edges else float(np.exp(rest))
                continue
            edges.append(edge := ahead)
            if not (upward or self.discrete) and tail < -18:  # the cdf may be noise by now
                tail = min(tail, logs[0] + math.log(edge - self.origin) - self.log_mass + 4)
            rest = height + tail if tail > -np.inf else -np.inf
            self.peak = max(self.peak, rest)
            negligible = rest < self.peak - 18 and tail < (-70 if upward else -20)
            if negligible or tail < -1500 or (noisy and upward and tail < -15):
                break
            # Doubling suits light tails, where going far costs time; heavy ones need strides.
            stride = min(2 * stride, 0.7 if upward and len(edges) < 12 else 20)
        return edges, 0.0 if edge == end else float(np.exp(rest))
