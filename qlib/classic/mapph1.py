"""The MAP/PH/1 queue."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlib import validation
from qlib.classic import simulator
from qlib.classic.arrivals import MAP
from qlib.classic.queue import FULL_LOAD, Queue, require_stable
from qlib.errors import ModelError, warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.numerics.chains import qbd
from qlib.numerics.chains.markov import stationary
from qlib.numerics.chains.visits import expected_visits
from qlib.simulation import check_effort
from qlib.validation import Floats

MAX_ORDER = 1000


class _BusyPeriods(NamedTuple):
    """A state is (arrival phase, service phase), without the transient arrival phases."""

    blocks: tuple[Floats, Floats, Floats]  # the length's rates: up, local and down
    passage: Floats  # G
    psi: Floats  # the arrival phase when a busy period ends, given the state at its start
    starts: Floats  # D1 ⊗ α
    idle: Floats  # the probability of an empty queue, by arrival phase


class MAPPH1(Queue):
    r"""Markovian arrivals and one server with phase-type service times.

    The length is a quasi-birth-death chain. With :math:`\Psi` the law of the arrival phase at the
    end of a busy period, and :math:`K = I \otimes T + \Psi (D_1 \otimes \alpha)`, the tails of
    both times have the form :math:`v e^{Kx} w`.

    Parameters
    ----------
    arrivals : MAP
    service : PhaseType
        The product of the two numbers of phases may be at most 1000.

    Attributes
    ----------
    rho : float
        The load. Results have a relative error near 1e-12, or :math:`10^{-15}/(1 - \rho)`.

    Examples
    --------
    >>> from qlib import PhaseType
    >>> bursts = MAP([[-3.1, 0.1], [0.1, -1.1]], [[3, 0], [0, 1]])
    >>> for arrivals in MAP.poisson(2), bursts:
    ...     print(f"{MAPPH1(arrivals, PhaseType.erlang(2, 0.4)).response_time().ppf(0.99):.2f}")
    6.88
    23.38
    """

    def __init__(self, arrivals: MAP, service: MatrixExponential) -> None:
        if not isinstance(arrivals, MAP):
            validation.refuse("arrivals", arrivals, "be a MAP, such as MAP.poisson(2)")
        if not isinstance(service, MatrixExponential) or service.atom:
            validation.refuse("service", service, "be a PhaseType, such as PhaseType.erlang(1, 2)")
        self.arrivals, self.service = arrivals, service
        if (order := len(arrivals.D0) * len(service.exits)) > MAX_ORDER:
            raise ModelError(
                f"the phases of arrivals times those of service must be at most {MAX_ORDER}; "
                f"got {order}"
            )
        self._recurrent = np.flatnonzero(arrivals.phase_law)
        self._visits = service.time_in_phases()
        self.rho = float(arrivals.rate * self._visits.sum())
        require_stable(self.rho, "(the rate of arrivals times the mean of service)", FULL_LOAD)
        if self.rho > 1 - 1e-7:
            warn_accuracy("the load is within 1e-7 of 1, so results may have under eight digits")

    def waiting_time(self) -> ContinuousLaw:
        return self._times[0]

    def response_time(self) -> ContinuousLaw:
        return self._times[1]

    def queue_length(self) -> DiscreteLaw:
        return self._length

    def _arrival_rates(self) -> tuple[Floats, Floats]:
        kept = np.ix_(self._recurrent, self._recurrent)
        return self.arrivals.D0[kept], self.arrivals.D1[kept]

    @cached_property
    def _busy_periods(self) -> _BusyPeriods:
        (D0, D1), alpha = self._arrival_rates(), self.service.initial
        same_arrival, same_service = np.eye(len(D0)), np.eye(len(alpha))
        blocks: Any = (
            np.kron(D1, same_service),
            np.kron(D0, same_service) + np.kron(same_arrival, self.service.rates.toarray()),
            np.kron(same_arrival, np.outer(self.service.exits, alpha)),
        )
        passage, starts = qbd.first_passage(*blocks), np.kron(D1, alpha)
        psi = passage.reshape(-1, len(D0), len(alpha)).sum(axis=2)
        idle = (1 - self.rho) * stationary(D0 + starts @ psi)
        return _BusyPeriods(blocks, passage, psi, starts, idle)

    @cached_property
    def _times(self) -> tuple[MatrixExponential, MatrixExponential]:
        *_, psi, starts, idle = self._busy_periods
        rate, phases = self.arrivals.rate, len(idle)
        D1 = self._arrival_rates()[1]
        K = np.kron(np.eye(phases), self.service.rates.toarray()) + psi @ starts
        # The vector v is known outright, and v K = -opening. Scaled by it, the transpose of K is
        # a Markov chain, so no system has to be solved and nothing is subtracted.
        v: Any = np.kron(self.arrivals.phase_law[self._recurrent] @ D1 / rate, self._visits)
        opening = idle @ starts / rate
        return (
            MatrixExponential.from_weights(psi @ D1.sum(axis=1), K.T, opening, v, opening.sum()),
            MatrixExponential.from_weights(np.tile(self.service.exits, phases), K.T, opening, v),
        )

    @cached_property
    def _length(self) -> MatrixGeometric:
        (up, local, down), passage, _, starts, idle = self._busy_periods
        times = expected_visits(local + up @ passage, down.sum(axis=1))
        R = up @ times
        # The phases' law v under endless work has v (I - R) = slack, which is known outright. As
        # for the times, that makes the transpose of R a chain, and inv(I - R) needs no subtraction.
        v: Any = np.kron(self.arrivals.phase_law[self._recurrent], self._visits).clip(1e-300)
        slack = np.kron(idle, self.service.initial) @ times
        closing = v @ expected_visits(R.T * v / v[:, None], slack / v) / v
        moves = R * closing / closing[:, None]
        return MatrixGeometric(idle @ starts @ times * closing, moves, 1 / closing, idle.sum())

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        arrivals, service = self.arrivals, self.service
        rates = service.rates.toarray()
        jumps = self._visits @ (rates.sum(axis=1) + service.exits)
        jumps -= arrivals.phase_law @ arrivals.D0.diagonal() / arrivals.rate
        check_effort(count, count * jumps)
        gaps = simulator.markovian_gaps(*self._arrival_rates(), count, rng)
        return gaps, simulator.walk(service.initial, rates, service.exits[:, None], count, rng)[
            :, 0
        ]
