"""Composite Gauss-Legendre quadrature."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from qlib.validation import Floats


def gauss_panels(edges: ArrayLike, order: int = 16) -> tuple[Floats, Floats]:
    """Return the nodes and weights of an `order`-point rule on each panel between `edges`.

    Examples
    --------
    >>> nodes, weights = gauss_panels([0, 1, 3])
    >>> print(f"{weights @ nodes**2:.6f}")
    9.000000
    """
    ends = np.asarray(edges, dtype=float)
    nodes, weights = roots_legendre(order)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
