"""Numerical inversion of Laplace transforms, with an estimate of the error."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb

from qlib import validation
from qlib.errors import ModelError, warn_accuracy
from qlib.numerics.inversion.transform import ArrayFunction, Transform, limit_at_infinity
from qlib.validation import Complexes, Floats

Rule = tuple[Complexes, Complexes]

TOLERANCE = 1e-8  # of the size of f around t; terms are added until the error is a tenth of this
_AVERAGED_TERMS = 14
_CHUNK_NODES = 500_000


@cache
def euler_rule(terms: int, damping: float = 24.0) -> Rule:
    """Return nodes b and weights w of Euler's rule: f(t) = sum(Re(w F(b / t))) / t.

    It is the trapezoidal rule on the line Re s = damping / 2t. The aliasing error is
    exp(-damping) f(3t), and rounding is magnified by exp(damping / 2); 24 balances the two.
    The series alternates, so its last partial sums are averaged with binomial weights.
    """
    k = np.arange(terms + _AVERAGED_TERMS + 1)
    binomial = comb(_AVERAGED_TERMS, np.arange(1, _AVERAGED_TERMS + 1)) / 2**_AVERAGED_TERMS
    taper = np.concatenate([[0.5], np.ones(terms), np.cumsum(binomial[::-1])[::-1]])
    return damping / 2 + 1j * np.pi * k, np.exp(damping / 2) * (-1.0) ** k * taper + 0j


@cache
def talbot_rule(nodes: int) -> Rule:
    """Return nodes and weights, as `euler_rule` does, on Talbot's fixed contour.

    The contour bends round the negative axis, so every singularity must lie near that axis.
    """
    angle = np.pi * np.arange(1, nodes) / nodes
    cotangent = 1 / np.tan(angle)
    points = 0.4 * nodes * np.append(1, angle * (cotangent + 1j))
    slopes = np.append(0.5, 1 + 1j * (angle + (angle * cotangent - 1) * cotangent))
    return points, 0.4 * np.exp(points) * slopes


def apply_rule(transform: ArrayFunction, t: Floats, rule: Rule, shift: ArrayLike = 0.0) -> Floats:
    """Return exp(shift t) f(t) by one rule, unchecked; nan where the transform is not finite."""
    nodes, weights = rule
    shifts = np.broadcast_to(shift, t.shape)
    values = np.empty(len(t))
    rows = max(1, _CHUNK_NODES // len(nodes))
    with np.errstate(all="ignore"):
        for start in range(0, len(t), rows):
            part = slice(start, start + rows)
            s = np.outer(1 / t[part], nodes)
            s.real -= shifts[part, None]
            values[part] = np.einsum("ij,j->i", transform(s), weights).real / t[part]
    return values


# Each pair is a rule and a coarser one on a different contour; their gap estimates the error.
_RULE_PAIRS: dict[str, list[Callable[[], tuple[Rule, Rule]]]] = {
    "euler": [
        partial(lambda n: (euler_rule(n), euler_rule(2 * n // 3, 23.0)), terms)
        for terms in (30, 60, 150, 400, 1000)  # 30 settle most smooth densities at once
    ],
    "talbot": [lambda: (talbot_rule(32), talbot_rule(26))],
}
METHODS = tuple(_RULE_PAIRS)


def invert(
    transform: ArrayFunction,
    t: Floats,
    method: str = "euler",
    shift: ArrayLike = 0.0,
    log_factor: float = 0.0,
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
    given divided by exp(`log_factor`).
    """
    shifts = np.broadcast_to(np.asarray(shift, dtype=float), t.shape)
    values, errors = np.zeros(len(t)), np.full(len(t), np.inf)
    with np.errstate(all="ignore"):
        # s F(s) is a weighted average of f over times up to about 1/s.
        s = np.outer([3, 0.3], 1 / t)
        averages = np.nan_to_num(np.abs(s * transform(s - shifts + 0j)), posinf=0)
        averages = np.where(shifts > 0, averages[0], averages.max(axis=0))
    todo = np.arange(len(t))
    for pair in _RULE_PAIRS[method]:
        fine, coarse = (apply_rule(transform, t[todo], rule, shifts[todo]) for rule in pair())
        finite = np.isfinite(fine) & np.isfinite(coarse)
        todo, fine, coarse = todo[finite], fine[finite], coarse[finite]
        gaps = np.abs(fine - coarse)
        sizes = TOLERANCE * np.maximum(averages[todo], np.abs(fine))
        # More terms bring more rounding, so a good earlier answer is not given up for a worse.
        better = (gaps < errors[todo]) | (gaps > 100 * sizes)
        values[todo[better]], errors[todo[better]] = fine[better], gaps[better]
        todo = todo[errors[todo] > sizes / 10]
        if not todo.size:
            break
    decay = np.exp(log_factor - shifts * t)
    errors[np.isfinite(errors)] *= decay[np.isfinite(errors)]
    return values * decay, errors, np.maximum(averages, np.abs(values)) * decay


def invert_from_real_axis(
    transform: ArrayFunction, t: Floats, method: str = "euler"
) -> tuple[Floats, Floats, Floats]:
    """Like `invert`, for a transform that takes only real s.

    Rational (AAA) fits carry it into the complex plane. That problem is ill-conditioned, so two
    fits on different points are inverted, and their gap joins the error.
    """
    from scipy.interpolate import AAA  # slow to import, and seldom needed

    results = np.zeros((2, 3, len(t)))
    decades = np.floor(np.log10(t))
    for decade in np.unique(decades):
        for result, count in zip(results, (400, 277), strict=True):
            s = np.geomspace(1e-3, 1e3, count) / 10**decade
            samples = transform(s).real
            if not np.isfinite(samples).all():
                raise ModelError(f"transform must be finite for s from {s[0]:g} to {s[-1]:g}")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                fit = AAA(s, samples, rtol=2e-15, max_terms=30, clean_up=False)
            result[:, decades == decade] = invert(fit, t[decades == decade], method)
    values, errors, scales = results[0]
    return values, errors + 3 * np.abs(values - results[1, 0]), scales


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
    return "Usual causes are a jump, a kink, a delay, a noisy transform or a very small value."


def invert_laplace(
    transform: Callable[[Any], Any],
    t: ArrayLike,
    method: str = "euler",
    *,
    return_error: bool = False,
) -> Any:
    r"""Find :math:`f(t)` from :math:`F(s) = \int_0^\infty e^{-st} f(t)\,dt`.

    Parameters
    ----------
    transform : callable
        F, analytic for Re s > 0. One written for numpy arrays is fastest; one written for
        scalars, with cmath, mpmath or math, is called point by point.
    t : array_like
        Times. The result is 0 before time 0, and at 0 and inf it is the limit of s F(s).
    method : {"euler", "talbot"}
        Euler's rule stays in the right half-plane and adds terms until it converges. Talbot's
        needs F in the left half-plane too, with its singularities near the negative axis.
    return_error : bool
        Also return an estimate of the absolute error.

    Warns
    -----
    AccuracyWarning
        Where the estimated error exceeds 1e-8 of the size of f around t. The error is absolute:
        for a far tail, use `TransformDistribution`. Neither rule can notice an oscillation with
        more than about ten periods before t.

    Examples
    --------
    >>> invert_laplace(lambda s: 2 / (s + 2), [0, 1]).round(8)
    array([2.        , 0.27067057])
    """
    function = Transform("transform", transform)
    method = validation.choice("method", method, METHODS)
    times = validation.points("t", t)
    values = np.where(np.isnan(times), np.nan, 0.0)
    errors, scales = values.copy(), np.zeros(times.shape)
    inside = (times > 0) & (times < np.inf)
    if inside.any():
        route = invert_from_real_axis if function.real_only else invert
        values[inside], errors[inside], scales[inside] = route(function, times[inside], method)
    for end, approach, power in ((0.0, function, 1), (np.inf, lambda s: function(1 / s), -1)):
        if (at_end := times == end).any():
            values[at_end], errors[at_end] = limit_at_infinity(approach, power)
            scales[at_end] = np.abs(values[at_end])
    known = ~np.isnan(times)
    if inside.any() and np.isinf(errors[inside]).all() and method == "euler":
        raise ModelError("transform must be finite for Re s > 0; it returned nan or inf")
    warn_if_inaccurate(times[known], errors[known], TOLERANCE * scales[known], advice_for(function))
    return (values[()], errors[()]) if return_error else values[()]
