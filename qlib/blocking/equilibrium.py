"""From the end of a busy period to the laws of ages, response times and queue lengths."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from qlib.blocking.doubling import next_events, sum_over_quiet_slots
from qlib.blocking.factors import ArrivalFactors
from qlib.blocking.servers import Servers, kron
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.numerics.chains.doubling import first_return
from qlib.numerics.chains.markov import off_diagonal, stationary
from qlib.numerics.chains.qbd import as_chain
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats


def blocking_law(servers: Servers, busy: Floats) -> MatrixGeometric:
    """Return the law of the blocking time, given a customer's mean slots in each busy state."""
    K0, BL = servers.K0, servers.BL
    if BL.start == BL.stop:
        return MatrixGeometric(np.zeros(1), np.zeros((1, 1)), np.ones(1), atom=1)
    serving, departing = slice(BL.start), servers.U.sum(axis=1)
    return MatrixGeometric(
        busy[serving] @ K0[serving, BL],
        K0[BL, BL].toarray(),
        departing[BL],
        atom=busy[serving] @ departing[serving],
    )


class Equilibrium:
    """A stable tandem's stationary behaviour, with weights counted per customer.

    With H0 = V ⊗ L, the customer in server 1 has age i with the weight u R**(i - 1), where
    R = (K0 ⊗ I) inv(I - Ψ H0) and u is the flow into busy periods.
    """

    def __init__(self, servers: Servers, arrivals: ArrivalFactors) -> None:
        self.servers, self.arrivals = servers, arrivals
        D0, L, M = arrivals
        self.kinds = len(M)
        self.psi = first_return(next_events(servers, arrivals))
        H0 = kron(servers.V, L)
        # The state in mid-slot, watched only while the first queue is empty.
        empty = stationary(H0 @ self.psi + kron(servers.W, D0))
        no_arrival = np.tile(D0.sum(axis=1), servers.W.shape[0])

        stay = kron(servers.K0, np.eye(self.kinds))
        same_age = self.psi @ H0
        successors = stay @ (expected_visits(same_age, self.psi @ no_arrival) @ same_age)
        departing = np.repeat(servers.U.sum(axis=1), self.kinds)
        # One minus the diagonal of R, in a form that keeps its digits when services are long.
        leaving = departing + off_diagonal(stay).sum(axis=1) - successors.diagonal()
        self._closing, moves = as_chain(successors + stay, leaving, departing)

        flow = empty @ H0 @ self._closing
        self._starts = empty @ H0 / flow
        self._idle = (empty * no_arrival).reshape(-1, len(D0)).sum(axis=1) / flow
        self.first_response_time = MatrixGeometric(
            self._starts * self._closing, moves, departing / self._closing
        )

    @cached_property
    def response_time(self) -> MatrixGeometric:
        """The age chain, followed by server 2 working off what the customer found there."""
        first, U, W = self.first_response_time, self.servers.U, self.servers.W
        handover = np.repeat(U[:, 1:].toarray(), self.kinds, axis=0) / self._closing[:, None]
        moves = linalg.block_diag(first.moves, W[1:, 1:].toarray())
        moves[: len(handover), len(handover) :] = handover
        exits = np.pad(W[1:, :1].toarray().ravel(), (len(handover), 0))
        return MatrixGeometric(np.pad(first.initial, (0, handover.shape[1])), moves, exits)

    @cached_property
    def busy(self) -> Floats:
        """The mean number of slots for which a customer holds server 1 in each busy state."""
        slots = self.first_response_time.time_in_phases() / self._closing
        return slots.reshape(-1, self.kinds).sum(axis=1)

    @cached_property
    def blocking_time(self) -> MatrixGeometric:
        """What remains of the service at server 2, Eq. (5.19)."""
        return blocking_law(self.servers, self.busy)

    @cached_property
    def idle_lengths(self) -> Floats:
        """P(N1 = 0, N2 = n) for each n."""
        return np.bincount(self.servers.free_length, self._idle) / self._gap

    @cached_property
    def second_lengths(self) -> Floats:
        """P(N2 = n) for each n."""
        slots = np.bincount(self.servers.busy_length, self.busy, len(self.idle_lengths))
        return self.idle_lengths + slots / self._gap

    @cached_property
    def first_length(self) -> tuple[MatrixGeometric, Floats]:
        """The law of N1, and its exit probabilities split into a column for each value of N2."""
        servers, (D0, _, M) = self.servers, self.arrivals
        E, G, H, F = next_events(servers, self.arrivals)
        same_length = self.psi @ H
        returns = E @ (expected_visits(same_length, self.psi @ F.sum(axis=1)) @ same_length)
        R = E + returns
        leaving = G.sum(axis=1) + off_diagonal(E).sum(axis=1) - returns.diagonal()
        lengths = np.repeat(servers.busy_length, len(D0))[:, None] == np.unique(servers.free_length)
        slots = sum_over_quiet_slots(servers, self.arrivals, lengths.astype(float))
        # A length is reached by an arrival from below, or by a departure from above.
        slots_at_length = kron(sparse.eye_array(servers.K0.shape[0]), M) @ slots
        slots_at_length += R @ (self.psi @ (kron(servers.V, D0) @ slots))
        closing, moves = as_chain(R, leaving, slots_at_length.sum(axis=1))
        exits = slots_at_length / closing[:, None]
        law = MatrixGeometric(self._starts * closing, moves, exits.sum(axis=1), self._idle.sum())
        return law, exits

    @property
    def first_queue(self) -> MatrixGeometric:
        """The law of N1."""
        return self.first_length[0]

    def joint_pmf(self, n1: Floats, n2: NDArray[Any]) -> Floats:
        """Return P(N1 = n1, N2 = n2), for whole numbers that are not negative."""
        values, possible = np.zeros(len(n1)), n2 < len(self.idle_lengths)
        idle = possible & (n1 == 0)
        values[idle] = self.idle_lengths[n2[idle]]
        if (busy := possible & (n1 > 0)).any():
            law, exits = self.first_length
            values[busy] = law.after(n1[busy] - 1, exits, n2[busy])
        return values

    @property
    def _gap(self) -> float:
        return self._idle.sum() + self.busy.sum()
