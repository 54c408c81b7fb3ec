"""The sojourn time under tail killing, in a queue so overloaded that it stays near its capacity.

The tail of such a queue never comes below some depth. A customer is followed jump by jump down to
that depth, and from there is safe, so that the doubled transform gives the rest of its stay.
"""

import dataclasses
import math

import numpy as np

from qlib.modulated.doubling import Solution
from qlib.modulated.length import QueueLength
from qlib.modulated.tagged import limit
from qlib.modulated.transform import SojournTransform
from qlib.modulated.walk import MAX_OPERATIONS, Walk
from qlib.validation import Complexes

_NEVER = 1e-13
_TOLERANCE = 1e-10


def depth_of_top(solution: Solution) -> int:
    """Count the places that the tail reaches, or return 0 if they include a server's."""
    rules = solution.rules
    if rules.load <= 1 or not rules.capacity or not any(flow.head for flow in rules.downward):
        return 0
    shortest = int(QueueLength(solution).ppf(_NEVER))
    return rules.capacity - shortest + 1 if shortest > max(rules.servers) + 1 else 0


class _Descent(Walk):
    """A walk that ends where the customer would pass from the waiting places to the front.

    `outcomes` has a row for each jump: the chances, given that the walk is still on, that each
    serving flow ends it, and last that the tail does. `logs` holds the log-chances of being on.
    """

    def __init__(self, solution: Solution, cap: int) -> None:
        rules = solution.rules
        super().__init__(solution, cap, QueueLength(solution).mean() / solution.throughput)
        self._ahead[:, : self._front] = self._state[:, : self._front] = 0
        heads, distances = [f for f in rules.downward if f.head], np.arange(len(self._room))
        self._phases = [f.phase for f in heads]
        self._passing = np.array([f.rate * (f.floor + 1) * f.batch**distances for f in heads])
        self.outcomes: list[list[float]] = []
        self.logs = [0.0]

    def run(self, until: float) -> float:
        """Go on until so small a chance is left, and return the chance of being served so far."""
        while self.logs[-1] > math.log(until):
            limit("operations", len(self.logs) * self._cost, MAX_OPERATIONS)
            waiting = self._state[:, self._front :]
            served = (waiting.sum(axis=2)[self._phases] * self._passing).sum(axis=1)
            killed = np.vdot(waiting.sum(axis=1), self._killed)
            self.outcomes.append([*served / self._rate, float(killed) / self._rate])
            self._jump()
            self.logs.append(self.logs[-1] + math.log(self._going_on[-1] / self._rate or 5e-324))
        return float(np.exp(self.logs[:-1]) @ np.array(self.outcomes)[:, :-1].sum(axis=1))


class OverloadedTransform(SojournTransform):
    """The function E[exp(-sT)], where only the top `depth` places are at risk from the tail."""

    def __init__(self, solution: Solution, depth: int) -> None:
        rules, servers = solution.rules, max(solution.rules.servers)
        heads = [flow for flow in rules.downward if flow.head]
        safe = dataclasses.replace(rules, downward=heads, capacity=(rules.capacity or 0) - depth)
        super().__init__(Solution(safe))
        # The top is the same in a queue with no places between it and the servers.
        top = Solution(dataclasses.replace(rules, capacity=servers + depth))
        # The servers never idle, so the share served is known. Any more is the error of the cap.
        served, cap = safe.drained(servers + 2) / solution.throughput, 12
        while (descent := _Descent(top, cap)).run(_NEVER * served) > served * (1 + _TOLERANCE):
            if cap >= depth:
                break
            cap = cap * 3 // 2
        descent.run(1e-60 * served)
        self._rate = rules.fastest
        self._logs, self._outcomes = np.array(descent.logs[:-1]), np.array(descent.outcomes)

    def bound(self) -> float:
        """Return a distance from 0 within which the jumps left out do not matter."""
        return min(
            super().bound(), -self._rate * math.expm1((self._logs[-1] + 25) / len(self._logs))
        )

    def _log(self, s: Complexes) -> Complexes:
        below, above = (side.transfer for side in self._sides(s))
        scale = (below.logs + above.logs)[:, 0, 0]
        onward = (above.rows @ below.rows).sum(axis=2)
        onward[:, -1] = np.exp(-scale)
        jumps, totals = np.arange(1, len(self._logs) + 1), []
        for rows in np.array_split(np.arange(len(s)), 1 + len(s) * len(jumps) // 10**6):
            exponents = self._logs - np.outer(np.log1p(s[rows] / self._rate), jumps)
            tops = exponents.real.max(axis=1)
            ends = np.exp(exponents - tops[:, None]) @ self._outcomes
            totals.append(np.log((ends * onward[rows]).sum(axis=1)) + tops)
        return np.concatenate(totals) + scale
