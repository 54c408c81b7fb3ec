"""Where a transform is singular, read from its Fourier coefficients on circles.

A rule of inversion sees only the transform near its own nodes. A singularity to their right is
growth, and one above them is an oscillation; either is missed by every rule alike. On a circle,
one just outside makes the coefficients fall slowly, and one inside brings negative powers.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from qlib.numerics.inversion.transform import ArrayFunction, Transform, trusted_range
from qlib.validation import Complexes, Floats

_POINTS = 128
_MOST_CIRCLES = 100


class Survey(NamedTuple):
    """What f does besides settling down."""

    frequencies: Floats  # of the oscillations and sharp features in f
    lifetimes: Floats  # the time by which each has died away
    growths: Floats  # bounds on the real parts of singularities with Re s > 0, or 0 for none

    @property
    def growth(self) -> float:
        return float(self.growths.max(initial=0))

    def terms(self, t: Floats) -> Floats:
        """Return how many terms a Fourier series needs to notice all that is alive at time t."""
        if not self.lifetimes.size:
            return np.zeros(len(t))
        order = np.argsort(self.lifetimes)
        highest = np.append(np.maximum.accumulate(self.frequencies[order][::-1])[::-1], 0)
        return highest[self.lifetimes[order].searchsorted(t)] * t / np.pi


def survey(transform: ArrayFunction, latest: float, decades: float = 14) -> Survey:
    """Search the right half-plane, over so many decades of |s|, for what matters up to a time.

    In log s the half-plane is a strip. A row of circles fills it, and wherever one is disturbed,
    circles of half the size are laid nearer to the imaginary axis.
    """
    places = np.arange(0, decades * math.log(10), np.pi / 2) - math.log(latest)
    with np.errstate(all="ignore"):
        found = list(_zoom(transform, places, np.pi / 2, latest))
    return Survey(*np.concatenate([np.empty((3, 0)), *found], axis=1))


def _zoom(transform: ArrayFunction, places: Floats, gap: float, latest: float) -> Iterator[Floats]:
    """Yield the columns of a survey, from circles in log s that stand `gap` from the axis."""
    centres = places + 1j * (np.pi / 2 - gap)
    series = _in_the_strip(transform, centres, 0.85 * gap, _POINTS)
    sizes, ends = np.maximum.reduceat(np.abs(series), [0, 48], axis=1).T
    if not (odd := ends > 1e-13 * sizes).any():
        return
    weights = np.nan_to_num(sizes * np.exp(places), posinf=0)
    odd &= weights > 1e-20 * weights.max()
    # Noise and aliasing change when the points do; a true coefficient does not.
    again = _in_the_strip(transform, centres[odd], 0.85 * gap, 3 * _POINTS - 2)
    rough, holed = (
        np.abs(again[:, k]).max(axis=1)
        > 5 * np.abs(again[:, k] - series[odd, k]).max(axis=1) + least * sizes[odd]
        for k, least in ((slice(48, 56), 1e-13), (slice(-24, None), 1e-9))
    )
    places = places[odd]
    if holed.any():
        holed &= np.exp(places) < trusted_range(transform)[1]
    radii, lifetimes = np.exp(places + gap), rough * 100 / (gap * np.exp(places))
    yield np.array([radii, lifetimes, holed * radii])[:, rough | holed]
    if gap > 1 and rough.any():  # a delay hides from wide circles all that lies higher up
        line = np.exp(places[rough][-1]) / 25
        for peak in _peaks(transform, line):
            yield np.array([[1.2 * peak], [16 / line], [0]])
            near = 6 * line / peak
            yield from _zoom(transform, np.log(peak) + near * np.arange(-1, 2), near, latest)
    places = places[rough & (lifetimes < 8 * latest)][-_MOST_CIRCLES:]
    if places.size and gap > 1e-14:
        places = np.sort(np.add.outer(places, gap / 2 * np.arange(-1.5, 2)), axis=None)
        places = places[np.diff(places, prepend=-np.inf) > gap / 4]
        yield from _zoom(transform, places, gap / 2, latest)


def _peaks(transform: ArrayFunction, line: float) -> Floats:
    """Return the frequencies at which a vertical line is rougher than in the octave before."""
    heights = 2 * line * np.arange(2**15)
    samples = transform(line + 1j * heights)
    sizes = np.nan_to_num(np.abs(np.diff(samples, 6)), posinf=0)
    tops = np.array([2**k + sizes[2**k : 2 ** (k + 1)].argmax() for k in range(2, 15)])
    rises = sizes[tops[1:]] > np.maximum(1.5 * sizes[tops[:-1]], 1e-11 * abs(samples[0]))
    return heights[tops[1:][rises] + 3]


def _in_the_strip(
    transform: ArrayFunction, centres: NDArray[Any], radius: float, points: int
) -> NDArray[Any]:
    """Return the Fourier coefficients of F(exp(z)) on circles in z."""
    if not centres.size:
        return np.empty((0, points), dtype=complex)
    factors = np.exp(radius * _upper(points))
    if not centres.imag.any():
        return _real_coefficients(transform(np.outer(np.exp(centres), factors)))
    samples = transform(np.outer(np.exp(centres), np.append(factors, factors[::-1].conj())))
    return fft.fft(samples) * _half_steps(points) / 2


@cache
def _upper(points: int) -> Complexes:
    """Half of the unit circle is enough for the transform of a real function."""
    return np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)


def _real_coefficients(upper: Complexes) -> Floats:
    """Return the coefficients from half of a circle. The negative powers come at the end."""
    return (fft.fft(upper, 2 * upper.shape[-1]) * _half_steps(2 * upper.shape[-1])).real


@cache
def _half_steps(points: int) -> Complexes:
    return np.exp(-1j * np.pi * fft.fftfreq(points)) * 2 / points


def power_series(
    transform: Transform, centre: float, radius: float, points: int
) -> tuple[Floats, float]:
    """Return the sizes of a law's Taylor terms on a circle, and their noise: inf if singular."""
    if not abs(np.angle(transform.continued(np.array([centre - radius]))[0])) < 1e-11:
        return np.zeros(points), math.inf  # the circle crosses a cut, or has passed a pole
    sizes = np.abs(_real_coefficients(transform.continued(centre + radius * _upper(points))))
    noise = sizes[-points // 4 :].max() + 1e-16 * sizes.max()
    # Rounding, which a transform that cancels may magnify, is as large in the middle.
    rounding = 5 * sizes[points // 2 : -points // 4].max() + 1e-14 * sizes.max()
    return sizes, noise if noise < min(rounding, 1e-6 * sizes.max()) else math.inf


def decay_rate(transform: Transform, scale: float) -> float:
    """Return how far a law's transform continues along the negative axis; 0 for a heavy tail."""
    reached, radius = 0.0, scale
    with np.errstate(all="ignore"):
        for _ in range(500):
            sizes, noise = power_series(transform, -reached, radius, 64)
            if noise < math.inf and (reached or abs(sizes[0] - 1) < 1e-14 + 10 * noise):
                reached, radius = reached + radius / 2, 1.2 * radius
            elif (radius := radius / 2) < max(1e-3 * reached, 1e-15 * scale):
                break
    return reached
