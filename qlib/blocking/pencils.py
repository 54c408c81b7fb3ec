"""The tandem's generating functions, as linear systems with a level for each length of queue 2.

Let p hold the probabilities of the states in which the first queue is empty. The generating
function Y of the others, by the age at server 1 or by the length of the first queue, solves

    Y (I - K0 ⊗ X0 - K1 ⊗ X1) = p (W V ⊗ Z0 - V ⊗ Z1).

The four small matrices on the right of the products concern the arrivals alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlib.blocking.factors import ArrivalFactors
from qlib.blocking.servers import Servers
from qlib.classic.phase_type import DiscretePhaseType
from qlib.numerics.chains.ladder import Batch, Ladder, Rung, converges, inverse
from qlib.validation import Floats


class Pencil(NamedTuple):
    """The arrivals' matrices at some points, in forms that keep their digits near 1."""

    growth: Batch  # X0 - I
    X1: Batch
    starting: Batch  # Z0 - Z1
    Z1: Batch
    emptying: Batch  # takes a departure to its share of p
    gain0: Batch  # the row sums of X0 - I, as a column
    gain1: Batch  # those of X1 - I

    @property
    def tight(self) -> Batch:
        """Whether each point is so near 1 that little flow is gained or lost."""
        return (abs(self.gain0) + abs(self.gain1)).max(axis=(1, 2)) < 0.1


Counting = Callable[[ArrivalFactors, Batch], Pencil]


def by_age(arrivals: ArrivalFactors, w: Batch) -> Pencil:
    """Mark the age with s = exp(w). With Γ = inv(I - D0 / s), X0 = s, X1 = M Γ L and Z1 = Γ L."""
    D0, L, M = arrivals
    s, step = np.exp(w)[:, None, None], np.expm1(w)[:, None, None]
    waiting = np.linalg.inv(step * np.eye(len(D0)) + complement(D0, L.sum(axis=1)))
    Z1, emptying = s * waiting @ L, M @ waiting @ D0
    gains = step * np.ones((len(M), 1)), -step * emptying.sum(axis=2, keepdims=True)
    return Pencil(step * np.eye(len(M)), M @ Z1, step * Z1, Z1, emptying, *gains)


def by_length(arrivals: ArrivalFactors, w: Batch) -> Pencil:
    """Mark the length with z = exp(w). Then X0 = Z0 = D0 + z D1, X1 = X0 / z and Z1 = I."""
    D0, L, M = arrivals
    z, step = np.exp(w)[:, None, None], np.expm1(w)[:, None, None]
    growth = step * (L @ M) - complement(D0 + L @ M, 0)
    identity = np.broadcast_to(np.eye(len(D0)), growth.shape)
    gains = step * L.sum(axis=1, keepdims=True), -step / z * D0.sum(axis=1, keepdims=True)
    return Pencil(growth, D0 / z + L @ M, growth, identity, identity[:, :, :0], *gains)


def complement(moves: Floats, exits: Floats | float) -> Floats:
    """Return I - moves, with the diagonal summed from the ways out of each state."""
    between = moves - np.diag(moves.diagonal())
    return np.diag(between.sum(axis=1) + exits) - between


def times(left: Batch, right: Batch) -> Batch:
    """Return the Kronecker product of one matrix with each of several."""
    product = left[None, :, None, :, None] * right[:, None, :, None, :]
    return product.reshape(len(right), len(left) * right.shape[1], left.shape[1] * right.shape[2])


class Level:
    """The servers' blocks for one length of queue 2.

    A flow to the level above is known by the phase of server 2, since server 1 starts afresh.
    One to the level below is known by the phase of server 1, for the like reason.
    """

    def __init__(self, servers: Servers, alpha1: Floats, alpha2: Floats, length: int) -> None:
        m1, m2 = len(alpha1), len(alpha2)
        below, busy = (servers.busy_length == length + step for step in (-1, 0))
        lower, free, higher = (servers.free_length == length + step for step in (-1, 0, 1))
        K0, U, V, W = servers.K0[busy], servers.U[busy], servers.V[free], servers.W[free]
        self.K0, self.U = K0[:, busy].toarray(), U[:, free].toarray()
        self.V, self.W = V[:, busy].toarray(), W[:, free].toarray()
        self.dropping = W[:, lower].toarray()
        self.idling = -complement(self.W, self.dropping.sum(axis=1))
        self.falling = K0[:, below].toarray().reshape(len(self.K0), m1, -1).sum(axis=2)
        self.leaving = complement(self.K0, U.sum(axis=1) + self.falling.sum(axis=1))
        self.restarting = np.outer(self.dropping.sum(axis=1), alpha1)
        self.from_below = np.eye(m2, len(self.W))
        if higher.any():
            self.rising = U[:, higher].toarray()
            self.from_above = np.kron(np.eye(m1), alpha2 if length else 1)
        else:
            self.rising, self.from_above = (
                np.zeros((len(self.K0), m2)),
                np.zeros((m1, len(self.K0))),
            )

    def system(self, pencil: Pencil) -> Batch:
        """Return this level's diagonal block of I - K0 ⊗ X0 - K1 ⊗ X1."""
        matrix = np.kron(self.leaving, np.eye(pencil.X1.shape[1])) - times(self.K0, pencil.growth)
        return matrix - times(self.U @ self.V, pencil.X1)

    def scatter(self, pencil: Pencil, scale: float) -> tuple[Rung, Batch]:
        """Return this level as a rung, and the matrices that take its inflows to Y."""
        growth, X1, starting, Z1, emptying, gain0, gain1 = pencil
        identity = np.broadcast_to(np.eye(growth.shape[1]), growth.shape)
        inflows = [
            times(self.from_below @ self.V, X1),
            times(self.from_above, identity),
            times(self.idling @ self.V, Z1) + times(self.W @ self.V, starting),
        ]
        outflows = [
            times(self.rising * scale, identity),
            times(self.falling / scale, identity + growth),
            times(self.U, emptying),
        ]
        falling = self.falling.sum(axis=1, keepdims=True)
        gained = times(self.K0.sum(axis=1, keepdims=True) + falling, gain0)
        gained += times(self.U.sum(axis=1, keepdims=True), gain1)
        exits = times(self.rising.sum(axis=1, keepdims=True), np.ones_like(gain0))
        exits += times(falling, 1 + gain0) - gained
        visits = np.concatenate(inflows, axis=1) @ inverse(self.system(pencil), exits, pencil.tight)
        matrix = visits @ np.concatenate(outflows, axis=2)
        rising = inflows[0].shape[1]
        ends = rising + inflows[1].shape[1]
        matrix[:, :rising, ends:] += times(self.from_below, emptying)
        matrix[:, ends:, rising:ends] += times(self.restarting / scale, Z1 + starting)
        lost = -visits[:, :ends] @ gained
        lost[:, :rising] -= times(self.from_below.sum(axis=1, keepdims=True), gain1)
        # That sum keeps the digits of a small loss. After a long stay, or none, it is no use.
        terms = abs(visits[:, :ends]) @ abs(gained)
        units = np.repeat([1 / scale, scale], [rising, ends - rising])[:, None]
        lost = np.where((terms > 0) & (terms < 1), lost, 1 - matrix[:, :ends, :ends] @ units)
        return Rung(matrix, lost), visits


class Line:
    """Both servers and a buffer of at least one place, as a ladder."""

    def __init__(self, servers: Servers, alpha1: Floats, alpha2: Floats) -> None:
        self.buffer, self.phases = servers.buffer, (len(alpha1), len(alpha2))
        self.kinds = [Level(servers, alpha1, alpha2, length) for length in (0, 1, self.buffer + 1)]

    def ladder(self, pencil: Pencil, scale: float = 1.0) -> tuple[Ladder, list[Batch]]:
        """Return the ladder at these points, and for each kind of level its matrices to Y."""
        rungs, visits = zip(*(kind.scatter(pencil, scale) for kind in self.kinds), strict=True)
        falling, rising = (m * pencil.growth.shape[1] for m in self.phases)
        return Ladder(list(rungs), self.buffer, rising, falling, scale, pencil.tight), list(visits)

    def empty_states(self, ladder: Ladder, arrivals: ArrivalFactors, scale: float) -> list[Floats]:
        """Solve the balance of the empty first queue for p, by level and up to a factor."""
        D0, L, _ = arrivals
        bottom, middle, top = (
            np.kron(kind.idling, np.eye(len(D0))) - np.kron(kind.W, complement(D0, L.sum(axis=1)))
            for kind in self.kinds
        )
        lowest, higher = (np.kron(kind.dropping, D0) / scale for kind in self.kinds[1:])
        return ladder.balance(
            [bottom, *[middle] * self.buffer, top], [lowest, lowest, *[higher] * self.buffer]
        )

    def solve(self, ladder: Ladder, visits: list[Batch], empty: list[Floats]) -> Batch:
        """Return Y, by point, busy state and the arrivals' index."""
        flows = np.concatenate(ladder.inflows(empty), axis=2).swapaxes(0, 1)
        parts = []
        for levels, matrix in zip((slice(1), slice(1, -1), slice(-1, None)), visits, strict=True):
            own = np.reshape(empty[levels], (-1, matrix.shape[1] - flows.shape[2]))
            Y = flows[:, levels] @ matrix[:, ladder.ends] + own @ matrix[:, ladder.own]
            parts.append(Y.reshape(len(flows), -1))
        return np.hstack(parts).reshape(len(flows), -1, ladder.falling // self.phases[0])

    def log_reach(self, pencil: Pencil) -> Floats:
        """Return the logarithm of the flow from bottom to top; nan beyond the first pole."""
        inside = np.all([converges(kind.system(pencil)) for kind in self.kinds], axis=0)
        logs = np.full(len(inside), np.nan)
        if inside.any():
            ladder, _ = self.ladder(Pencil(*(matrix[inside] for matrix in pencil)))
            logs[inside] = ladder.log_transmission()
        return logs


def alone(first: DiscretePhaseType, pencil: Pencil) -> tuple[Batch, Batch]:
    """Return I - K0 ⊗ X0 - K1 ⊗ X1 for a first server that is never blocked, and its row sums."""
    moves, exits = first.moves, first.exits[:, None]
    matrix = np.kron(complement(moves, first.exits), np.eye(pencil.X1.shape[1]))
    gained = times(moves.sum(axis=1, keepdims=True), pencil.gain0) + times(exits, pencil.gain1)
    matrix = matrix - times(moves, pencil.growth) - times(exits * first.initial, pencil.X1)
    return matrix, -gained
