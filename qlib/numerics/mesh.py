"""Measures on an evenly spaced mesh, where a convolution is a product of power series."""

import numpy as np
from scipy import fft

from qlib.validation import Floats


def stencils(x: Floats, width: int = 6) -> tuple[np.ndarray, Floats]:
    """Return the whole numbers nearest to each x, none negative, and Lagrange's weights on them."""
    first = np.maximum(x.astype(int) - (width // 2 - 1), 0)
    offsets = (x - first) - np.arange(width)[:, None]
    weights = np.ones(offsets.shape)
    for j, k in zip(*np.nonzero(1 - np.eye(width)), strict=True):
        weights[j] *= offsets[k] / (j - k)
    return first[:, None] + np.arange(width), weights.T


def spread(x: Floats, masses: Floats, size: int, width: int = 6) -> Floats:
    """Move masses to the whole numbers below `size`, and keep their first `width` moments.

    Examples
    --------
    >>> spread(np.array([1.5]), np.array([16.0]), 5, width=4)
    array([-1.,  9.,  9., -1.,  0.])
    """
    points, weights = stencils(x, width)
    return np.bincount(points.ravel(), (weights * masses[:, None]).ravel(), size)[:size].astype(
        float
    )


def reciprocal(series: Floats) -> Floats:
    """Return as many terms of 1 / series, a power series with no zero in the unit disc."""
    length = fft.next_fast_len(8 * len(series), real=True)
    # On a slightly smaller circle, the terms that wrap round have faded to rounding error.
    damping = 0.01 ** (np.arange(len(series)) / len(series))
    return fft.irfft(1 / fft.rfft(series * damping, length), length)[: len(series)] / damping


def common_step(values: Floats) -> float:
    """Return the greatest step of which all the values are multiples, or 0 if it is too fine.

    Examples
    --------
    >>> round(common_step(np.array([0, 0.35, 1.4, 2.5])), 12), common_step(np.sqrt([1, 2]))
    (0.05, 0.0)
    """
    step = least = values[values > 0].min()
    while least < 1e6 * step:
        step = least / round(least / step)
        misses = abs(values - step * np.rint(values / step))
        if not (missed := misses > 1e-14 * values).any():
            return float(step)
        # Euclid's algorithm, with one value that is off the lattice.
        rest = misses[missed.argmax()]
        while rest > 1e-8 * least:
            step, rest = rest, abs(step - rest * round(step / rest))
        if misses[missed.argmax()] <= 1e-8 * least:
            break
    return 0.0
