"""The sojourn time of a modulated queue: the choice of method, and the truncation."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.modulated.doubling import Solution
from qlib.modulated.inverted import InvertedSojournTime
from qlib.modulated.length import QueueLength
from qlib.modulated.overloaded import OverloadedTransform, depth_of_top
from qlib.modulated.tagged import TooLarge, tagged_chain
from qlib.modulated.transform import SojournTransform
from qlib.modulated.walk import Walk
from qlib.validation import Floats

TOLERANCE = 1e-8
_FIRST_CAP = 12
_UNTRUNCATED_CAPACITY = 40
_NEGLIGIBLE_LOSS = 1e-15
_MANY_PHASES = 8
_MANY_JUMPS = 1000

Evaluate = Callable[[Any, NDArray[Any]], NDArray[Any]]


def sojourn_time(solution: Solution) -> ContinuousLaw:
    """Return the law of the time that an accepted customer stays, until served or killed."""
    rules = solution.rules
    rules.require_departures()
    if all(flow.head for flow in rules.downward):
        if _chain_is_quick(solution):
            with contextlib.suppress(TooLarge):
                return tagged_chain(solution, cap=0)
        if not solution.reaches_top and _walk_is_quick(solution):
            return TruncatedSojournTime(solution)
        return InvertedSojournTime(SojournTransform(solution), mean_sojourn_time(solution))
    if rules.capacity and rules.capacity <= _UNTRUNCATED_CAPACITY:
        with contextlib.suppress(TooLarge):
            return tagged_chain(solution, cap=rules.capacity - 1)
    if depth := depth_of_top(solution):
        with contextlib.suppress(TooLarge):
            transform = OverloadedTransform(solution, depth)
            return InvertedSojournTime(transform, mean_sojourn_time(solution))
    loss = solution.loss_probability
    waiting_room = (rules.capacity or math.inf) - max(rules.servers)
    if solution.reaches_top and waiting_room > 100 and loss < _NEGLIGIBLE_LOSS and rules.load < 1:
        unbounded = Solution(dataclasses.replace(rules, capacity=None))
        return TruncatedSojournTime(unbounded, resolution=loss / TOLERANCE)
    return TruncatedSojournTime(solution)


def mean_sojourn_time(solution: Solution) -> float:
    """Apply Little's law, leaving out any customers who stay for ever."""
    rules = solution.rules
    if rules.lowest == rules.capacity:
        return math.inf
    return (QueueLength(solution).mean() - rules.lowest) / solution.throughput


def _walk_is_quick(solution: Solution) -> bool:
    """Say whether a sparse chain would be large, and the rate of leaving soon settles."""
    rules = solution.rules
    many_phases = len(rules.switching) >= _MANY_PHASES
    if solution.reaches_top:
        suits, time = many_phases or (rules.capacity or 0) <= 400, mean_sojourn_time(solution)
    else:  # the countdown forgets its start, however heavy the load
        suits, time = many_phases, max(rules.servers) / rules.offered
    return suits and rules.fastest * (time + 10 * rules.relaxation_time) <= _MANY_JUMPS


def _chain_is_quick(solution: Solution) -> bool:
    """Say whether uniformisation, which beats inversion for accuracy, can reach the tail soon."""
    rules, phases = solution.rules, len(solution.rules.switching)
    servers = max(rules.servers)
    places = rules.capacity if rules.capacity and solution.reaches_top else len(rules.upward)
    fastest = rules.switching.sum(axis=1).max() + servers * max(f.rate for f in rules.downward)
    jumps = 500 + 20 * fastest * mean_sojourn_time(solution)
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
        self._mean = mean_sojourn_time(solution)
        self._chains: dict[int, MatrixExponential | Walk] = {}

    def _pdf(self, x: Floats) -> Floats:
        density = self._settle(MatrixExponential._pdf, x)
        self._check_resolution(density[x > self._mean] * self._mean)
        return density

    def _sf(self, x: Floats) -> Floats:
        tail = self._settle(MatrixExponential._sf, x)
        self._check_resolution(tail)
        return tail

    def _cdf(self, x: Floats) -> Floats:
        return self._settle(MatrixExponential._cdf, x)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._settle(MatrixExponential._lst, s)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean
        return float(self._settle(lambda chain, _: np.array([chain.moment(n)]), np.zeros(1))[0])

    def _chain(self, cap: int) -> MatrixExponential | Walk:
        """Prefer a walk where it is quick. A sparse chain copes with rates that are far apart."""
        if cap not in self._chains and not _walk_is_quick(self._solution):
            with contextlib.suppress(TooLarge):
                self._chains[cap] = tagged_chain(self._solution, cap)
        if cap not in self._chains:
            self._chains[cap] = Walk(self._solution, cap, self._mean)
        return self._chains[cap]

    def _settle(self, evaluate: Evaluate, at: NDArray[Any]) -> NDArray[Any]:
        def counting(cap: int, points: NDArray[Any]) -> NDArray[Any]:
            chain = self._chain(cap)
            if isinstance(chain, MatrixExponential):
                return evaluate(chain, points)
            lengths = _growing(chain.first_jumps, 1.4, math.inf)
            return _limit_of(lambda n, x: evaluate(chain.law(n), x), lengths, points, "jumps")

        rules = self._solution.rules
        exact_cap = 0 if all(f.head for f in rules.downward) else (rules.capacity or math.inf) - 1
        caps = _growing(_FIRST_CAP, 1.5, exact_cap)
        return _limit_of(counting, caps, at, "customers counted behind the tagged one")

    def _check_resolution(self, tails: Floats) -> None:
        if (tails < self._resolution).any():
            warn_accuracy(
                f"tail probabilities below {self._resolution:.0e} may be too high: the sojourn "
                "time treats this capacity, which is hardly ever reached, as infinite"
            )


def _growing(size: int, factor: float, last: float) -> Iterator[int]:
    while size < last:
        yield size
        size = int(size * factor)
    yield int(last)


def _limit_of(
    approximate: Evaluate, sizes: Iterator[int], at: NDArray[Any], unit: str
) -> NDArray[Any]:
    """Raise the size of an approximation until it settles at each point, or becomes exact."""
    size, todo, change = next(sizes), np.arange(len(at)), np.full(len(at), np.inf)
    values = approximate(size, at)
    for larger in sizes:
        try:
            finer = approximate(larger, at[todo])
        except TooLarge:
            warn_accuracy(
                f"the sojourn time has not settled with {size} {unit}, the most that fit: its "
                f"relative change was {change.max():.0e}"
            )
            break
        with np.errstate(invalid="ignore"):
            change = np.abs(finer - values[todo]) / np.maximum(np.abs(finer), 1e-290)
        values[todo] = finer
        unsettled = change > TOLERANCE
        size, todo, change = larger, todo[unsettled], change[unsettled]
        if not todo.size:
            break
    return values
