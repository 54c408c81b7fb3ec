"""Derivatives of a Laplace transform at zero, which are the moments of its law."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.special import comb

from qlib.numerics.inversion.singularities import power_series
from qlib.numerics.inversion.transform import Transform, limit_at_infinity
from qlib.validation import Complexes, Floats

_CIRCLE_POINTS = 256
_AXIS_POINTS = 80
_OCTAVES = 64


def derivative_at_zero(transform: Transform, n: int, scale: float) -> tuple[float, float]:
    """Return the n-th derivative at 0, which may be infinite, and an estimate of its error.

    The transform is 1 at 0, and `scale` is a value of s over which it changes appreciably.
    """
    size, error = 0.0, math.inf
    with np.errstate(all="ignore"):
        if not transform.real_only:
            one_sided = np.isnan(transform.continued(np.array([scale * (-1e-3 + 1e-3j)]))[0])
            route = _on_the_imaginary_axis if one_sided else _on_circles
            for found in route(transform, n, n * scale):
                if found[1] > error:
                    break
                size, error = found
                if error < 1e-11 * size:
                    break
        if not error <= 1e-9 * size:
            found = limit_at_infinity(partial(_difference, transform, n, scale))
            if error == math.inf or (found[1] < error and abs(found[0] - size) < 3 * error):
                size, error = found
    return (-1) ** n * size, error


def _on_circles(transform: Transform, n: int, scale: float) -> Iterator[tuple[float, float]]:
    """Use Cauchy's formula on ever smaller circles that hold no singularity."""
    # A high derivative needs a circle close to the singularity, and so more points on it.
    fineness = 1 + n // 8
    for radius in scale * 2.0 ** (-np.arange(_OCTAVES * fineness) / fineness):
        sizes, noise = power_series(transform, 0, radius, fineness * _CIRCLE_POINTS)
        if noise < math.inf and sizes[1] < 1e-10:
            return
        if max(1e-9 * sizes[n], 1e-14) < noise < 1e-6 * sizes[n]:  # more points average it away
            sizes, noise = power_series(transform, 0, radius, 16 * fineness * _CIRCLE_POINTS)
        # A rare slow part has a pole too near 0 to show, but the series then falls short of 1.
        if noise < 1e-6 * sizes[n] and abs(sizes[0] - 1) < 1e-14 + 10 * noise:
            factor = np.exp(math.lgamma(n + 1) - n * math.log(radius) + np.log(sizes[n]))
            yield float(factor), float(factor * noise / sizes[n])


def _on_the_imaginary_axis(
    transform: Transform, n: int, scale: float
) -> Iterator[tuple[float, float]]:
    """Differentiate Chebyshev series of the characteristic function, on ever shorter segments."""
    nodes = np.cos(np.pi * (np.arange(_AXIS_POINTS) + 0.5) / _AXIS_POINTS)
    slopes = chebyshev.chebval(0, chebyshev.chebder(np.eye(_AXIS_POINTS // 2), n))
    for width in scale * 2.0 ** -np.arange(_OCTAVES):
        series = fft.dct(transform(1j * width * nodes) - 1) / _AXIS_POINTS
        series[0] /= 2
        kept, rest = np.split(series, 2)
        if np.abs(kept).max() < 1e-12:
            return
        value, error = abs(slopes @ kept), (np.abs(rest).max() + 1e-16) * np.linalg.norm(slopes)
        reaches_one = abs(chebyshev.chebval(0, kept)) < 1e-13
        if reaches_one and np.abs(rest).max() < 1e-14 and error < 1e-3 * value:
            yield float(value / width**n), float(error / width**n)


def _difference(transform: Transform, n: int, scale: float, fineness: Floats) -> Complexes:
    """A forward difference, which for a transform rises steadily to the moment."""
    steps, k = scale / fineness, np.arange(n + 1)
    return transform(steps[..., None] * (k + 1)) @ ((-1.0) ** k * comb(n, k)) / steps**n
