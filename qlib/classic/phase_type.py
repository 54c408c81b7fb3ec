"""Phase-type laws as users give them: in continuous time, and in slots."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.frozen import Frozen, read_only
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.numerics.chains.markov import reachable
from qlib.validation import SUM_TOLERANCE, Floats

MAX_PHASES = 1000
MAX_MEAN = 1e12
_ROUNDING = 4 * np.finfo(float).eps


class PhaseType(MatrixExponential):
    r"""The time until a finite Markov chain exits, with :math:`P(S > x) = \alpha e^{Tx} \mathbf 1`.

    The chain starts in a phase drawn from :math:`\alpha`, moves between phases at the rates in
    :math:`T`, and ends at the rates :math:`t = -T \mathbf 1`.

    Parameters
    ----------
    alpha : array_like
        The law of the first phase. There may be up to 1000 phases, and some may be unused.
    T : array_like
        A square matrix, not negative off its diagonal, whose rows sum to at most 0. The chain
        must be sure to end.

    Examples
    --------
    Nine jobs in ten have the mean 1, and the rest the mean 11.

    >>> service = PhaseType([0.9, 0.1], [[-1, 0], [0, -1 / 11]])
    >>> print(f"{service.mean():.3f} {service.ppf(0.99):.3f}")
    2.000 25.328
    """

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        self.alpha = _first_phase(alpha)
        self.T = matrix = validation.rate_matrix("T", T, MAX_PHASES, len(self.alpha))
        super().__init__(*_used_phases(self.alpha, matrix, row_sum=0))

    @classmethod
    def erlang(cls, phases: int, mean: float) -> Self:
        """Return the sum of `phases` equal exponential times, whose total has the given `mean`.

        Examples
        --------
        >>> PhaseType.erlang(2, 0.5)
        PhaseType(alpha=[1, 0], T=[[-4, 4], [0, -4]])
        """
        count = validation.integer("phases", phases, minimum=1, maximum=MAX_PHASES)
        rate = count / validation.positive("mean", mean)
        return cls(np.eye(1, count)[0], rate * (np.eye(count, k=1) - np.eye(count)))

    __repr__ = Frozen.__repr__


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
        self.alpha = _first_phase(alpha)
        self.T = matrix = validation.non_negative_matrix("T", T, MAX_PHASES, len(self.alpha))
        initial, moves, exits = _used_phases(self.alpha, matrix, row_sum=1)
        super().__init__(initial, moves / np.maximum(moves.sum(axis=1, keepdims=True), 1), exits)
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


def _first_phase(alpha: ArrayLike) -> Floats:
    law = validation.non_negative_array("alpha", alpha, 1, MAX_PHASES)
    if law.max() > 2 or abs(law.sum() - 1) > SUM_TOLERANCE:
        validation.refuse("alpha", alpha, "sum to 1")
    return law


def _used_phases(alpha: Floats, T: Floats, row_sum: int) -> tuple[Floats, Floats, Floats]:
    """Return alpha, T and what its rows lack of `row_sum`, for the phases that can be reached."""
    used = reachable(T, alpha > 0)
    moves, exits = T[used][:, used], validation.shortfalls("T", T, row_sum)[used]
    # Three thirds leave no way out.
    exits[exits < _ROUNDING * (row_sum or -moves.diagonal())] = 0
    if not exits.any() or not reachable(moves.T, exits > 0).all():
        validation.refuse("T", T, "let the service end from every phase that it can reach")
    return alpha[used], moves, exits
