"""Increments that may depend on each other, known by their joint transform."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation
from qlib.classic.mg1_moments import station_moment
from qlib.errors import ModelError, warn_accuracy
from qlib.forkjoin.increments import MAX_STATIONS, Increments
from qlib.frozen import brief
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.transform import TransformDistribution
from qlib.numerics.inversion.derivatives import derivative_at_zero
from qlib.numerics.inversion.transform import Transform, limit_at_infinity
from qlib.validation import Floats

Sampler = Callable[[int, np.random.Generator], ArrayLike]


class JointIncrements(Increments):
    """Increments known by their joint transform; see `OrderedForkJoin.from_transform`."""

    rounding = 2e-16

    def __init__(
        self, transform: Callable[[Any], Any], means: object, sampler: Sampler | None
    ) -> None:
        self.means = validation.non_negative_array("means", means, 1, MAX_STATIONS)
        if not callable(transform):
            validation.refuse("transform", transform, "be a function of a vector u")
        if not (sampler is None or callable(sampler)):
            validation.refuse("sampler", sampler, "be None or a function of count and rng")
        self.transform, self.sampler = transform, sampler
        if abs((at_zero := self.value(0 * self.means)) - 1) > 1e-12:
            validation.refuse("transform", at_zero, "be 1 at u = 0")
        for k, mean in enumerate(self.means):
            # A heavy tail approaches its slope slowly, so only a plain mismatch is refused.
            step = 1e-9 / (mean or self.means.sum() or 1.0)
            slope = (1 - self.value(step * (np.arange(len(self.means)) == k))) / step
            if not 0.9 * mean <= slope <= mean + 1e-13 / step:
                validation.refuse(f"means[{k}]", mean, f"match the transform's slope, {slope:.4g}")

    def __repr__(self) -> str:
        return f"<joint transform with means {brief(self.means)}>"

    def value(self, u: NDArray[Any]) -> Any:
        try:
            value = complex(self.transform(u.copy()))
        except (TypeError, ValueError, IndexError) as error:
            raise ModelError(
                f"transform must map a vector of {len(u)} {u.dtype} numbers, one for each of the "
                f"means, to one number; got {error!r}"
            ) from error
        if not 0 <= (size := abs(value) if np.iscomplexobj(u) else value.real) <= 1 + 1e-12:
            validation.refuse("transform", size, f"be between 0 and 1 in size at u = {brief(u)}")
        return value if np.iscomplexobj(u) else value.real

    def complement(self, u: NDArray[Any]) -> NDArray[Any]:
        exact = 1 - np.array([self.value(row) for row in u])
        # Near 0, subtracting from 1 loses more than the straight line does.
        return np.where(np.abs(u) @ self.means < 1e-8, u @ self.means, exact)

    def _along(self, direction: Floats, s: Any) -> Any:
        """Return the transform of direction . D, at a number or a vector s."""
        rows = np.outer(s, direction)
        if self._layout:
            values = self.transform(rows if self._layout == "rows" else rows.T)
        else:
            values = [self.transform(row) for row in rows]
        return np.reshape(values, np.shape(s))

    @cached_property
    def _layout(self) -> str | None:
        """Whether the transform can take many vectors at once, as "rows" or as "columns"."""
        size = len(self.means)
        rows = np.sqrt(np.arange(size * (size + 1))).reshape(-1, size) / size / self.means.sum()
        expected = [self.value(row) for row in rows]
        for layout, matrix in (("rows", rows), ("columns", rows.T)):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                values = self.transform(matrix.copy())
                if np.shape(values) == (size + 1,) and np.allclose(values, expected, 1e-12, 0):
                    return layout
        return None

    def _moment(self, direction: Floats, n: int) -> float:
        """Return E[(direction . D)**n], by differentiating the transform."""
        mean = float(direction @ self.means)
        if n < 2 or mean == 0:
            return mean**n
        line = Transform("transform", partial(self._along, direction))
        value, error = derivative_at_zero(line, n, 1 / mean)
        if error > 1e-8 * abs(value):
            warn_accuracy(f"moment {n} of the increments may be off by {error:.1e}")
        return abs(value)

    def _service(self, station: int) -> Floats:
        return (np.arange(len(self.means)) >= station).astype(float)

    def service_moments(self, station: int, n: int) -> Floats:
        return np.array([self._moment(self._service(station), k) for k in range(n + 1)])

    def mixed_moments(self, i: int, j: int, n: int) -> Floats:
        short, extra = self._service(j), self._service(i) - self._service(j)
        moments = np.zeros(n + 1)
        if (extra_mean := extra @ self.means) == 0:
            return moments
        # E[(B + x extra)**(k + 1)] is a polynomial in x, and we want its slope at 0.
        step = (short @ self.means) / extra_mean
        for k in range(n + 1):
            values = [self._moment(short + x * step * extra, k + 1) for x in range(k + 2)]
            if math.inf in values:
                raise ModelError(f"transform must have finite moments of order {k + 1}; got inf")
            fit = np.polynomial.polynomial.polyfit(np.arange(k + 2), values, k + 1)
            moments[k] = fit[1] / step / (k + 1)
        return moments

    def service_transform(self, station: int) -> Callable[[Any], Any]:
        """Return the transform of one station's service time."""
        return partial(self._along, self._service(station))

    def station_time(self, arrival_rate: float, station: int, served: bool) -> ContinuousLaw:
        return JointStationTime(arrival_rate, self, station, served)

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        if self.sampler is None:
            validation.refuse("sampler", None, "be given to from_transform in order to simulate")
        samples = validation.points("sampler", self.sampler(count, rng))
        valid = (samples >= 0) & (samples < np.inf)
        if samples.shape != (count, len(self.means)) or not valid.all():
            rule = f"return {count} rows of {len(self.means)} non-negative increments"
            validation.refuse("sampler", samples, rule)
        yield from samples.T[::-1]


class JointStationTime(TransformDistribution):
    """One station's wait, or if `served` its response time, by inverting its transform."""

    def __init__(
        self, arrival_rate: float, increments: JointIncrements, station: int, served: bool
    ) -> None:
        self.arrival_rate, self.served = arrival_rate, served
        self._service = Transform("transform", increments.service_transform(station))
        self._spare = 1 - arrival_rate * increments.means[station:].sum()
        self._service_moments = partial(increments.service_moments, station)
        super().__init__(self._pollaczek_khinchine)

    def _pollaczek_khinchine(self, s: Any) -> Any:
        service = self._service.function(s)
        wait = self._spare * s / (s - self.arrival_rate * (1 - service))
        return wait * service if self.served else wait

    def _moment(self, n: int) -> float:
        return station_moment(self.arrival_rate, self._service_moments(n + 1), self.served)

    @cached_property
    def _density_at_zero(self) -> float:
        if self.served:
            return super()._density_at_zero
        return self._spare * self.arrival_rate * (1 - limit_at_infinity(self._service)[0])
