"""Numerical inversion of Laplace transforms, with an estimate of the error."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.errors import ModelError, warn_accuracy
from qlib.numerics.inversion.rules import (
    apply_rule,
    checked_rule,
    euler_rule,
    talbot_rule,
    weighted_sums,
)
from qlib.numerics.inversion.singularities import survey
from qlib.numerics.inversion.transform import (
    ArrayFunction,
    Transform,
    limit_at_infinity,
    trusted_range,
)
from qlib.validation import Floats

__all__ = ["apply_rule", "euler_rule", "invert", "invert_laplace", "talbot_rule"]

TOLERANCE = 1e-8  # of the size of f around t; terms are added until the error is a tenth of this
METHODS = "euler", "talbot"
_TERMS = 24, 60, 128, 512, 2048, 8192, 32768, 131072  # 24 settle most smooth densities at once
_STEPS = 3.5 * 2 ** (np.arange(80) / 8)  # places for a saddle point, in units of 1/t
_USUAL_TERMS = 2048  # more are spent only on an oscillation that is known to need them


def invert(
    transform: ArrayFunction,
    t: Floats,
    method: str = "euler",
    shift: ArrayLike = 0.0,
    log_factor: float = 0.0,
    terms: ArrayLike = 0,
) -> tuple[Floats, Floats, Floats]:
    """Invert at positive times, adding terms where they are needed. It never warns.

    Returns
    -------
    values, errors : ndarray
        f(t) and an estimate of its absolute error, which is inf where a rule broke down.
    scales : ndarray
        The size of f around t, against which an error can be judged in any unit of time.

    Notes
    -----
    With `shift` near the decay rate of f, the rule sees the flat function exp(shift t) f(t),
    and its absolute error becomes a relative one. A transform that would overflow there can be
    given divided by exp(`log_factor`). That function must not grow exponentially, and `terms`
    must be twice its number of periods before t, if it oscillates. `invert_laplace` finds both.
    """
    shifts = np.full(len(t), shift, dtype=float)
    with np.errstate(all="ignore"):
        longer, shorter = _averages(transform, t, shifts)
        # A steep climb would alias, and its size at later times is no measure of the error now.
        if (steep := (longer > 9 * shorter) & (shifts == 0)).any():
            shifts[steep] = saddle_shifts(transform, t[steep])
            longer[steep], shorter[steep] = _averages(transform, t[steep], shifts[steep])
        averages = np.maximum(longer, shorter)
        values, errors = _by_euler(transform, t, shifts, np.full(len(t), terms), averages)
        scales = np.maximum(averages, np.abs(values))
        if method == "talbot":
            # Two of Talbot's contours miss the same singularities, so Euler's rule is the judge.
            talbot = apply_rule(transform, t, talbot_rule(32), shifts)
            errors = np.where(np.isfinite(talbot), errors + np.abs(talbot - values), np.inf)
            values = np.where(np.isfinite(talbot), talbot, 0)
        if log_factor or shifts.any():
            root = np.exp(np.minimum(log_factor - shifts * t, 1400) / 2)  # its square may overflow
            values, scales = values * root * root, scales * root * root
            errors = np.where(errors < np.inf, errors * root * root, np.inf)
    return values, errors, scales


def _averages(transform: ArrayFunction, t: Floats, shifts: Floats) -> Floats:
    """Return s F(s) at two places. It is a weighted average of f over times up to about 1/s."""
    s = np.array([[3.0], [6.0]]) / t
    sizes = np.abs(s * transform(s - shifts + 0j).real)
    return np.where(sizes < np.inf, sizes, 0)


def _by_euler(
    transform: ArrayFunction, t: Floats, shifts: Floats, needed: Floats, averages: Floats
) -> tuple[Floats, Floats]:
    values, errors = np.zeros(len(t)), np.full(len(t), np.inf)
    too_fast = needed > _TERMS[-1]
    needed, unsettled = np.where(too_fast, 0, needed), np.ones(len(t), dtype=bool)
    for terms in _TERMS:
        if not unsettled.any():
            break
        todo = np.flatnonzero(unsettled & (needed <= terms))
        if not todo.size:
            continue
        rule = checked_rule(terms)
        sums = weighted_sums(transform, t[todo], rule, shifts[todo])
        # The real gap swings through zero as t moves; the complex one is the height of its swing.
        found, other_line, cut_short = sums[0].real, np.abs(sums[1].real), np.abs(sums[2])
        sizes = np.fmax(averages[todo], np.abs(found))
        # The lines can agree by chance, but rounding, as the weights magnify it, is always there.
        gaps = other_line + cut_short + 2e-16 * abs(rule[1][1, 0]) * sizes
        more = ~(gaps <= TOLERANCE / 10 * sizes)
        if len(todo) == len(t) and not more.any() and np.isfinite(sizes).all():
            return found, np.where(too_fast, np.inf, gaps)
        # More terms bring more rounding, so a good earlier answer is not given up for a worse,
        # unless they have come upon something new.
        earlier = errors[todo]
        news = (gaps > 30 * earlier) | (np.abs(found - values[todo]) > gaps + earlier)
        better = np.isfinite(found + gaps) & ((gaps < earlier) | news)
        values[todo[better]], errors[todo[better]] = found[better], gaps[better]
        if terms > _TERMS[0]:  # the lines have moved by now, and only terms are left to add
            noisy = (gaps > earlier / 2) & (gaps < 1e-5 * sizes) & ~news & (terms > 128)
            more &= (cut_short > other_line / 30) & ~noisy
        unsettled[todo] = more & (terms < np.maximum(_USUAL_TERMS, 8 * needed[todo]))
    return values, np.where(too_fast, np.inf, errors)


def saddle_shifts(transform: ArrayFunction, t: Floats, decay: float = 0.0) -> Floats:
    """Return for each time the shift, at most `decay`, at which Euler's terms are smallest.

    It is negative where f climbs steeply, as in a left tail, and positive in a right tail.
    """
    with np.errstate(all="ignore"):
        sizes = np.abs(transform(_STEPS[:, None] / t - decay + 0j))
        heights = np.log(sizes) + _STEPS[:, None]
        # A formula that cancels drops to 0 from its last digit, so keep well above that.
        last = np.where(sizes > 0, sizes, 1e280).min(axis=0) * (sizes[-1] == 0)
        usable = (sizes > 1e-280 + 1e8 * last) & (sizes < 1e280)
        lowest = np.where(usable, heights, np.inf).argmin(axis=0)
        return decay - (_STEPS[lowest] - _STEPS[0]) / t


def invert_from_real_axis(
    transform: ArrayFunction, t: Floats, method: str = "euler"
) -> tuple[Floats, Floats, Floats]:
    """Like `invert`, for a transform that takes only real s.

    Rational (AAA) fits carry it into the complex plane. That problem is ill-conditioned, so
    fits on different points are inverted, and their spread joins the error.
    """
    from scipy.interpolate import AAA  # slow to import, and seldom needed

    results = np.zeros((2, 3, len(t)))
    decades = np.floor(np.log10(t))
    for decade in np.unique(decades):
        times = t[decades == decade]
        for result, count in zip(results, (400, 277), strict=True):
            with np.errstate(all="ignore"):
                s = np.geomspace(1e-3, 1e3, count)
                samples = transform(s / 10**decade).real
            if (known := np.isfinite(samples)).mean() < 0.3:
                result[1, decades == decade] = np.inf
                continue
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                fit = AAA(s[known], samples[known], rtol=2e-15, max_terms=30, clean_up=False)
                poles, residues = fit.poles(), np.abs(fit.residues())
            units = times / 10**decade
            values, errors, scales = invert(fit, units, method)
            # Poles that the rule cannot see belong to growth, an oscillation or a bad fit.
            unseen = (np.outer(units, poles.real) > 10) | (np.outer(units, poles.imag) > 60)
            sizes = np.exp(np.minimum(np.outer(units, poles.real), 0))
            errors += 2 * (unseen * sizes) @ np.nan_to_num(residues)
            result[:, decades == decade] = np.array([values, errors, scales]) / 10**decade
    values, errors, scales = results[0]
    return values, np.maximum(errors, results[1, 1]) + 3 * np.abs(values - results[1, 0]), scales


def warn_if_inaccurate(t: Floats, errors: Floats, allowed: Floats, advice: str) -> None:
    """Issue one `AccuracyWarning` for all the times whose error exceeds what is allowed."""
    failed = ~(errors <= allowed)
    if failed.any():
        worst = np.flatnonzero(failed)[errors[failed].argmax()]
        warn_accuracy(
            f"Laplace inversion is unreliable at {failed.sum()} of {len(t)} times: the error may "
            f"be {errors[worst]:.1e} at t = {t[worst]:g}. {advice}"
        )


def advice_for(transform: Transform) -> str:
    """Say what a user can do about a failed inversion of this transform."""
    if transform.real_only:
        return "The transform refuses complex s: write it with cmath or numpy in place of math."
    return (
        "Usual causes are a jump, a kink, a delay, a very fast oscillation, a very small value, "
        "or a formula that cancels or overflows: rearrange it, or write it with mpmath."
    )


def _invert_unknown(
    transform: Transform, t: Floats, method: str, abscissa: float
) -> tuple[Floats, Floats, Floats]:
    """Look for growth and oscillation first, since no estimate of the error would show them."""

    def moved(by: float) -> ArrayFunction:
        return (lambda s: transform(s + by)) if by else transform

    if transform.real_only:
        results = np.array(invert_from_real_axis(moved(abscissa), t, method))
        with np.errstate(all="ignore"):
            values, errors, scales = np.where(results == 0, 0, results * np.exp(abscissa * t))
        return values, errors, scales
    latest = t.max()
    decades = math.log10(latest) - math.log10(t.min()) + (14 if transform.takes_arrays else 8)
    seen = survey(moved(abscissa), latest, decades)
    if seen.growth:
        low, abscissa = abscissa, abscissa + seen.growth
        endless = seen.growth > min(10 ** (decades - 1) / latest, trusted_range(transform)[1])
        if endless or (seen := survey(moved(abscissa), latest, decades)).growth:
            raise ModelError(
                "transform must be analytic to the right of some line; it is still singular near "
                f"Re s = {abscissa:.1g}. A root or a logarithm may be on the wrong branch."
            )
        while abscissa - low > max(1 / latest, 1e-15 * abs(abscissa)):
            middle = (low + abscissa) / 2
            if (trial := survey(moved(middle), latest, decades)).growth:
                low = middle
            else:
                abscissa, seen = middle, trial
    shifts = saddle_shifts(transform, t, -abscissa) if abscissa else 0.0
    if abscissa <= 0:
        return invert(transform, t, method, shifts, terms=seen.terms(t))
    # Shifting magnifies the part of f that does not grow, which is then no measure of its size.
    terms = np.maximum(seen.terms(t), _TERMS[1])
    values, errors, scales = invert(transform, t, method, shifts, terms=terms)
    return values, errors, np.minimum(scales, np.minimum(np.abs(values), 1e306))


def _at_an_end(transform: Transform, t: float) -> tuple[float, float]:
    """Return the limit of f at 0 or at inf, and its error."""
    if t == 0:
        return limit_at_infinity(transform, power=1)
    if not transform.real_only:
        seen = survey(transform, float(np.fmin(1e15, 1e-4 / trusted_range(transform)[0])), 30)
        if seen.growth or (seen.lifetimes * seen.frequencies > 1e8).any():
            validation.refuse("t", t, "be finite, since f grows or oscillates for ever")
    return limit_at_infinity(lambda s: transform(1 / s), power=-1)


def invert_laplace(
    transform: Callable[[Any], Any],
    t: ArrayLike,
    method: str = "euler",
    *,
    abscissa: float = 0.0,
    return_error: bool = False,
) -> Any:
    r"""Find a real function :math:`f(t)` from :math:`F(s) = \int_0^\infty e^{-st} f(t)\,dt`.

    F is first searched for singularities on or beyond the imaginary axis, so f may grow or
    oscillate.

    Parameters
    ----------
    transform : callable
        F. One written for numpy arrays is fastest; one written for scalars, with cmath, mpmath
        or math, is called point by point.
    t : array_like
        Times. The result is 0 before time 0, and at 0 and inf it is the limit of s F(s).
    method : {"euler", "talbot"}
        Euler's rule stays in the right half-plane and adds terms until it converges. Talbot's
        needs F in the left half-plane too, with its singularities near the negative axis.
    abscissa : float
        The real part of the rightmost singularity, if it is known; s is shifted by it. For a
        decaying f it is negative, and gives a far tail its relative accuracy.
    return_error : bool
        Also return an estimate of the absolute error.

    Warns
    -----
    AccuracyWarning
        Where the estimated error exceeds 1e-8 of the size of f up to t. The error is absolute:
        for a far tail, give `abscissa` or use `TransformDistribution`.

    Examples
    --------
    >>> invert_laplace(lambda s: 2 / (s + 2), [0, 1]).round(8)
    array([2.        , 0.27067057])
    >>> print(f"{invert_laplace(lambda s: 1 / (s - 1), 60):.6e}")
    1.142007e+26
    >>> print(f"{invert_laplace(lambda s: 1 / (s + 1), 60, abscissa=-1):.6e}")
    8.756511e-27
    """
    function = Transform("transform", transform)
    method = validation.choice("method", method, METHODS)
    abscissa = validation.real("abscissa", abscissa)
    times = validation.points("t", t)
    t, results = times.ravel(), np.zeros((3, times.size))
    inside = (t > 0) & (t < np.inf)
    if inside.all() and t.size:
        results[:] = _invert_unknown(function, t, method, abscissa)
    else:
        if inside.any():
            results[:, inside] = _invert_unknown(function, t[inside], method, abscissa)
        for end in np.unique(t[~inside & (t >= 0)]):
            limit, error = _at_an_end(function, end)
            results[:, t == end] = [[limit], [error], [abs(limit)]]
    values, errors, scales = results
    if (failed := inside & (errors == np.inf)).any():
        with np.errstate(all="ignore"):
            nowhere = np.isnan(function(abscissa + 7 / t[failed])).all()
        if nowhere and failed.sum() == inside.sum():
            raise ModelError(
                f"transform must be finite for Re s > {abscissa:g}; it returned nan or inf. "
                "Rearrange a formula that overflows, or give abscissa for a function that grows."
            )
    advice = advice_for(function) + ' Try method="euler".' * (method == "talbot")
    warn_if_inaccurate(t, errors, TOLERANCE * scales + 1e-270, advice)
    results[:2, np.isnan(t)] = np.nan
    values, errors = values.reshape(times.shape)[()], errors.reshape(times.shape)[()]
    return (values, errors) if return_error else values
