"""Arrivals driven by a Markov chain: in continuous time, and in slots."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.classic.phase_type import MAX_MEAN, MAX_PHASES, PhaseType
from qlib.frozen import Frozen, read_only
from qlib.numerics.chains.markov import closed_classes, reachable, stationary
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats


class MAP(Frozen):
    r"""A Markovian arrival process: arrivals whose gaps may be of any shape, and correlated.

    The phase moves from i to j without an arrival at the rate ``D0[i, j]``, and with one at the
    rate ``D1[i, j]``.

    Parameters
    ----------
    D0, D1 : array_like
        Square matrices of up to 1000 phases. Their sum is a generator with one closed class of
        phases. Only the diagonal of `D0` is negative.

    Attributes
    ----------
    phase_law : ndarray
        The stationary law :math:`\theta` of :math:`D_0 + D_1`.
    rate : float
        Arrivals in a unit of time, :math:`\lambda = \theta D_1 \mathbf 1`.

    Examples
    --------
    A Poisson stream whose rate switches between 3 and 1:

    >>> bursts = MAP([[-3.1, 0.1], [0.1, -1.1]], [[3, 0], [0, 1]])
    >>> print(f"{bursts.rate:.3f} {bursts.autocorrelation(1):.3f}")
    2.000 0.163
    """

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        self.D0 = validation.rate_matrix("D0", D0, MAX_PHASES)
        self.D1 = validation.non_negative_matrix("D1", D1, MAX_PHASES, len(self.D0))
        validation.shortfalls("(D0 + D1)", np.hstack([self.D0, self.D1]), 0, balanced=True)
        self.phase_law = _phase_law(self.D0 + self.D1)
        self.rate = float(self.phase_law @ self.D1.sum(axis=1))
        if not self.rate > 0:
            validation.refuse("D1", D1, "give some arrivals in the long run")

    @classmethod
    def poisson(cls, rate: float) -> Self:
        """Return the Poisson process.

        Examples
        --------
        >>> MAP.poisson(2)
        MAP(D0=[[-2]], D1=[[2]])
        """
        rate = validation.positive("rate", rate)
        return cls([[-rate]], [[rate]])

    def interarrival(self) -> PhaseType:
        """Return the law of the gap between one arrival and the next, in the long run."""
        exits = self.D1.sum(axis=1)
        between = self.D0 - np.diag(self.D0.diagonal())
        law = PhaseType(self._after_arrival(), between - np.diag(between.sum(axis=1) + exits))
        # A rate of arrivals that is tiny beside the switching has lost digits in the diagonal.
        vars(law)["exits"] = read_only(exits[reachable(between, law.alpha > 0)])
        return law

    def autocorrelation(self, lag: ArrayLike) -> Any:
        """Return the correlation of two gaps that are `lag` arrivals apart, for one lag or many."""
        lags = validation.points("lag", lag)
        steps = [validation.integer("lag", k, maximum=10**15) for k in np.ravel(lag).tolist()]
        start = self._after_arrival()
        times = self.rate * expected_visits(self.D0, self.D1.sum(axis=1))  # in mean gaps
        means = times.sum(axis=1)
        # Without its limit, the power of the phases' chain keeps its digits as it dies away.
        forgetting = times @ self.D1 / self.rate - start
        variance = 2 * start @ times @ means - 1
        values = [
            start @ times @ np.linalg.matrix_power(forgetting, k) @ means / variance if k else 1.0
            for k in steps
        ]
        return np.reshape(values, lags.shape)[()]

    def summary(self) -> dict[str, object]:
        """Return the size, the rate, and two measures of burstiness."""
        return {
            "phases": len(self.D0),
            "rate": self.rate,
            "squared coefficient of variation": self.interarrival().var() * self.rate**2,
            "correlation of successive gaps": self.autocorrelation(1),
        }

    def _after_arrival(self) -> Floats:
        return self.phase_law @ self.D1 / self.rate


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
        self.D0 = validation.non_negative_matrix("D0", D0, MAX_PHASES)
        self.D1 = validation.non_negative_matrix("D1", D1, MAX_PHASES, len(self.D0))
        validation.shortfalls("(D0 + D1)", np.hstack([self.D0, self.D1]), 1, balanced=True)
        sums = (both := self.D0 + self.D1).sum(axis=1)
        self.rate = float(_phase_law(both / sums[:, None]) @ (self.D1.sum(axis=1) / sums))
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


def _phase_law(moves: Floats) -> Floats:
    if len(closed_classes(moves)) > 1:
        validation.refuse("D0 + D1", moves, "have only one closed class of phases")
    return stationary(moves)


def _chance(name: str, value: object) -> float:
    chance = validation.real(name, value)
    if not 1e-14 <= chance <= 1:
        validation.refuse(name, value, "be between 1e-14 and 1")
    return chance
