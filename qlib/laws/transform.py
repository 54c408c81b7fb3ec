"""A law known only by its Laplace-Stieltjes transform."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.errors import ModelError, warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.inversion import laplace
from qlib.numerics.inversion.derivatives import derivative_at_zero
from qlib.numerics.inversion.singularities import Survey, decay_rate, survey
from qlib.numerics.inversion.transform import Transform, limit_at_infinity, trusted_range
from qlib.validation import Complexes, Floats

_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-100  # an error below this is let pass, or a true zero would always warn


class TransformDistribution(ContinuousLaw):
    """The law of a time, from its transform E[exp(-sX)], by Euler inversion.

    An atom at zero is found and allowed for. Values usually have a relative error near 1e-9, in
    both tails too, because the line of inversion moves to the saddle point. An `AccuracyWarning`
    comes where that error may pass 1e-6: close to a jump, far out in a heavy tail, or where the
    formula cancels or overflows.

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

    _atom_error = 0.0

    def __init__(self, lst: Callable[[Any], Any]) -> None:
        self._transform = Transform("lst", lst)
        s = 10.0 ** np.arange(-60, 61)
        values = self._transform(s).real
        if not _tends_to_one(self._transform):
            validation.refuse("lst", float(values[50]), "tend to 1 as s tends to 0")
        atom, self._atom_error = limit_at_infinity(self._transform)
        if not -1e-9 < atom < 1 + 1e-9:
            raise ModelError(
                f"lst must tend to a probability as s grows; got {atom:.6g}. "
                "The formula for a queue does this when its load is above 1."
            )
        if self._atom_error > 1e-3:
            raise ModelError(
                "lst must show its limit as s grows, which is the atom at 0, but it overflows or "
                "turns to noise first. Rearrange it, or write it with mpmath."
            )
        self._atom = min(max(atom, 0.0), 1.0)
        early = np.flatnonzero((1 - values <= (1 - self._atom) / 100) & ~(s > self._reach))
        if self._atom == 1 or not early.size or early[-1] == len(s) - 1:
            raise ModelError("lst must decrease in s; for a constant time use Deterministic")
        self._typical_time = 0.01 / s[early[-1]]

    def atoms(self) -> tuple[Floats, Floats]:
        return (np.zeros(1), np.array([self._atom])) if self._atom else super().atoms()

    def _scale(self) -> float:
        return self._typical_time

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        if self._transform.real_only and s.imag.any():
            validation.refuse("s", s, "be real, since this transform refuses complex numbers")
        values = self._transform(s)
        if not np.isfinite(values).all():
            validation.refuse("s", s, "lie where the formula of this transform does not overflow")
        return values

    def _pdf(self, x: Floats) -> Floats:
        return self._evaluate("pdf", x, self._density_at_zero if (x == 0).any() else 0.0)

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate("cdf", x, self._atom)

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate("sf", x, 1 - self._atom)

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        values, levels = super()._quantile(below, above), np.minimum(below, above)
        for kind, side in (("cdf", below <= above), ("sf", below > above)):
            # The search may have ended in noise, or at the edge of where the formula works.
            if (chosen := side & (values > 0) & (values < np.inf)).any():
                found, errors = self._invert(kind, values[chosen])
                errors += np.abs(found - levels[chosen])
                self._check(values[chosen], errors, 2 * _TOLERANCE * levels[chosen])
        return values

    def _transform_of(self, kind: str, s: NDArray[Any]) -> Complexes:
        values = self._transform.continued(s)
        if kind == "pdf":
            return values - self._atom
        return (values if kind == "cdf" else 1 - values) / s

    @cached_property
    def _reach(self) -> float:
        """The s beyond which the formula cancels, overflows or underflows."""
        return trusted_range(self._transform)[1]

    @cached_property
    def _decay_rate(self) -> float:
        return decay_rate(self._transform, 1 / self._typical_time)

    @cached_property
    def _surveys(self) -> dict[float, Survey]:
        return {}

    @cached_property
    def _density_at_zero(self) -> float:
        value, error = limit_at_infinity(partial(self._transform_of, "pdf"), power=1)
        if error > _TOLERANCE * abs(value):
            warn_accuracy(f"the density at 0 may be off by {error:.1e}: the transform cancels")
        return value

    def _moment(self, n: int) -> float:
        value, error = derivative_at_zero(self._transform, n, 1 / self._typical_time)
        error *= 3  # the estimate is the usual size of the noise, which one value can exceed
        if error > 1e-8 * abs(value):
            warn_accuracy(
                f"moment {n} may be off by {error:.1e}: the transform is not analytic at s = 0, "
                "as with a heavy tail, or it is noisy"
            )
        return abs(value)

    def _evaluate(self, kind: str, x: Floats, start: float) -> Floats:
        values, errors = np.full(len(x), start), np.full(len(x), self._atom_error * (kind != "pdf"))
        if (x > 0).any():
            values[x > 0], errors[x > 0] = self._invert(kind, x[x > 0])
        early = x < self._typical_time
        values[(errors == np.inf) & (values == 0) & early] = start if start < np.inf else 0
        values[(errors == np.inf) & (values == 0) & ~early] = kind == "cdf"
        allowed = _TOLERANCE * np.abs(values) + _NEGLIGIBLE
        if kind == "pdf" and self._atom:  # taking it from the transform leaves rounding
            allowed += early * 1e-9 / self._typical_time
        self._check(x, errors, allowed)
        return values

    def _check(self, x: Floats, errors: Floats, allowed: Floats) -> None:
        laplace.warn_if_inaccurate(x, errors, allowed, laplace.advice_for(self._transform))

    @np.errstate(all="ignore")
    def _invert(self, kind: str, t: Floats) -> tuple[Floats, Floats]:
        transform = partial(self._transform_of, kind)
        if self._transform.real_only:
            return laplace.invert_from_real_axis(transform, t)[:2]
        values, errors, _ = laplace.invert(transform, t, terms=self._terms(t, 0.0))
        errors += self._rounding(kind, t)
        if (rough := np.flatnonzero(errors > 1e-9 * np.abs(values))).size:
            found, gaps = self._at_the_saddle(kind, t[rough])
            first, doubts = values[rough], errors[rough]
            # A shift past an unseen singularity would lose a part that the first answer holds.
            moves = np.abs(found - first)
            better = (moves <= 30 * doubts + gaps) & (gaps < 30 * doubts)
            values[rough] = np.where(better, found, first)
            errors[rough] = np.where(better, gaps, np.fmax(doubts, moves - gaps))
        # Past its reach, a formula that has cancelled can be as smooth as it is wrong.
        lost = t < 1 / self._reach
        if lost.any() and abs(self._transform(np.array([self._reach]))[0]) > 1e-100:
            values[lost], errors[lost] = 0, np.inf
        if (
            failed := (errors == np.inf) & (t > 0.03 / self._reach) & (t < 100 / self._reach)
        ).any():
            values[failed] = laplace.invert_from_real_axis(transform, t[failed])[0]  # a best guess
        return values, errors

    def _at_the_saddle(self, kind: str, t: Floats) -> tuple[Floats, Floats]:
        transform = partial(self._transform_of, kind)
        decay = self._decay_rate if kind != "cdf" and t.max() > self._typical_time / 100 else 0.0
        shifts = laplace.saddle_shifts(transform, t, decay)
        # A line, some 7/t to the right of the shift, must keep away from the 0/0 at s = 0.
        shifts = np.where(np.abs(shifts * t - 7) < 3, 4 / t, shifts)
        terms = np.maximum(self._terms(t, 0.0), 60)
        if (shifts > 0).any():
            terms = np.maximum(terms, self._terms(t, decay) * (shifts > 0))
        # One reading of a formula's noise can be small by chance, so take three.
        values, gaps = np.transpose(
            [
                laplace.invert(transform, t, shift=shifts - k / t, terms=terms)[:2]
                for k in (0, 0.1, 0.2)
            ],
            (1, 0, 2),
        )
        rounding = self._rounding(kind, t) * np.exp(np.minimum(-shifts * t, 700))
        errors = gaps.max(axis=0) + np.ptp(values, axis=0)
        return values.mean(axis=0), errors + rounding

    def _rounding(self, kind: str, t: Floats) -> Floats | float:
        """The error left by subtracting the atom from the transform, or the transform from 1."""
        return 1e-13 * self._atom / t if kind == "pdf" else 2e-14 * (kind == "sf")

    def _terms(self, t: Floats, decay: float) -> Floats:
        """Return the terms needed to follow any ripple in the law, once its decay is taken out."""
        if decay not in self._surveys:
            latest = 1e3 / decay if decay else 1e6 * self._typical_time
            decades = math.log10(latest / self._typical_time) + 12
            self._surveys[decay] = survey(
                lambda s: self._transform.continued(s - decay), latest, decades
            )
        return self._surveys[decay].terms(t)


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
