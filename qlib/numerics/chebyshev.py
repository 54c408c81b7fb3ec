"""Piecewise polynomial interpolation at Chebyshev points."""

import numpy as np
from scipy import sparse

from qlib.validation import Floats

DEGREE = 16
UNIT_POINTS = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_BARYCENTRIC = (-1.0) ** np.arange(DEGREE + 1) * np.r_[0.5, np.ones(DEGREE - 1), 0.5]
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * UNIT_POINTS - 1, DEGREE))


def panel_points(edges: Floats) -> Floats:
    """Return the points of all the panels between `edges`. Neighbours share an end."""
    inner = edges[:-1, None] + np.diff(edges)[:, None] * UNIT_POINTS[:-1]
    return np.append(inner, edges[-1])


def interpolation(edges: Floats, x: Floats) -> sparse.csr_array:
    """Return the matrix that takes values at `panel_points` to values at x.

    Beyond the edges the function is taken as constant.

    Examples
    --------
    >>> edges = np.array([0.0, 1.0, 2.0])
    >>> interpolation(edges, np.array([0.3, 1.5])) @ panel_points(edges) ** 2
    array([0.09, 2.25])
    """
    panel = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    offsets = np.clip((x - edges[panel]) / np.diff(edges)[panel], 0, 1)[:, None] - UNIT_POINTS
    weights = _BARYCENTRIC / np.where(abs(offsets) < 1e-100, 1e-100, offsets)
    weights /= weights.sum(axis=1, keepdims=True)
    columns = DEGREE * panel[:, None] + np.arange(DEGREE + 1)
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), (DEGREE + 1) * np.arange(len(x) + 1)),
        shape=(len(x), DEGREE * (len(edges) - 1) + 1),
    )


def coefficients(samples: Floats) -> Floats:
    """Return the Chebyshev coefficients of each row of values, taken at `UNIT_POINTS`."""
    # With one value taken out first, a constant stays exactly constant.
    terms = (samples - samples[:, :1]) @ _TO_COEFFICIENTS.T
    terms[:, 0] += samples[:, 0]
    return terms


def roughness(samples: Floats) -> Floats:
    """Estimate the error of interpolating each row of values, taken at `UNIT_POINTS`."""
    return abs(samples @ _TO_COEFFICIENTS[-3:].T).max(axis=1)
