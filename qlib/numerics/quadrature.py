"""Quadrature on panels: fixed Gauss-Legendre rules, and an adaptive rule."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from qlib.validation import Floats

_MOST_PANELS = 2000
# The end nodes lie just inside, so that a jump at an edge is no jump.
_NODES = np.clip((1 + np.polynomial.chebyshev.chebpts2(25)) / 2, 1e-12, 1 - 1e-12)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 24))
_MEANS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(25)])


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


def integrate(
    function: Callable[[Floats], Floats], edges: Floats, origin: float
) -> tuple[Floats, float]:
    """Integrate the rows that `function` returns, halving panels until each row has eight digits.

    The variable is the logarithm of the distance from `origin`, which lies below the `edges`.
    The rule is Clenshaw and Curtis's: its nodes reach the ends of a panel, so no jump hides there.

    Returns
    -------
    integrals : ndarray
        A row for each function, and a column for each panel.
    error : float
        An estimate for the sum of the first row.

    Examples
    --------
    >>> integrals, _ = integrate(lambda x: np.array([x > 2.5]), np.array([1.0, 3.0]), 0.0)
    >>> print(f"{integrals.sum():.8f}")
    0.50000000
    """

    def panels(left: Floats, right: Floats) -> Floats:
        width = np.log1p((right - left) / (left - origin))[:, None]
        x = left[:, None] + (left[:, None] - origin) * np.expm1(width * _NODES)
        terms = function(x.ravel()).reshape(-1, *x.shape) * (x - origin) * width
        series = np.moveaxis(terms @ _TO_SERIES.T, -1, 0)
        ends = np.broadcast_arrays(left, x[:, len(_NODES) // 2], right, series[0])[:3]
        return np.array([*ends, np.tensordot(_MEANS, series, 1), np.abs(series[-4:]).sum(axis=0)])

    table, previous = panels(edges[:-1], edges[1:]), np.inf
    while True:
        (left, middle, right), (integrals, errors) = table[:3, 0], table[3:]
        shares = (errors / (np.abs(integrals).sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
        rough = (shares > max(shares.max() / 100, 1e-10 / len(left))) & (
            right - left > 1e-14 * right
        )
        # A jump halves its share each time, but noise in the function does not.
        noisy = 0.8 * previous < shares.sum() < 3e-8
        if noisy or not rough.any() or not shares.sum() > 3e-9 or len(left) > _MOST_PANELS:
            return integrals, float(errors[0].sum())
        halves = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        table, previous = np.dstack([table[..., ~rough], panels(*halves)]), shares.sum()
