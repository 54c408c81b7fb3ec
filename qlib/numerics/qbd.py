"""Quasi-birth-and-death chains: levels of phases, with the same rates at every level.

Each function takes the rates one level `up`, within a level (`local`, whose diagonal is ignored)
and one level `down`. Nothing is subtracted, so small entries are as accurate as large ones, and
an entry that should be zero is exactly zero.
"""

import numpy as np

from qlib.numerics.markov import closed_classes, stationary
from qlib.numerics.visits import expected_visits
from qlib.validation import Floats

_MAX_DOUBLINGS = 200


def drifts(up: Floats, local: Floats, down: Floats) -> Floats:
    """Return the mean rates (up, down) far from level 0, a row for each closed class of phases.

    The chain has an equilibrium if the first is below the second in every row.
    """
    phases = up + local + down
    leaving = np.column_stack([up.sum(axis=1), down.sum(axis=1)])
    if len(phases) == 1:
        return leaving
    return np.array(
        [stationary(phases[np.ix_(kept, kept)]) @ leaving[kept] for kept in closed_classes(phases)]
    )


def first_passage(up: Floats, local: Floats, down: Floats) -> Floats:
    """Return G, the law of the phase in which a stable chain first reaches the level below.

    This is the logarithmic reduction of Latouche and Ramaswami. Each round watches the chain at
    every second level only, so that its steps `rise` and `fall` double in length.
    """
    times = expected_visits(local, (up + down).sum(axis=1))
    rise, fall = times @ up, times @ down
    passage, unfinished = fall, rise
    for _ in range(_MAX_DOUBLINGS):
        if unfinished.max() < 1e-100:
            break
        twice_up, twice_down = rise @ rise, fall @ fall
        visits = expected_visits(rise @ fall + fall @ rise, (twice_up + twice_down).sum(axis=1))
        rise, fall = visits @ twice_up, visits @ twice_down
        passage = passage + unfinished @ fall
        unfinished = unfinished @ rise
    return passage


def level_ratio(up: Floats, local: Floats, down: Floats, passage: Floats) -> Floats:
    """Return R, which takes the probabilities of one level to the next; `passage` is G.

    Examples
    --------
    >>> blocks = np.array([[1.0]]), np.array([[0.0]]), np.array([[4.0]])
    >>> level_ratio(*blocks, first_passage(*blocks))
    array([[0.25]])
    """
    return up @ expected_visits(local + up @ passage, down.sum(axis=1))
