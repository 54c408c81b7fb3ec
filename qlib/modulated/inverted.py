"""The sojourn time of a long queue, by inversion of its transform."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.modulated.transform import SojournTransform
from qlib.numerics.inversion.derivatives import derivative_at_zero
from qlib.numerics.inversion.laplace import invert, warn_if_inaccurate
from qlib.numerics.inversion.saddle import SaddleInverse
from qlib.numerics.inversion.tapered import TaperedInverse
from qlib.numerics.inversion.transform import Transform, limit_at_infinity
from qlib.validation import Complexes, Floats


class InvertedSojournTime(ContinuousLaw):
    """The sojourn time of a long queue, from its transform.

    Values have an absolute error near 1e-10, and in the right tail a relative one near 1e-8.
    Samples of the transform serve many times, and are kept.
    """

    def __init__(self, transform: SojournTransform, mean: float) -> None:
        self._transform, self._mean = transform, mean
        self._bound = self._transform.bound()
        self._is_costly = len(transform.solution.rules.downward) > 15
        self._samples: dict[bytes, Complexes] = {}
        self._bodies = {
            kind: TaperedInverse(partial(self._transform_of, kind), 0.0, self._cost)
            for kind in ("pdf", "cdf", "sf")
        }

    @cached_property
    def _tail_inverse(self) -> SaddleInverse:
        return SaddleInverse(self._transform.log, self._mean, self._bound)

    def _pdf(self, x: Floats) -> Floats:
        start = limit_at_infinity(self._transform, power=1)[0] if (x == 0).any() else 0.0
        return self._invert("pdf", x, start)

    def _cdf(self, x: Floats) -> Floats:
        return self._invert("cdf", x, 0.0)

    def _sf(self, x: Floats) -> Floats:
        return self._invert("sf", x, 1.0)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._transform(s)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean
        scale = min(1 / self._mean, self._bound) * n
        value, error = derivative_at_zero(Transform("lst", self._transform), n, scale)
        if error > 1e-8 * abs(value):
            warn_accuracy(f"moment {n} may be off by {error:.1e}")
        return abs(value)

    def var(self) -> float:
        """Return the variance."""
        if (rough := super().var()) > 1e-3 * self._mean**2:
            return rough
        # The moments cancel. But log |F(ih)| is -var h**2 / 2 + O(h**4), whatever the mean.
        h = min(0.05 / (rough**0.5 + 1e-6 * self._mean), 0.01 * self._bound) * np.array([1, 2])
        fine, coarse = -2 * self._transform.log(1j * h).real / h**2
        return float(4 * fine - coarse) / 3

    def _cost(self, _: float) -> float:
        """The work in one value of the transform, which allows a few thousand terms an octave."""
        return 1000

    def _transform_of(self, kind: str, s: Complexes) -> Complexes:
        if (key := s.tobytes()) not in self._samples:
            self._samples[key] = self._transform(s)
        values = self._samples[key].reshape(s.shape)
        return values if kind == "pdf" else (values if kind == "cdf" else 1 - values) / s

    def _invert(self, kind: str, x: Floats, start: float) -> Floats:
        values, errors = np.full(len(x), start), np.zeros(len(x))
        t = np.minimum(x, 1e100 * self._mean)
        inside = np.flatnonzero(t > 1e-100 * self._mean)
        for rows in np.array_split(inside, 1 + len(inside) // 5000):
            far = self._tail_inverse.suits(t[rows])
            tail, body = rows[far], rows[~far]
            values[tail], errors[tail] = self._tail_inverse(t[tail], density=kind == "pdf")
            if kind == "cdf":
                values[tail] = 1 - values[tail]
            if self._is_costly and len(body) <= 4:  # a series shared by many times would not pay
                values[body], errors[body], _ = invert(self._bodies[kind].transform, t[body])
            else:
                values[body], errors[body] = self._bodies[kind](t[body])
        early = 1e-8 / np.maximum(t, 1e-100 * self._mean) if kind == "pdf" else 1e-8
        allowed = 1e-6 * np.abs(values) + np.where(t < self._mean, early, 1e-300)
        if kind == "pdf" and (valley := errors > allowed).any():
            allowed[valley] += 1e-6 * self._sf(t[valley]) / t[valley]  # a gap between two peaks
        warn_if_inaccurate(x, errors, allowed, "The queue's time scales are too far apart.")
        return values
