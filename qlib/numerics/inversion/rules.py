"""Rules of inversion: nodes at which to sample a Laplace transform, and weights for the sum."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb

from qlib.numerics.inversion.tapered import taper
from qlib.numerics.inversion.transform import ArrayFunction
from qlib.validation import Complexes, Floats

Rule = tuple[Complexes, Complexes]

_CHUNK_NODES = 500_000


@cache
def euler_rule(terms: int, damping: float = 24.0) -> Rule:
    """Return nodes b and weights w of Euler's rule: f(t) = sum(Re(w F(b / t))) / t.

    It is the trapezoidal rule on the line Re s = damping / 2t. The aliasing error is
    exp(-damping) f(3t), and rounding is magnified by exp(damping / 2); 24 balances the two.
    The series alternates, so its last partial sums are averaged with binomial weights.
    """
    signs = _averaged(terms, 14)
    return damping / 2 + 1j * np.pi * np.arange(len(signs)), np.exp(damping / 2) * signs + 0j


def _averaged(terms: int, sums: int) -> Floats:
    binomial = comb(sums, np.arange(1, sums + 1)) / 2**sums
    return _alternating(np.concatenate([np.ones(terms + 1), np.cumsum(binomial[::-1])[::-1]]))


def _alternating(weights: Floats) -> Floats:
    return weights * np.append(0.5, (-1.0) ** np.arange(1, len(weights)))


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


@cache
def checked_rule(terms: int) -> Rule:
    """Return Euler's rule on several lines, with a column of weights for f and two for its error.

    Extrapolating across the lines removes aliasing, so they can stand near the axis and magnify
    noise less. The second column is the change when a line is dropped, and the third the change
    when terms are. A long series is tapered throughout, so that a jump elsewhere does no harm.
    """
    dampings = np.array([23.0, 24.0] if terms < 60 else [13.0, 14.0, 15.0])
    if terms <= 60:  # on a kink, the error is terms / 2 times what the last two terms gain
        fine, coarse, factor = _averaged(terms - 11, 22), _averaged(terms - 13, 22), terms / 2
    else:
        fine, coarse, factor = _alternating(taper(2 * terms)), _alternating(taper(terms)), 2
    dropped = factor * (fine - np.pad(coarse, (0, len(fine) - len(coarse))))
    aliases = np.vander(np.exp(dampings[0] - dampings), increasing=True)
    every, fewer = np.linalg.inv(aliases)[0], np.append(np.linalg.inv(aliases[:-1, :-1])[0], 0)
    columns = [(every, fine), (every - fewer, fine), (every, dropped)]
    weights = [np.kron(shares * np.exp(dampings / 2), series) for shares, series in columns]
    nodes = np.add.outer(dampings / 2, 1j * np.pi * np.arange(len(fine)))
    return nodes.ravel(), np.transpose(weights) + 0j


def apply_rule(transform: ArrayFunction, t: Floats, rule: Rule, shift: ArrayLike = 0.0) -> Floats:
    """Return exp(shift t) f(t) by one rule, unchecked; nan where the transform is not finite."""
    return weighted_sums(transform, t, rule, shift).real


def weighted_sums(transform: ArrayFunction, t: Floats, rule: Rule, shift: ArrayLike) -> Complexes:
    """Return the complex sums of a rule, with a row for each column of its weights."""
    nodes, weights = rule
    shifts = np.full(len(t), shift, dtype=float)
    sums = np.empty((len(t), *weights.shape[1:]), dtype=complex)
    parts = np.asarray(nodes, dtype=complex).view(float)[None]  # real products are quicker
    rows = max(1, _CHUNK_NODES // len(nodes))
    with np.errstate(all="ignore"):
        for start in range(0, len(t), rows):
            part = slice(start, start + rows)
            s = np.dot(1 / t[part, None], parts).view(complex)
            if shifts.any():
                s.real -= shifts[part, None]
            sums[part] = transform(s) @ weights
        sums.T[...] *= 1 / t
    return sums.T
