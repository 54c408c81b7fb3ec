"""Van Houdt and Alfa's own method: the age chain, its QBD, and the formulas of their Section 5.

It is dense and it truncates, so it serves to teach and to check. Use `BlockingTandem` to compute.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlib import validation
from qlib.blocking.servers import Servers
from qlib.blocking.tandem import BlockingTandem
from qlib.errors import warn_accuracy
from qlib.validation import Floats

MAX_ORDER = 4000
MAX_ENTRIES = 50_000_000


class QBD(NamedTuple):
    """The blocks of P* in Eqs. (4.10) and (4.11). The artificial states come first in a level."""

    A0: Floats
    A1: Floats
    A2: Floats
    B0: Floats
    B1: Floats
    B2: Floats


def cyclic_reduction(qbd: QBD) -> tuple[Floats, int]:
    """Return the least solution of G = A2 + A1 G + A0 G², Eq. (4.12), and the steps it took.

    Each step removes every second level, and leaves a QBD on the others.
    """
    up, local, down, lowest = qbd.A0, qbd.A1, qbd.A2, qbd.A1
    identity = np.eye(len(up))
    for step in range(1, 65):
        rise, fall = np.hsplit(np.linalg.solve(identity - local, np.hstack([up, down])), 2)
        excursion = up @ fall
        local, lowest = local + excursion + down @ rise, lowest + excursion
        up, down = up @ rise, down @ fall
        if np.linalg.norm(up, np.inf) < 1e-16:
            return np.linalg.solve(identity - lowest, qbd.A2), step
    raise ArithmeticError("cyclic reduction did not converge")


def solve_qbd(qbd: QBD, artificial: int) -> tuple[Floats, Floats, Floats, float]:
    """Return π*_0, π*_1 and R of Eqs. (4.13) and (4.14), and the constant c of Eq. (4.15).

    That is the share of time spent in the first `artificial` states of the levels above 0.
    """
    G, _ = cyclic_reduction(qbd)
    identity, boundary = np.eye(len(G)), len(qbd.B1)
    R = qbd.A0 @ np.linalg.inv(identity - qbd.A1 - qbd.A0 @ G)
    levels = np.linalg.inv(identity - R)
    if np.linalg.norm(levels, np.inf) > 1e5:
        warn_accuracy("cyclic reduction loses digits when the first queue so rarely empties")
    balance = np.block([[qbd.B1, qbd.B0], [qbd.B2, qbd.A1 + R @ qbd.A2]])
    balance -= np.eye(len(balance))
    balance[:, 0] = np.append(np.ones(boundary), levels.sum(axis=1))
    pi = np.linalg.solve(balance.T, np.eye(len(balance))[0])
    return pi[:boundary], pi[boundary:], R, float((pi[boundary:] @ levels)[:artificial].sum())


class AgeChain:
    """The chain of Eq. (3.1), whose level is the age of the customer in server 1.

    Attributes
    ----------
    servers : Servers
        It holds K0, and the factors U, V and W from which the other blocks are built.
    K1 : ndarray
        Eq. (3.5): one customer leaves server 1, and the next one starts.

    Examples
    --------
    >>> from qlib import DiscreteMAP, DiscretePhaseType
    >>> service = DiscretePhaseType.geometric(2)
    >>> chain = AgeChain(BlockingTandem(DiscreteMAP.bernoulli(0.25), service, service, 0))
    >>> round(chain.blocking_probability(), 6)
    0.230769
    """

    def __init__(self, tandem: BlockingTandem) -> None:
        self.tandem = tandem
        self.servers = servers = Servers(tandem.first, tandem.second, tandem.buffer)
        self.D0, self.D1 = tandem.arrivals.D0, tandem.arrivals.D1
        if (order := (sum(servers.U.shape) - 1) * len(self.D0)) > MAX_ORDER:
            validation.refuse("tandem", order, f"have at most {MAX_ORDER} states a level")
        self.K0, self.K1 = servers.K0.toarray(), (servers.U @ servers.V).toarray()
        self.artificial = (servers.W.shape[0] - 1) * len(self.D0)

    def A(self, k: int) -> Floats:
        """Return the block from age i to age i - k + 1, Eqs. (3.2) and (3.4)."""
        if k == 0:
            return np.kron(self.K0, np.eye(len(self.D0)))
        return np.kron(self.K1, np.linalg.matrix_power(self.D0, k - 1) @ self.D1)

    def B(self, k: int) -> Floats:
        """Return a block into or out of level 0, Eqs. (3.6) to (3.8)."""
        if k == 0:
            return np.kron((self.servers.W @ self.servers.V).toarray(), self.D1)
        if k == 1:
            return np.kron(self.servers.W.toarray(), self.D0)
        return np.kron(self.servers.U.toarray(), np.linalg.matrix_power(self.D0, k - 1))

    def qbd(self) -> QBD:
        """Return the QBD in which a drop in age is taken a level at a time, Eq. (4.11)."""
        phases, extra = len(self.D0), self.artificial
        searching = np.kron(np.eye(extra // phases), self.D0)
        down = np.vstack([searching, self.B(2)[:, phases:]])
        found = np.kron(self.servers.V[1:].toarray(), self.D1)
        return QBD(
            A0=linalg.block_diag(np.zeros((extra, extra)), self.A(0)),
            A1=np.pad(np.vstack([found, self.A(1)]), [(0, 0), (extra, 0)]),
            A2=np.pad(down, [(0, 0), (0, len(down) - extra)]),
            B0=np.pad(self.B(0), [(0, 0), (extra, 0)]),
            B1=self.B(1),
            B2=np.pad(down, [(0, 0), (phases, 0)]),
        )

    @cached_property
    def _solution(self) -> tuple[Floats, Floats, Floats, float]:
        return solve_qbd(self.qbd(), self.artificial)

    def level_zero(self) -> Floats:
        """Return π_0, Eq. (4.15)."""
        idle, _, _, c = self._solution
        return idle / (1 - c)

    def levels(self, ages: int) -> Floats:
        """Return π_1 to π_ages as rows, Eqs. (4.14) and (4.16)."""
        _, level, R, c = self._solution
        rows = np.empty((validation.integer("ages", ages, 1, MAX_ENTRIES // len(R)), len(R)))
        for age in range(len(rows)):
            rows[age], level = level, level @ R
        return rows[:, self.artificial :] / (1 - c)

    def all_levels(self) -> Floats:
        """Return the sum of π_i over i > 0."""
        _, level, R, c = self._solution
        return np.linalg.solve(np.eye(len(R)) - R.T, level)[self.artificial :] / (1 - c)

    def split(self, pi: Floats) -> tuple[Floats, Floats, Floats]:
        """Sum out the arrival phase, and return SI[..., s1], BS[..., b, s1, s2] and BL[..., s2]."""
        states = pi.reshape(*pi.shape[:-1], -1, len(self.D0)).sum(axis=-1)
        SI, BS, BL = (states[..., s] for s in (self.servers.SI, self.servers.BS, self.servers.BL))
        return SI, BS.reshape(*pi.shape[:-1], -1, SI.shape[-1], BL.shape[-1]), BL

    def joint_law(self, horizon: int) -> Floats:
        """Return P(T_R1 = r, F_N = b, F_T = h) at [r, b, h], for r and h up to `horizon`.

        The term of BS counts if b < B or h = 0: a full buffer needs a departure in that slot.
        """
        longest = int((MAX_ENTRIES / (self.tandem.buffer + 1)) ** 0.5)
        horizon = validation.integer("horizon", horizon, 1, longest)
        SI, BS, BL = self.split(self.levels(horizon))
        t1, t2 = self.tandem.first.exits, self.tandem.second.exits
        joint = np.zeros((horizon + 1, self.tandem.buffer + 1, horizon + 1))
        joint[1:] = (t1 @ BS) @ self._remaining(horizon).T
        joint[:, -1, 1:] = 0
        joint[1:, 0, 0] += SI @ t1
        joint[1:, -1, 0] += BL @ t2
        return joint / self.tandem.arrivals.rate

    def response_pmf(self, horizon: int) -> Floats:
        """Return P(T_R = i) for i = 0 to `horizon`, by the convolutions of Eq. (5.17)."""
        joint = self.joint_law(horizon)
        size = len(joint)
        total_time = np.add.outer(np.arange(size), np.arange(size)).ravel()
        service = np.append(0, self._remaining(size - 2) @ self.tandem.second.initial)
        pmf, services = np.zeros(size), service
        for b in range(self.tandem.buffer + 1):
            until_fresh_start = np.bincount(total_time, joint[:, b].ravel())[:size]
            pmf += np.convolve(until_fresh_start, services)[:size]
            services = np.convolve(services, service)[:size]
        return pmf

    def finishing_at_full_buffer(self) -> Floats:
        """Return the share of customers who finish at server 1 with b = B, for each phase s2."""
        _, BS, _ = self.split(self.all_levels())
        return self.tandem.first.exits @ BS[-1] / self.tandem.arrivals.rate

    def blocking_probability(self) -> float:
        """Return Eq. (5.18), whose last factor is the row sum of T2."""
        return float(self.finishing_at_full_buffer() @ self.tandem.second.moves.sum(axis=1))

    def blocking_pmf(self, horizon: int) -> Floats:
        """Return P(T_B = t) for t = 0 to `horizon`, Eq. (5.19)."""
        pmf = self._remaining(horizon) @ self.finishing_at_full_buffer()
        pmf[0] = 1 - self.blocking_probability()
        return pmf

    def queue_length_pmf(self, longest: int, ages: int) -> Floats:
        """Return P(Q1 = q1, Q2 = q2) for q1 up to `longest`, by Eqs. (5.20) and (5.21).

        The infinite sum over the age stops at `ages`.
        """
        phases, busy = len(self.D0), len(self.K0)
        longest = validation.integer("longest", longest, 1, MAX_ENTRIES // (busy * phases))
        h = np.zeros((longest, phases))
        h[0] = 1
        states = np.zeros((longest, busy))
        for level in self.levels(ages):
            states += h @ level.reshape(busy, phases).T
            h = h @ self.D0.T + np.vstack([np.zeros(phases), h[:-1] @ self.D1.T])
        idle = self.level_zero().reshape(-1, phases).sum(axis=1)
        rows = [np.bincount(self.servers.busy_length, row) for row in states]
        return np.array([np.bincount(self.servers.free_length, idle), *rows])

    def _remaining(self, horizon: int) -> Floats:
        """Return T2**h t2 for h = 0 to `horizon`, as rows."""
        second = self.tandem.second
        rows = [second.exits]
        for _ in range(validation.integer("horizon", horizon, 0, MAX_ENTRIES // MAX_ORDER)):
            rows.append(second.moves @ rows[-1])
        return np.array(rows)
