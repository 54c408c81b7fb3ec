"""The exact transform of the sojourn time under tail killing, when the capacity is infinite.

With the countdown for a place, only the number behind is unbounded, and from c on every such
number is alike. So its values are joined into blocks and doubled, as the levels of the queue are.

A block has a matrix for each s. Its rows are the nodes by which a batch enters, upward ones first.
Its columns are the nodes by which one goes on, then the customer's leaving, and last the passing
of time, which has the rate s. So each row sums to 1.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qlib.modulated.doubling import Solution
from qlib.modulated.tagged import limit, tagged_chain
from qlib.modulated.transform import SojournTransform
from qlib.validation import Complexes, Floats

MAX_ORDER = 150
_MAX_DOUBLINGS = 80


def order_of(solution: Solution) -> int:
    """Count the rows of a block."""
    rules = solution.rules
    places = max(rules.servers) + len(rules.upward)
    return places * len(rules.upward) + sum(f.floor if f.head else places for f in rules.downward)


class UnboundedTransform(SojournTransform):
    """The function E[exp(-sT)], with no cap on the number behind."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        limit("kinds of batch in transit", order_of(solution), MAX_ORDER)
        servers = max(solution.rules.servers)
        chain = tagged_chain(solution, cap=servers + 1)
        onward = sparse.diags_array(chain.onward[:-1], offsets=1)
        moves = sparse.block_array([[chain.local_rates(), chain.starts], [chain.lands, onward]])
        moves, exits = moves.tocsr(), np.append(chain.departs, chain.leaves)

        def nodes(behind: int, *directions: int) -> list[int]:
            groups = [(chain.behind == behind) & (chain.direction == d) for d in directions]
            return [chain.size + int(i) for group in groups for i in np.flatnonzero(group)]

        self._ups, self._order = len(nodes(0, 1)), len(nodes(0, 1, -1))
        self._joins = chain.joins[(chain.behind == 0) & (chain.direction == 1)]
        self._levels: list[tuple[Floats, Floats]] = []
        for behind in range(servers + 1):
            states, inner = list(range(behind, chain.size, servers + 2)), nodes(behind, 1, -1, 0)
            rows, outer = moves[states + inner], nodes(behind + 1, 1) + nodes(behind - 1, -1)
            ends = np.zeros((rows.shape[0], len(states) + self._order + 2))
            ends[:, : len(states) + len(outer)] = rows[:, states + outer].toarray()
            ends[:, -2] = exits[states + inner]
            # Follow each batch until it settles, or leaves this number behind.
            starts, passes = np.split(rows[:, inner].toarray(), [len(states)])
            fates = np.linalg.solve(np.eye(len(inner)) - passes, ends[len(states) :])
            rates = ends[: len(states)] + starts @ fates
            self._levels.append((rates, fates[: self._order]))

    def bound(self) -> float:
        """Return the decay rate of the tail, from just below."""
        return self._bound

    @cached_property
    def _bound(self) -> float:
        low, high = np.array([1e-40, np.pi]) * self.solution.rules.fastest
        for _ in range(20):
            rates = np.geomspace(low, high, 6)
            converges = np.isfinite(self.log(-rates[1:-1]))
            low, high = rates[np.append(converges, False).argmin() :][:2]
        return float(low * (1 - 1e-12))

    def _entries(self) -> int:
        return 16 * self._order**2

    def _log(self, s: Complexes) -> Complexes:
        """The value is nan at a real s where the transform diverges."""
        ups = self._ups
        with np.errstate(all="ignore"):
            block, todo = self._level(-1, s), np.arange(len(s))
            above = np.full_like(block, np.nan)
            for _ in range(_MAX_DOUBLINGS):
                sizes = np.abs(block)
                through = sizes[:, :ups, :ups].max(axis=(1, 2)) * sizes.max(axis=(1, 2))
                done = through < 1e-20
                above[todo[done]] = block[done]
                going_on = np.isfinite(through) & ~done
                if not (todo := todo[going_on]).size:
                    break
                block = self._join(block[going_on], block[going_on], s[todo])
            for behind in reversed(range(len(self._levels) - 1)):
                above = self._join(self._level(behind, s), above, s)
            return np.log(above[:, :ups, -2] @ self._joins)

    def _level(self, behind: int, s: Complexes) -> Complexes:
        """Eliminate the states with pivots that are sums, so that fast phases cost no digits."""
        rates, fates = self._levels[behind]
        size = len(rates)
        rows = np.tile(np.c_[rates, rates[:, size:].sum(axis=1)] + 0j, (len(s), 1, 1))
        rows[:, :, -2:] += s[:, None, None]  # the last column totals the ways out
        for k in range(size):
            pivots = rows[:, k, k + 1 : size].sum(axis=1) + rows[:, k, -1]
            pivots[(s.imag == 0) & (pivots.real <= 0)] = np.nan
            rows[:, k, k] = 0
            rows[:, k, k + 1 :] /= pivots[:, None]
            rows[:, :, k + 1 :] += rows[:, :, k, None] * rows[:, None, k, k + 1 :]
        return fates[:, :size] @ rows[:, :, size:-1] + fates[:, size:]

    def _join(self, lower: Complexes, upper: Complexes, s: Complexes) -> Complexes:
        up, down = slice(self._ups), slice(self._ups, -2)
        falling = slice(self._ups, None)
        # What follows an entry to the upper block, as far as the next such entry.
        ends = upper[:, up, down] @ lower[:, falling]
        bounces, ends[:, :, up] = ends[:, :, up].copy(), upper[:, up, up]
        ends[:, :, -2:] += upper[:, up, -2:]
        block = lower[:, :, up] @ _absorbed(np.eye(self._ups) - bounces, ends, s)
        block[:, :, falling] += lower[:, :, falling]
        block[:, falling] = upper[:, falling, down] @ block[:, falling]
        block[:, falling, up] += upper[:, falling, up]
        block[:, falling, -2:] += upper[:, falling, -2:]
        return _balanced(block)


def _absorbed(system: Complexes, ends: Complexes, s: Complexes) -> Complexes:
    """Solve for the ways out. For a real s, a negative time shows that the sum diverges."""
    broken = ~np.isfinite(system).all(axis=(1, 2))
    system[broken] = np.eye(system.shape[1])
    solution = np.linalg.solve(system, ends).astype(complex, copy=False)
    times = solution[:, :, -1].real * np.sign(s.real)[:, None]
    solution[broken | ((s.imag == 0) & (times < 0).any(axis=1))] = np.nan
    return _balanced(solution)


def _balanced(rows: Complexes) -> Complexes:
    """Make each row sum to 1, which restores the digits that many returns round away.

    For Re s < 0 the entries of a long block grow, and their sum would lose more than it restored.
    """
    modest = np.abs(rows).sum(axis=2, keepdims=True) < 100
    return rows * np.where(modest, 1 / rows.sum(axis=2, keepdims=True), 1)
