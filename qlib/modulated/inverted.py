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
from qlib.numerics.inversion.saddle import TwoTails
from qlib.numerics.inversion.transform import Transform
from qlib.validation import Complexes, Floats


class InvertedSojournTime(ContinuousLaw):
    """The sojourn time of a long queue, from its transform.

    Values have a relative error near 1e-9, in both tails too, and warn where it may pass 1e-6.
    Samples of the transform serve many times, and are kept.
    """

    _cost = None  # older pickles look this name up

    def __init__(self, transform: SojournTransform, mean: float) -> None:
        self._transform, self._mean = transform, mean
        self._bound = self._transform.bound()
        self._is_costly = len(transform.solution.rules.downward) > 15

    @cached_property
    def _tails(self) -> TwoTails:
        return TwoTails(self._log, self._mean, self._bound)

    def _log(self, s: Complexes) -> Complexes:
        """The transform is scaled against overflow only, so very small values are unknown."""
        with np.errstate(all="ignore"):
            logs = self._transform.log(s)
        return np.where((s.imag == 0) & (logs.real < -640), np.nan, logs)

    def _pdf(self, x: Floats) -> Floats:
        start = 0.0
        if (x == 0).any():  # s F(s) either settles at the density, or falls by a power of s
            s = np.array([1e40, 1e50]) / self._mean
            near, far = s * self._transform(s).real
            start = far if far > near / 2 else 0.0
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
        if (rough := max(self.moment(2) - self._mean**2, 0)) > 1e-3 * self._mean**2:
            return rough
        # The moments cancel. But log |F(ih)| is -var h**2 / 2 + O(h**4), whatever the mean.
        h = min(0.05 / (rough**0.5 + 1e-6 * self._mean), 0.01 * self._bound) * np.array([1, 2])
        fine, coarse = -2 * self._transform.log(1j * h).real / h**2
        return float(4 * fine - coarse) / 3

    def _transform_of(self, kind: str, s: Complexes) -> Complexes:
        values = self._transform(s)
        return values if kind == "pdf" else (values if kind == "cdf" else 1 - values) / s

    def _invert(self, kind: str, x: Floats, start: float) -> Floats:
        values, errors = np.full(len(x), start), np.zeros(len(x))
        t = np.minimum(x, 1e100 * self._mean)
        inside = t > 1e-100 * self._mean
        alone = inside & (t < 1e-9 * self._mean)
        if self._is_costly and len(t) <= 4:  # a series shared by many times would not pay
            alone = inside & ~self._tails.right.suits(t)
        if alone.any():
            values[alone], errors[alone], _ = invert(partial(self._transform_of, kind), t[alone])
        shared = (t >= 1e-9 * self._mean) & ~(alone & (errors <= 1e-7 * values))
        values[shared], errors[shared] = self._tails(kind, t[shared])
        allowed = 1e-6 * np.abs(values) + 1e-300
        if kind == "pdf" and (valley := errors > allowed).any():
            # In a gap between two peaks, the density is judged by the mass on either side.
            masses = [self._tails(side, t[valley])[0] for side in ("cdf", "sf")]
            allowed[valley] += 1e-6 * np.minimum(*masses).clip(0) / t[valley]
        warn_if_inaccurate(
            x, errors, allowed, "The value is too small, or the queue's time scales too far apart."
        )
        return values
