"""Arrivals in slotted time, driven by a Markov chain."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.blocking.services import MAX_MEAN, MAX_PHASES, SUM_TOLERANCE
from qlib.frozen import Frozen
from qlib.numerics.markov import closed_classes, stationary
from qlib.validation import Floats


class DiscreteMAP(Frozen):
    r"""A discrete-time Markovian arrival process: at most one arrival a slot.

    In each slot the phase moves from i to j, with no arrival with probability ``D0[i, j]``, and
    with one with probability ``D1[i, j]`` (Van Houdt and Alfa, Section 2).

    Parameters
    ----------
    D0, D1 : array_like
        Square matrices of up to 1000 phases. Their sum is stochastic and has one closed class
        of phases, which may be periodic.

    Attributes
    ----------
    rate : float
        Arrivals a slot, :math:`\lambda = \gamma D_1 \mathbf 1`, where :math:`\gamma` is the
        stationary law of :math:`D_0 + D_1`. It must be at least 1e-15.

    Examples
    --------
    One arrival in every second slot:

    >>> DiscreteMAP(D0=[[0, 1], [0, 0]], D1=[[0, 0], [1, 0]]).rate
    0.5
    """

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        self.D0 = validation.square("D0", validation.non_negative_array("D0", D0, 2, MAX_PHASES))
        matrix = validation.non_negative_array("D1", D1, 2, MAX_PHASES)
        self.D1 = validation.square("D1", matrix, len(self.D0))
        with np.errstate(over="ignore"):
            sums = (both := self.D0 + self.D1).sum(axis=1)
        if abs(sums - 1).max() > SUM_TOLERANCE:
            validation.refuse("the row sums of D0 + D1", sums, "all be 1")
        if len(closed_classes(both)) > 1:
            validation.refuse("D0 + D1", both, "have only one closed class of phases")
        self.rate = float(stationary(both / sums[:, None]) @ (self.D1.sum(axis=1) / sums))
        if self.rate < 1e-15:
            validation.refuse("D1", D1, "give at least 1e-15 arrivals a slot in the long run")

    @classmethod
    def bernoulli(cls, p: float) -> Self:
        """Return the process with an arrival in each slot, independently, with probability `p`.

        Examples
        --------
        >>> DiscreteMAP.bernoulli(0.25)
        DiscreteMAP(D0=[[0.75]], D1=[[0.25]])
        """
        chance = _chance("p", p)
        return cls([[1 - chance]], [[chance]])

    @classmethod
    def interrupted_bernoulli(cls, mean_sojourn: float, arrival_probability: float) -> Self:
        """Return a source that is off (phase 0) and on (phase 1) by turns, as in Eq. (7.35).

        Parameters
        ----------
        mean_sojourn : float
            The mean of the geometric time spent in either phase, at least 1.
        arrival_probability : float
            The chance of an arrival in a slot that begins in the on phase.

        Examples
        --------
        >>> DiscreteMAP.interrupted_bernoulli(40, 1 / 16).rate
        0.03125
        """
        sojourn = validation.real("mean_sojourn", mean_sojourn)
        if not 1 <= sojourn <= MAX_MEAN:
            validation.refuse("mean_sojourn", mean_sojourn, f"be between 1 and {MAX_MEAN:g}")
        chances = np.array([[0], [_chance("arrival_probability", arrival_probability)]])
        moves = np.array([[sojourn - 1, 1], [1, sojourn - 1]]) / sojourn
        return cls((1 - chances) * moves, chances * moves)

    def summary(self) -> dict[str, object]:
        """Return the number of phases and the rate."""
        return {"phases": len(self.D0), "arrivals a slot": self.rate}


def _chance(name: str, value: object) -> float:
    chance = validation.real(name, value)
    if not 1e-14 <= chance <= 1:
        validation.refuse(name, value, "be between 1e-14 and 1")
    return chance


class ArrivalFactors(NamedTuple):
    """An arrival process without its transient phases, and with D1 = L M.

    An arrival is of one of r kinds, chosen by L. The stochastic matrix M then draws the next
    phase from the kind alone, so that a solver need remember only the kind.
    """

    D0: Floats
    L: Floats
    M: Floats


def factorise(arrivals: DiscreteMAP) -> ArrivalFactors:
    """Take as kinds the non-zero rows of D1, or its non-zero columns if they are fewer."""
    both = arrivals.D0 + arrivals.D1
    (kept,) = closed_classes(both)
    scale = both.sum(axis=1, keepdims=True)
    D0, D1 = ((matrix / scale)[np.ix_(kept, kept)] for matrix in (arrivals.D0, arrivals.D1))
    rows, columns = D1.any(axis=1), D1.any(axis=0)
    if columns.sum() <= rows.sum():
        return ArrivalFactors(D0, D1[:, columns], np.eye(len(kept))[columns])
    chances = D1.sum(axis=1)
    return ArrivalFactors(D0, np.diag(chances)[:, rows], D1[rows] / chances[rows, None])
