"""The sojourn time of a modulated queue: the choice of method, and the truncation."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.phase_type import PhaseType
from qlib.laws.transform import TransformDistribution
from qlib.modulated.doubling import Solution
from qlib.modulated.length import QueueLength
from qlib.modulated.tagged import TooLarge, tagged_chain
from qlib.modulated.transform import SojournTransform
from qlib.validation import Floats

TOLERANCE = 1e-8
_FIRST_CAP = 12
_UNTRUNCATED_CAPACITY = 40
_NEGLIGIBLE_LOSS = 1e-15


def sojourn_time(solution: Solution) -> ContinuousLaw:
    """Return the law of the time that an accepted customer stays, until served or killed."""
    rules = solution.rules
    if all(flow.head for flow in rules.downward):
        if _chain_is_quick(solution):
            with contextlib.suppress(TooLarge):
                return tagged_chain(solution, cap=0)
        return TransformDistribution(SojournTransform(solution))
    if rules.capacity and rules.capacity <= _UNTRUNCATED_CAPACITY:
        with contextlib.suppress(TooLarge):
            return tagged_chain(solution, cap=rules.capacity - 1)
    loss = solution.loss_probability
    waiting_room = (rules.capacity or math.inf) - max(rules.servers)
    if solution.reaches_top and waiting_room > 100 and loss < _NEGLIGIBLE_LOSS and rules.load < 1:
        unbounded = Solution(dataclasses.replace(rules, capacity=None))
        return TruncatedSojournTime(unbounded, resolution=loss / TOLERANCE)
    return TruncatedSojournTime(solution)


def _chain_is_quick(solution: Solution) -> bool:
    """Say whether uniformisation, which beats inversion for accuracy, can reach the tail soon."""
    rules, phases = solution.rules, len(solution.rules.switching)
    servers = max(rules.servers)
    places = rules.capacity if rules.capacity and solution.reaches_top else len(rules.upward)
    fastest = rules.switching.sum(axis=1).max() + servers * max(f.rate for f in rules.downward)
    jumps = 500 + 20 * fastest * QueueLength(solution).mean() / solution.throughput
    return (places - servers) * phases <= 1000 or jumps * places * phases * (phases + 40) < 2e9


class TruncatedSojournTime(ContinuousLaw):
    """A sojourn time under tail killing, from chains that count ever more customers behind.

    Each value is taken from the first chain that agrees with the one before it, to a relative
    1e-8. The mean needs no chain: Little's law gives it exactly.

    Parameters
    ----------
    solution : Solution
    resolution : float
        If an infinite queue stands in for one that is hardly ever full, the smallest tail
        probability that the two are known to share.
    """

    def __init__(self, solution: Solution, resolution: float = 0.0) -> None:
        self._solution, self._resolution = solution, resolution
        self._mean = QueueLength(solution).mean() / solution.throughput
        self._chains: dict[int, PhaseType | None] = {}

    def _pdf(self, x: Floats) -> Floats:
        density = self._settle(PhaseType._pdf, x)
        self._check_resolution(density[x > self._mean] * self._mean)
        return density

    def _sf(self, x: Floats) -> Floats:
        tail = self._settle(PhaseType._sf, x)
        self._check_resolution(tail)
        return tail

    def _cdf(self, x: Floats) -> Floats:
        return self._settle(PhaseType._cdf, x)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._settle(PhaseType._lst, s)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean
        return float(self._settle(lambda chain, _: np.array([chain.moment(n)]), np.zeros(1))[0])

    def _chain(self, cap: int) -> PhaseType | None:
        if cap not in self._chains:
            try:
                self._chains[cap] = tagged_chain(self._solution, cap)
            except TooLarge:
                if cap == _FIRST_CAP:
                    raise
                self._chains[cap] = None
        return self._chains[cap]

    def _settle(
        self, evaluate: Callable[[Any, NDArray[Any]], NDArray[Any]], at: NDArray[Any]
    ) -> NDArray[Any]:
        exact_cap = (self._solution.rules.capacity or math.inf) - 1
        cap, todo, change = _FIRST_CAP, np.arange(len(at)), np.full(len(at), np.inf)
        values = evaluate(self._chain(cap), at)
        while todo.size and cap < exact_cap:
            if (chain := self._chain(larger := int(min(cap * 3 // 2, exact_cap)))) is None:
                warn_accuracy(
                    f"the sojourn time has not settled with {cap} customers counted behind the "
                    f"tagged one, the most that fit: its relative change was {change.max():.0e}"
                )
                break
            finer = evaluate(chain, at[todo])
            with np.errstate(invalid="ignore"):
                change = np.abs(finer - values[todo]) / np.maximum(np.abs(finer), 1e-290)
            values[todo] = finer
            unsettled = change > TOLERANCE
            cap, todo, change = larger, todo[unsettled], change[unsettled]
        return values

    def _check_resolution(self, tails: Floats) -> None:
        if (tails < self._resolution).any():
            warn_accuracy(
                f"tail probabilities below {self._resolution:.0e} may be too high: the sojourn "
                "time treats this capacity, which is hardly ever reached, as infinite"
            )
