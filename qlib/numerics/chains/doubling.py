"""Where a walk with phases first comes back down, by structured doubling."""

from typing import NamedTuple

from qlib.errors import warn_accuracy
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

_MOST_STEPS = 200


class Events(NamedTuple):
    """The next step of a walk that rises or falls by one, and the phase after that step.

    The rows of [E, G] and of [H, F] sum to 1.
    """

    E: Floats  # a rise, then a rise
    G: Floats  # a rise, then a fall
    H: Floats  # a fall, then a rise
    F: Floats  # a fall, then a fall


def first_return(events: Events, negligible: float = 1e-16) -> Floats:
    """Return Ψ, the law of the phase when a rise is first undone, given the phase after it.

    The walk must drift downward. Each step watches it on a grid twice as coarse. After k steps,
    G covers the excursions of height up to 2**k, and E the rest, whose chance must become
    `negligible`. Only sums and products of probabilities occur, so the smallest entries are as
    accurate as the largest.
    """
    E, G, H, F = events
    for _ in range(_MOST_STEPS):
        rising = H @ E.sum(axis=1)
        Z = expected_visits(H @ G, F.sum(axis=1) + rising)
        EG, ZF = E @ G, Z @ F
        gain = EG @ ZF
        G = G + gain
        missing = E @ E.sum(axis=1) + EG @ (Z @ rising)
        # Convergence is quadratic, so an entry that gained 1e-6 of itself has 1e-12 to come. The
        # test is made on every entry, because a rare ending may need a rare excursion.
        if missing.max() < negligible and (gain <= 1e-6 * G + 1e-280).all():
            break
        ZHE = Z @ (H @ E)
        del Z, gain
        E, H, F = E @ E + EG @ ZHE, H + F @ ZHE, F @ ZF
        # Otherwise each step would double the rounding error in the row sums.
        for left, right in (E, G), (H, F):
            total = left.sum(axis=1, keepdims=True) + right.sum(axis=1, keepdims=True)
            left /= total
            right /= total
    else:
        warn_accuracy(f"doubling left out excursions of probability {missing.max():.1e}")
    return G / G.sum(axis=1, keepdims=True)
