"""Quasi-birth-and-death chains: levels of phases, with the same rates at every level.

The functions take the rates one level `up`, within a level (`local`, whose diagonal is ignored)
and one level `down`. G and R come without subtraction, so small entries are as accurate as large
ones, and an entry that should be zero is exactly zero.
"""

import numpy as np
from scipy import linalg

from qlib.errors import ModelError, warn_accuracy
from qlib.numerics.chains.doubling import Events, first_return
from qlib.numerics.chains.markov import closed_classes, stationary
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

STATED_ACCURACY = 1e-7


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

    The next step does not depend on the last, so doubling here is the logarithmic reduction of
    Latouche and Ramaswami.
    """
    times = expected_visits(local, (up + down).sum(axis=1))
    rise, fall = times @ up, times @ down
    return first_return(Events(rise, fall, rise, fall), negligible=1e-100)


def level_ratio(up: Floats, local: Floats, down: Floats, passage: Floats) -> Floats:
    """Return R, which takes the probabilities of one level to the next; `passage` is G.

    Examples
    --------
    >>> blocks = np.array([[1.0]]), np.array([[0.0]]), np.array([[4.0]])
    >>> level_ratio(*blocks, first_passage(*blocks))
    array([[0.25]])
    """
    return up @ expected_visits(local + up @ passage, down.sum(axis=1))


def as_chain(R: Floats, leaving: Floats, readout: Floats) -> tuple[Floats, Floats]:
    """Return c = inv(I - R) @ readout, and R rescaled by c into the moves of a Markov chain.

    R is non-negative but its rows may sum to more than 1, so this one solve must subtract.
    `leaving` is one minus its diagonal. The error grows like the number of the chain's jumps.
    """
    if leaving.min() > 0:
        matrix = -R / leaving[:, None]
        np.fill_diagonal(matrix, 1)
        factors = linalg.lu_factor(matrix)
        closing = linalg.lu_solve(factors, readout / leaving)
        closing += linalg.lu_solve(factors, readout / leaving - matrix @ closing)
    if not (leaving.min() > 0 and closing.min() > 0):
        raise ModelError("arrivals must keep the queue far enough from saturation to be solved")
    error = 2 * np.finfo(float).eps * (linalg.lu_solve(factors, closing) / closing).max()
    if not 0 < error <= STATED_ACCURACY:
        warn_accuracy(
            f"the queue empties so rarely that results may have a relative error of "
            f"{abs(error):.0e}: the load is very near its limit, or bursts are very long"
        )
    return closing, R * closing / closing[:, None]
