"""Service times measured in slots."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.frozen import Frozen, read_only
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.numerics.markov import reachable

MAX_PHASES = 1000
MAX_MEAN = 1e12
SUM_TOLERANCE = 1e-9
_ROUNDING = 4 * np.finfo(float).eps


class DiscretePhaseType(MatrixGeometric):
    r"""A time of 1, 2, ... slots, with :math:`P(S = k) = \alpha T^{k-1} t`.

    The service starts in a phase drawn from :math:`\alpha`. In each slot it moves between
    phases by :math:`T`, or ends with the probability :math:`t = \mathbf 1 - T \mathbf 1` that
    is left over (Van Houdt and Alfa, Section 2).

    Parameters
    ----------
    alpha : array_like
        The law of the first phase. There may be up to 1000 phases, and some may be unused.
    T : array_like
        A square matrix whose rows sum to at most 1. The service must be sure to end.

    Examples
    --------
    A third of the jobs have the mean 5, and the rest the mean 20.

    >>> service = DiscretePhaseType([1 / 3, 2 / 3], [[4 / 5, 0], [0, 19 / 20]])
    >>> round(service.mean(), 9), int(service.ppf(0.99))
    (15.0, 82)
    """

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        self.alpha = validation.non_negative_array("alpha", alpha, 1, MAX_PHASES)
        matrix = validation.non_negative_array("T", T, 2, MAX_PHASES)
        self.T = validation.square("T", matrix, len(self.alpha))
        if self.alpha.max() > 2 or abs(self.alpha.sum() - 1) > SUM_TOLERANCE:
            validation.refuse("alpha", alpha, "sum to 1")
        if matrix.max() > 2 or matrix.sum(axis=1).max() > 1 + SUM_TOLERANCE:
            validation.refuse("T", T, "have rows that sum to at most 1")
        used = reachable(matrix, self.alpha > 0)
        moves = matrix[used][:, used]
        exits = np.array([math.fsum([1, *-row]) for row in moves])
        exits[exits < _ROUNDING] = 0  # three thirds leave no way out
        if not exits.any() or not reachable(moves.T, exits > 0).all():
            validation.refuse("T", T, "let the service end from every phase that it can reach")
        moves /= np.maximum(moves.sum(axis=1, keepdims=True), 1)
        super().__init__(self.alpha[used], moves, exits)
        with np.errstate(all="ignore"):
            if not self._visits.sum(axis=1).max() <= 2 * MAX_MEAN:
                validation.refuse("T", T, f"give a mean of at most {MAX_MEAN:g} from every phase")

    @classmethod
    def geometric(cls, mean: float) -> Self:
        """Return the law on 1, 2, ... that ends in each slot with probability 1 / `mean`.

        Examples
        --------
        >>> DiscretePhaseType.geometric(4).pmf([0, 1, 2])
        array([0.    , 0.25  , 0.1875])
        """
        return cls.erlang(1, mean)

    @classmethod
    def erlang(cls, phases: int, mean: float) -> Self:
        """Return the sum of `phases` equal geometric times, whose total has the given `mean`.

        Each lasts at least a slot, so `mean` is at least `phases`, and at most 1e12. If the two
        are equal, the time is constant.

        Examples
        --------
        >>> round(DiscretePhaseType.erlang(5, 15).var(), 9)
        30.0
        >>> DiscretePhaseType.erlang(3, 3).support()
        (3.0, 3.0)
        """
        count = validation.integer("phases", phases, minimum=1, maximum=MAX_PHASES)
        total = validation.real("mean", mean)
        if not count <= total <= MAX_MEAN:
            rule = f"be between the number of phases, {count}, and {MAX_MEAN:g}"
            validation.refuse("mean", mean, rule)
        onward, stay = count / total, (total - count) / total
        identity = np.eye(count)
        law = cls(identity[0], stay * identity + onward * np.eye(count, k=1))
        # For a long service, 1 - stay has lost digits that `onward` still has.
        vars(law)["exits"] = read_only(onward * identity[-1])
        del vars(law)["_visits"]
        return law

    __repr__ = Frozen.__repr__
