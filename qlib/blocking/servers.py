"""What the two servers do in one slot, as sparse matrices."""

import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from qlib import validation
from qlib.classic.phase_type import DiscretePhaseType
from qlib.errors import ModelError
from qlib.numerics.chains.markov import reachable

MAX_BUFFER = 10_000
MAX_BUSY_STATES = 10_000
MAX_MOVES = 20_000_000


def kron(*factors: Any) -> sparse.csr_array:
    """Return the Kronecker product of dense or sparse matrices, in sparse form."""
    # Calls to `sparse.kron` would take most of the time that a small model needs.
    rows, columns, values, shape = np.zeros(1, int), np.zeros(1, int), np.ones(1), (1, 1)
    for factor in factors:
        if sparse.issparse(factor):
            entries = factor.tocoo()
            i, j, data = entries.row, entries.col, entries.data
        else:
            i, j = factor.nonzero()
            data = factor[i, j]
        height, width = factor.shape
        rows, columns = np.add.outer(rows * height, i), np.add.outer(columns * width, j)
        values, shape = np.multiply.outer(values, data), (shape[0] * height, shape[1] * width)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


class Servers:
    """The moves of both servers and the buffer, apart from arrivals.

    While server 1 is *busy* the states are, in order, SI (server 2 idle; the phase s1), BS (both
    serving; the number waiting b, then s1 and s2) and BL (server 1 blocked; s2). While it is
    *free* they are the empty state, then (b, s2). Equation numbers are Van Houdt and Alfa's.

    Attributes
    ----------
    K0 : sparse array
        Busy to busy: the customer stays in server 1, Eq. (3.3).
    U : sparse array
        Busy to free: the customer leaves, the left factor of Eq. (3.6).
    V : sparse array
        Free to busy: a customer starts, in no time. K1 of Eq. (3.5) is U V.
    W : sparse array
        Free to free: server 2 works alone, the left factor of Eq. (3.8).
    SI, BS, BL : slice
        The three sets of busy states.
    busy_length, free_length : ndarray
        The number of customers at node 2 in each state.
    """

    def __init__(
        self,
        first: DiscretePhaseType,
        second: DiscretePhaseType,
        buffer: int,
        limit: int = MAX_BUSY_STATES,
    ) -> None:
        for name, service in ("first", first), ("second", second):
            if not isinstance(service, DiscretePhaseType):
                validation.refuse(name, service, "be a DiscretePhaseType")
        self.buffer = validation.integer("buffer", buffer, maximum=MAX_BUFFER)
        places, m1, m2 = self.buffer + 1, len(first.exits), len(second.exits)
        size = m1 + places * m1 * m2 + m2
        ways1, ways2 = (
            np.count_nonzero(law.moves + np.outer(law.exits, law.initial))
            for law in (first, second)
        )
        if size > limit and places * ways1 * ways2 > MAX_MOVES:
            raise ModelError(
                f"buffer and the phases of first and second must give at most {limit} server "
                f"states, or {MAX_MOVES} moves between them; got buffer={buffer!r} with {m1} and "
                f"{m2} phases"
            )
        self.SI, self.BS, self.BL = slice(0, m1), slice(m1, size - m2), slice(size - m2, size)
        lengths = np.arange(places + 1)
        self.free_length = np.repeat(lengths, [1] + [m2] * places)
        self.busy_length = np.repeat([*lengths, places], [m1] + [m1 * m2] * places + [m2])

        a1, T1, t1 = first.initial[None], first.moves, first.exits[:, None]
        a2, T2, t2 = second.initial[None], second.moves, second.exits[:, None]
        same, fewer, more = (sparse.eye_array(places, k=k, format="coo") for k in (0, -1, 1))
        bottom, top = np.eye(places, 1), np.eye(places, 1, k=1 - places)
        renewal = t2 @ a2
        both_serving = kron(same, T1, T2) + kron(fewer, T1, renewal)
        self.K0 = _blocks(
            [kron(T1), None, None],
            [kron(bottom, T1, t2), both_serving, kron(top, t1, T2)],
            [None, None, kron(T2)],
        )
        self.U = _blocks(
            [sparse.coo_array((m1, 1)), kron(bottom.T, t1, a2)],
            [None, kron(same, t1, renewal) + kron(more, t1, T2)],
            [None, kron(top.T, renewal)],
        )
        self.V = _blocks(
            [kron(a1), None, sparse.coo_array((1, m2))],
            [None, kron(same, a1, np.eye(m2)), None],
        )
        self.W = _blocks(
            [kron(np.eye(1)), None],
            [kron(bottom, t2), kron(same, T2) + kron(fewer, renewal)],
        )

    def in_use(self) -> Self:
        """Return these matrices on only the states that can be reached from an empty line.

        With constant services, those may be a small share.
        """
        size = self.K0.shape[0]
        moves = sparse.block_array([[self.K0, self.U], [self.V, self.W]])
        kept = reachable(moves, np.arange(moves.shape[0]) == size)
        if kept.all():
            return self
        busy, free, used = kept[:size], kept[size:], copy.copy(self)
        used.K0, used.U = self.K0[busy][:, busy], self.U[busy][:, free]
        used.V, used.W = self.V[free][:, busy], self.W[free][:, free]
        used.busy_length, used.free_length = self.busy_length[busy], self.free_length[free]
        used.SI, used.BS, used.BL = (
            slice(busy[: part.start].sum(), busy[: part.stop].sum())
            for part in (self.SI, self.BS, self.BL)
        )
        return used


def _blocks(*rows: list[Any]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_array(rows))
