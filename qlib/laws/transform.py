"""A law known only by its Laplace-Stieltjes transform."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.errors import ModelError, warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.inversion import laplace
from qlib.numerics.inversion.derivatives import derivative_at_zero
from qlib.numerics.inversion.transform import ArrayFunction, Transform, limit_at_infinity
from qlib.validation import Complexes, Floats

_TAIL_TOLERANCE = 1e-6


class TransformDistribution(ContinuousLaw):
    """The law of a time, from its transform E[exp(-sX)], by Euler inversion.

    The density should be smooth; an atom at zero is found and allowed for. Values have an
    absolute error below 1e-9. In the far tail the line of inversion moves left, towards the
    transform's first singularity, which usually keeps a relative error below 1e-8. Where that
    cannot be done (a heavy tail, or a transform that refuses Re s < 0, as the `lst` of a law does)
    an `AccuracyWarning` comes once the relative error passes 1e-6.

    Parameters
    ----------
    lst : callable
        The transform, written for arrays or for scalars. It must tend to 1 at s = 0. The law
        can be pickled if this function can.

    Examples
    --------
    >>> law = TransformDistribution(lambda s: (2 / (2 + s)) ** 3)
    >>> print(f"{law.mean():.6f} {law.ppf(0.99):.6f} {law.sf(30):.6e}")
    1.500000 4.202973 1.629587e-23
    """

    def __init__(self, lst: Callable[[Any], Any]) -> None:
        self._transform = Transform("lst", lst)
        s = 10.0 ** np.arange(-60, 61)
        values = self._transform(s).real
        if not _tends_to_one(self._transform):
            validation.refuse("lst", float(values[50]), "tend to 1 as s tends to 0")
        self._atom = min(max(limit_at_infinity(self._transform)[0], 0.0), 1.0)
        early = np.flatnonzero(values >= (1 + self._atom) / 2)
        if self._atom == 1 or early[-1] == len(s) - 1:
            raise ModelError("lst must decrease in s; for a constant time use Deterministic")
        self._typical_time = 1 / s[early[-1] + 1]

    def atoms(self) -> tuple[Floats, Floats]:
        return (np.zeros(1), np.array([self._atom])) if self._atom else super().atoms()

    def _scale(self) -> float:
        return self._typical_time

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        if self._transform.real_only and s.imag.any():
            validation.refuse("s", s, "be real, since this transform refuses complex numbers")
        return self._transform(s)

    def _pdf(self, x: Floats) -> Floats:
        start = self._density_at_zero if (x == 0).any() else math.nan
        return self._invert(self._density_transform, x, start, decays=True)

    def _cdf(self, x: Floats) -> Floats:
        return self._invert(lambda s: self._transform(s) / s, x, self._atom, decays=False)

    def _sf(self, x: Floats) -> Floats:
        return self._invert(self._tail_transform, x, 1 - self._atom, decays=True, rounding=1e-10)

    def _density_transform(self, s: NDArray[Any]) -> Complexes:
        return self._transform(s) - self._atom

    def _tail_transform(self, s: NDArray[Any]) -> Complexes:
        return (1 - self._transform.continued(s)) / s

    @cached_property
    def _density_at_zero(self) -> float:
        def above_rounding(s: NDArray[Any]) -> Complexes:
            values = self._density_transform(s)
            return np.where(np.abs(values) > 1e-10 * self._atom, values, 0)

        value, error = limit_at_infinity(above_rounding, power=1)
        if error > laplace.TOLERANCE * abs(value):
            warn_accuracy(f"the density at 0 may be off by {error:.1e}: the transform cancels")
        return value

    def _moment(self, n: int) -> float:
        value, error = derivative_at_zero(self._transform, n, 1 / self._typical_time)
        if error > 1e-8 * abs(value):
            warn_accuracy(
                f"moment {n} may be off by {error:.1e}: the transform is not analytic at s = 0, "
                "as with a heavy tail, or it is noisy"
            )
        return abs(value)

    def _invert(
        self, transform: ArrayFunction, x: Floats, start: float, decays: bool, rounding: float = 0
    ) -> Floats:
        results = np.full(len(x), start)
        t = x[x > 0]
        if not t.size:
            return results
        route = laplace.invert_from_real_axis if self._transform.real_only else laplace.invert
        values, errors, scales = route(transform, t)
        allowed = laplace.TOLERANCE * scales
        if self._atom:  # removing it from the transform costs digits at small times
            allowed = np.maximum(allowed, _TAIL_TOLERANCE * np.abs(values))
        far = (values < 0.01 * scales) & (t > self._typical_time) & decays
        if far.any() and not self._transform.real_only:
            shifts = self._safe_shifts(t[far])
            shifted, shifted_errors, _ = laplace.invert(transform, t[far], shift=shifts)
            # Two rules can agree by chance, but the rounding in 1 - lst is always there.
            slack = errors[far] + np.maximum(allowed[far], rounding)
            consistent = np.abs(shifted - values[far]) <= slack
            better = consistent & (shifted_errors < errors[far] + 1e-4 * allowed[far])
            chosen = np.flatnonzero(far)[better]
            values[chosen], errors[chosen] = shifted[better], shifted_errors[better]
        allowed[far] = _TAIL_TOLERANCE * np.abs(values[far])
        laplace.warn_if_inaccurate(t, errors, allowed, laplace.advice_for(self._transform))
        results[x > 0] = values
        return results

    def _safe_shifts(self, t: Floats) -> Floats:
        """Walk along the negative axis, for each time, to the saddle point of the inversion.

        The tail's transform is real and rising there until its first singularity. Steps of 2/t
        are short beside the 12/t by which Euler's line stands to the right of the shift.
        """
        steps = np.zeros(len(t))
        walking = np.arange(len(t))
        with np.errstate(all="ignore"):
            previous = self._tail_transform(-2 / t).real
            while walking.size and steps.max() < 400:
                value = self._tail_transform(-2 * (steps[walking] + 2) / t[walking])
                growth = value.real / previous[walking]
                on_axis = (np.abs(value.imag) <= 1e-9 * value.real) & (growth > 1) & (growth < 7)
                previous[walking] = value.real
                walking = walking[on_axis]
                steps[walking] += 1
        # The odd fraction keeps every node off s = 0, where the tail's transform is 0/0.
        return np.where(steps > 0, 2 * steps - 0.75, 0) / t


def _tends_to_one(transform: Transform) -> bool:
    """Judge a transform by its values anywhere on the way to s = 0.

    A queue's transform cancels near 0, and in heavy load it turns to noise well short of 1. So a
    near miss is refused only if the values settle there.
    """
    values = transform(np.exp(2.3 * np.arange(-60, 61))).real  # powers of 10 all round alike
    with np.errstate(all="ignore"):
        miss = np.maximum(np.abs(values[1:] - 1), np.abs(values[:-1] - 1))
        settled = np.abs(np.diff(values))[miss < 0.01] < 1e-3 * miss[miss < 0.01]
    return bool((miss < 1e-6).any() or (settled.size and settled.sum() < 2))
