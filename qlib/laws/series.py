"""A law on the whole numbers that is read from its generating function, on circles beyond 1."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qlib.errors import ModelError, warn_accuracy
from qlib.laws.discrete import DiscreteLaw
from qlib.numerics.chains.qbd import STATED_ACCURACY
from qlib.numerics.circle import Circle, Complexes, graded
from qlib.validation import Floats

TOLERANCE = 1e-9
UNDERFLOW = 1e-280
# Circles, by their distance from the first pole. The first suits all but a steep law's body.
NEARNESS = (5e-3, 0.2, 0.5, 0.8, 0.97)
LONGEST_HEAD = 4096

Indices = NDArray[np.intp]
Attempt = Callable[[Indices], Any]


def best_of(attempts: Iterable[Attempt], floors: Floats) -> tuple[Any, Floats]:
    """Return values and errors, from as many attempts as it takes to make each one accurate.

    An attempt is given the indices of those that are not yet. A value below its floor need be no
    more accurate, in absolute terms, than one at the floor.
    """
    values, errors = np.zeros(len(floors)), np.full(len(floors), np.inf)
    for attempt in attempts:
        poor = np.flatnonzero(errors > TOLERANCE / 2 * np.maximum(abs(values), floors + UNDERFLOW))
        if not poor.size:
            break
        with np.errstate(all="ignore"):
            found, error = attempt(poor)
        better, values = error < errors[poor], values.astype(np.result_type(values, found))
        values[poor[better]], errors[poor[better]] = found[better], error[better]
    return values, errors


def vouched(values: Any, errors: Floats, sizes: Floats, backup: Callable[[Any], Any] | None) -> Any:
    """Return `values`, but ask `backup` for those whose errors are too large beside `sizes`.

    It is called with a mask. If there is none, warn of what misses the stated accuracy.
    """
    values = values.copy()
    poor = ~(errors <= (TOLERANCE if backup else STATED_ACCURACY) * np.maximum(sizes, UNDERFLOW))
    if not poor.any():
        return values
    if backup:
        values[poor] = backup(poor)
    elif not np.isfinite(errors).all():
        raise ModelError("the model must be smaller for a value this far out to be computed")
    else:
        warn_accuracy(
            f"a value given as {values[poor][0]:.3g} may be off by {errors[poor][0]:.0e}, and "
            "the model is too large for the slower method that would do better"
        )
    return values


class SeriesLaw(DiscreteLaw):
    """An unbounded law, whose masses at 1, 2, ... are the coefficients of a sum of series.

    Every value comes with an estimate of its error. Models build these.

    Parameters
    ----------
    circles : callable
        It gives a `Circle` for each series, whose first column is read. Its argument says how
        near to the first pole, as a share of the way from 1.
    least, mean, atom : float
        The least value, the mean, and the mass at 0.
    error, drift : float
        The relative error of the series' own coefficient k is about ``error + k * drift``.
    head : callable or None
        It gives the first n masses and their errors, by a route that suits a thin left tail.
    backup : callable or None
        It gives the same law by a slower route, for values whose errors are too large.
    """

    def __init__(
        self,
        circles: Callable[[float], list[Circle]],
        least: float,
        mean: float,
        atom: float,
        error: float,
        drift: float,
        head: Callable[[int], Floats] | None,
        backup: Callable[[], DiscreteLaw] | None,
    ) -> None:
        self._circles, self._head, self._backup = circles, head, backup
        self._least, self._mean, self._atom = least, mean, atom
        self._error, self._drift = error, drift
        self._floors: dict[str, float] = {}

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible value."""
        return self._least, math.inf

    def mean(self) -> float:
        """Return E[X]."""
        return self._vouched_figure(self._mean, self._mean * self._error, "mean")

    def var(self) -> float:
        """Return the variance."""
        (second, error), square = self._moment_with_error(2), self._mean**2
        return self._vouched_figure(max(second - square, 0), error + square * self._error, "var")

    def _scaled(self, k: Floats, kind: str, nearness: float) -> tuple[Floats, Floats, Floats]:
        """Return masses or tails and their errors, both times exp(the third result)."""
        distinct, which = np.unique(np.minimum(k, 1e290), return_inverse=True)
        values, errors = np.zeros((2, len(distinct)))
        slowest = self._slowest(nearness)
        for circle in self._circles(nearness):
            divisor = 1 if kind == "pmf" else np.expm1(circle.points[..., None])
            terms, error = circle.coefficients(distinct, circle.values[..., :1] / divisor)
            weights = np.exp(distinct * (slowest - circle.log_radius))
            values += weights * terms[:, 0]
            errors += weights * error
        return values[which], errors[which], slowest * distinct[which]

    def _slowest(self, nearness: float = NEARNESS[0]) -> float:
        return min(circle.log_radius for circle in self._circles(nearness))

    def _on_circle(self, k: Floats, kind: str, nearness: float) -> Floats:
        values, errors, exponents = self._scaled(k, kind, nearness)
        found = np.array([values, errors]) * np.exp(-exponents) + 0.0  # no negative zero
        if kind == "cdf":
            found = np.array([1 - found[0], found[1] + self._error])
        if kind != "sf":
            found[:, k == 0] = [[self._atom], [0]]
        return found

    def _first_masses(self, count: int) -> Floats:
        if self._head:
            return self._head(count)
        return self._on_circle(np.arange(count, dtype=float), "pmf", NEARNESS[0])

    def _evaluate(self, k: Floats, kind: str) -> Floats:
        def on_circle(nearness: float, todo: Indices) -> Floats:
            return self._on_circle(k[todo], kind, nearness)

        def from_head(todo: Indices) -> Floats:
            found = np.array([np.zeros(len(todo)), np.full(len(todo), np.inf)])
            if (early := k[todo] < min(self._mean, LONGEST_HEAD)).any():
                at = k[todo[early]].astype(int)
                table = self._first_masses(max(64, 2 ** int(at.max()).bit_length()))
                found[:, early] = (table.cumsum(axis=1) if kind == "cdf" else table)[:, at]
            return found

        first, *others = (partial(on_circle, nearness) for nearness in NEARNESS)
        floors = np.full(len(k), self._floors.get(kind, 0.0))
        values, errors = best_of([first, *[from_head] * (kind != "sf"), *others], floors)
        errors += abs(values) * (self._error + np.minimum(self._drift * k, 1))
        return self._vouched(values, errors, np.maximum(values, floors), kind, k)

    def _vouched(self, values: Any, errors: Floats, sizes: Floats, method: str, at: Any) -> Any:
        law = self._backup
        return vouched(
            values, errors, sizes, law and (lambda poor: getattr(law(), method)(at[poor]))
        )

    def _vouched_figure(self, value: float, error: float, method: str, *order: int) -> float:
        law, (values, errors) = self._backup, np.array([[value], [error]])
        backup = (lambda _: getattr(law(), method)(*order)) if law else None
        return float(vouched(values, errors, values, backup)[0])

    def _pmf(self, k: Floats) -> Floats:
        return self._evaluate(k, "pmf")

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x, "sf")

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x, "cdf")

    def _logsf(self, x: Floats) -> Floats:
        return self._logarithms(x, "sf")

    def _logpmf(self, k: Floats) -> Floats:
        return self._logarithms(k, "pmf")

    def _logarithms(self, k: Floats, kind: str) -> Floats:
        """Past underflow, the further out a point is, the nearer its circle lies to the pole."""
        plain = self._evaluate(k, kind)
        far = (plain < UNDERFLOW) & (k > self._mean)
        logs, errors = np.empty(len(k)), np.zeros(len(k))
        if not far.all():
            logs[~far] = self._log_of_density(plain[~far], k[~far])
        steps = np.ceil(np.log10(np.maximum(k / 1e3 * self._slowest(), 1)) / 2).clip(0, 4)
        for step in np.unique(steps[far]):
            here = far & (steps == step)
            with np.errstate(all="ignore"):
                values, error, exponents = self._scaled(k[here], kind, NEARNESS[0] / 100**step)
                clear = values > 2 * error + UNDERFLOW
                logs[here] = np.log(np.where(clear, values, 1)) - exponents
                errors[here] = np.where(clear, error / values + self._drift * k[here], exponents)
        return self._vouched(logs, errors, np.maximum(-logs, 1), "log" + kind, k)

    def _down_to(self, below: float, above: float) -> Self:
        """Return this law, but content with absolute errors in tails under these levels."""
        twin = copy.copy(self)
        vars(twin)["_floors"] = {"cdf": below, "sf": above}
        return twin

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        if self._floors:
            return super()._quantile(below, above)
        return self._down_to(below.min(), above.min())._quantile(below, above)

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        return DiscreteLaw._rvs(self._down_to(1, 1), count, rng)

    def _moment(self, n: int) -> float:
        return (
            self.mean()
            if n == 1
            else self._vouched_figure(*self._moment_with_error(n), "moment", n)
        )

    def _moment_with_error(self, n: int) -> tuple[float, float]:
        unit = self._slowest()

        def kernel(w: Complexes) -> Complexes:
            """Return the sum over t of (unit t)**n exp(-w t) / n!."""
            sums = [-1 / np.expm1(-w)]
            for order in range(1, n + 1):
                weights = [unit**gap / math.factorial(gap) for gap in range(order, 0, -1)]
                sums.append(np.dot(weights, sums) / np.expm1(w))
            return sums[n]

        def on_circle(nearness: float, _: Indices) -> Floats:
            circles = self._circles(nearness)
            parts = [c.integrate(kernel, np.linspace(0, 3 * c.log_radius, n + 2)) for c in circles]
            return np.real(parts).sum(axis=0)[:, None]

        value, error = best_of([partial(on_circle, nearness) for nearness in NEARNESS], np.zeros(1))
        error += abs(value) * (self._error + self._drift * n / unit)
        with np.errstate(over="ignore"):
            factor = np.prod(np.arange(1, n + 1) / unit)
            if value > 2 * error and value * factor == np.inf:
                return math.inf, 0.0
            return value[0] * factor, error[0] * factor

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        def on_circle(nearness: float, todo: Indices) -> tuple[Complexes, Floats]:
            circles = self._circles(nearness)
            parts = np.array([[_cauchy(circle, at) for at in s[todo]] for circle in circles])
            return self._atom + parts[..., 0].sum(axis=0), parts[..., 1].real.sum(axis=0)

        def from_head(count: int, todo: Indices) -> tuple[Complexes, Floats]:
            powers = np.exp(-s[todo, None]) ** np.arange(count + 1)
            useful = abs(powers[:, -1]).min() < TOLERANCE
            masses, errors = self._first_masses(count) if useful else np.ones((2, count))
            return powers[:, :-1] @ masses, abs(powers) @ np.append(errors, 1)

        # Off the real axis a transform may pass through zero, so errors are judged on that axis.
        floors, off_axis = np.zeros(len(s)), s.imag != 0
        if off_axis.any():
            floors[off_axis] = self.lst(s.real[off_axis])
        first, *others = (partial(on_circle, nearness) for nearness in NEARNESS)
        heads = [partial(from_head, count) for count in (64, 512, LONGEST_HEAD)]
        values, errors = best_of([first, *heads, *others], floors)
        errors += abs(values) * self._error
        return self._vouched(values, errors, np.maximum(abs(values), floors), "lst", s)


def _cauchy(circle: Circle, s: complex) -> tuple[complex, float]:
    """Return the sum of a series' positive powers at exp(-s), and its error."""
    angle = np.angle(np.exp(1j * s.imag))
    s, near = complex(s.real, angle), np.outer([-1, 1], graded(circle.log_radius + s.real)).ravel()
    return circle.integrate(lambda w: -np.exp(-s - w) / np.expm1(-s - w), abs(angle) + near)
