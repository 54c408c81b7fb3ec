"""Derivatives of a Laplace transform at zero, which are the moments of its law."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.special import comb

from qlib.numerics.inversion.transform import Transform

_CIRCLE_POINTS = 256
_AXIS_POINTS = 80


def derivative_at_zero(transform: Transform, n: int, scale: float) -> tuple[float, float]:
    """Return the n-th derivative at 0, which may be infinite, and an estimate of its error.

    `scale` is a value of s over which the transform changes appreciably.
    """
    with np.errstate(all="ignore"):
        if transform.real_only:
            return _from_the_right(transform, n, scale)
        one_sided = np.isnan(transform.continued(np.array([scale * (-1e-3 + 1e-3j)]))[0])
        route = _on_the_imaginary_axis if one_sided else _on_a_circle
        return route(transform, n, scale) or _from_the_right(transform, n, scale)


def _on_a_circle(transform: Transform, n: int, scale: float) -> tuple[float, float] | None:
    """Use Cauchy's formula on the largest circle that holds no singularity."""
    # A high derivative needs a circle close to the singularity, and so more points on it.
    fineness = 1 + n // 8
    points = fineness * _CIRCLE_POINTS
    circle = np.exp(2j * np.pi * (np.arange(points) + 0.5) / points)
    for radius in scale * 2.0 ** (-np.arange(24 * fineness) / fineness):
        coefficients = np.abs(np.fft.fft(transform.continued(radius * circle))) / points
        # A singularity inside the circle shows as negative powers, at the end of the list.
        noise = coefficients[-points // 4 :].max() + 1e-16 * coefficients.max()
        # Rounding, which a transform that cancels may magnify, is as large in the middle.
        rounding = 5 * coefficients[points // 2 : -points // 4].max()
        if noise < max(1e-13, rounding) and noise < 1e-9 * coefficients[n]:
            factor = math.factorial(n) / radius**n
            return float((-1) ** n * coefficients[n] * factor), float(noise * factor)
    return None


def _on_the_imaginary_axis(
    transform: Transform, n: int, scale: float
) -> tuple[float, float] | None:
    """Differentiate a Chebyshev series of the characteristic function, on the widest segment."""
    nodes = np.cos(np.pi * (np.arange(_AXIS_POINTS) + 0.5) / _AXIS_POINTS)
    slopes = chebyshev.chebval(0, chebyshev.chebder(np.eye(_AXIS_POINTS // 2), n))
    for width in scale * 2.0 ** -np.arange(24):
        series = fft.dct(transform(1j * width * nodes)) / _AXIS_POINTS
        kept, rest = np.split(series, 2)
        value, error = abs(slopes @ kept), (np.abs(rest).max() + 1e-16) * np.linalg.norm(slopes)
        if np.abs(rest).max() < 1e-14 and error < 1e-3 * value:
            return float((-1) ** n * value / width**n), float(error / width**n)
    return None


def _from_the_right(transform: Transform, n: int, scale: float) -> tuple[float, float]:
    """Extrapolate forward differences, which for a transform rise steadily to the moment."""
    steps = scale * 2.0 ** -np.arange(1 + max(6, 36 // n))
    k = np.arange(n + 1)
    estimates = transform(np.outer(steps, k + 1)).real @ ((-1.0) ** k * comb(n, k)) / steps**n
    gains = np.diff(estimates)
    if (gains[-3:] > 0.99 * gains[-4:-1]).all() and (gains[-4:] > 1e-3 * estimates[-1]).all():
        return (-1) ** n * math.inf, 0.0
    best, best_error = estimates[-1], abs(gains[-1]) + 1e-3 * abs(estimates[-1])
    for _ in range(2):  # Aitken's method removes the leading power of the step, whatever it is
        gains = np.diff(estimates)
        estimates = estimates[2:] - gains[1:] ** 2 / np.diff(gains)
        changes = np.nan_to_num(np.abs(np.diff(estimates)), nan=np.inf)
        errors = 3 * np.maximum(changes[1:], changes[:-1])
        if errors.min() < best_error:
            best, best_error = estimates[errors.argmin() + 1], errors.min()
    return float((-1) ** n * best), float(best_error) if best > 0 else math.inf
