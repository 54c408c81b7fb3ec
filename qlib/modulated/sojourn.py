"""The sojourn time of a modulated queue: the choice of method, and the bounds on truncation."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.modulated.doubling import Solution
from qlib.modulated.handover import HandoverTransform
from qlib.modulated.inverted import InvertedSojournTime
from qlib.modulated.length import QueueLength
from qlib.modulated.tagged import TaggedChain, TooLarge, tagged_chain
from qlib.modulated.transform import SojournTransform
from qlib.modulated.unbounded import MAX_ORDER, UnboundedTransform, order_of
from qlib.modulated.walk import Walk, jumps_within, limit_work, work_per_jump
from qlib.validation import Floats

TOLERANCE = 1e-8
_STAND_IN_TOLERANCE = 5e-8
_SMALL_CAPACITY = 40
_QUICK = 1.0  # in the nominal seconds of `work_per_jump`

# A question returns its answers as a first row, and as further rows whatever else must settle.
Question = Callable[[Any, NDArray[Any]], NDArray[Any]]


def sojourn_time(solution: Solution) -> ContinuousLaw:
    """Return the law of the time that an accepted customer stays, until served or killed."""
    rules, mean = solution.rules, mean_sojourn_time(solution)
    rules.require_departures()
    from_tail = not all(flow.head for flow in rules.downward)
    if not from_tail or (rules.capacity or math.inf) <= _SMALL_CAPACITY:
        with contextlib.suppress(TooLarge):
            chain = tagged_chain(solution, (rules.capacity or 0) - 1 if from_tail else 0)
            if _Stay(chain, mean).written_work <= (1 if from_tail else 4) * _QUICK:
                return chain.written_down()
    if from_tail or not solution.reaches_top:
        return TruncatedSojournTime(solution)
    return InvertedSojournTime(SojournTransform(solution), mean)


def mean_sojourn_time(solution: Solution) -> float:
    """Apply Little's law, leaving out any customers who stay for ever."""
    rules = solution.rules
    if rules.lowest == rules.capacity:
        return math.inf
    return (QueueLength(solution).mean() - rules.lowest) / solution.throughput


def _warn_of_stand_in(error: float) -> None:
    warn_accuracy(
        f"probabilities may be off by {error:.0e}: this capacity is too large for the sojourn "
        "time's chain, and is seldom reached, so it counts as infinite"
    )


def _gap(first: NDArray[Any], second: NDArray[Any]) -> Floats:
    """Return the greatest relative difference in each column."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(first - second) / np.maximum(np.minimum(abs(first), abs(second)), 1e-290)
    return np.where(first == second, 0, np.nan_to_num(gaps, nan=np.inf)).max(axis=0)


class _Stay:
    """The stay in one chain, which is written down or walked, whichever is less work."""

    def __init__(self, chain: TaggedChain, mean: float) -> None:
        self._chain, transitions = chain, chain.transitions()
        jumps = self._jumps = jumps_within(chain, 5 * mean)
        self._fits = transitions < math.inf
        stepping = (700 + jumps) * (1e-5 + 1.5e-9 * transitions + 4e-9 * chain.size)
        squaring = 4e-9 * chain.size**3 if chain.size <= 1000 else math.inf
        self.written_work = 1e-7 * transitions + min(stepping, squaring)
        if chain.counting.size:  # the countdown forgets its start, however heavy the load
            forgetting = 30 * chain.rules.fastest * chain.rules.relaxation_time
            jumps = self._jumps = min(jumps, 500 + forgetting + 50 * chain.shape[2])
        walking = jumps * work_per_jump(chain)
        # Rates that are far apart cost a written chain only a bounded number of solves.
        self._walks = walking < min(self.written_work, 10 + 1e-6 * transitions)
        self.work = min(walking, self.written_work)

    @cached_property
    def _written(self) -> ContinuousLaw:
        return self._chain.written_down()

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self._chain)

    def _is_written(self, time: float) -> bool:
        # A walk through numbered places would have to go on until nearly everyone had left.
        soon_ends = time < math.inf or self._chain.counting.size
        return self._fits and not (self._walks and soon_ends)

    def walking_until(self, time: float) -> float:
        """Estimate the work of the walk that `law` needs, if it needs one."""
        jumps = min(self._jumps, jumps_within(self._chain, time))
        return 0.0 if self._is_written(time) else jumps * work_per_jump(self._chain)

    def law(self, time: float, order: int) -> ContinuousLaw:
        """Return a law that holds up to some time or, if that is inf, for a moment."""
        if self._is_written(time):
            return self._written
        return self._walk.law(time, rarest=0.0 if time < math.inf else math.exp(-22 - 2 * order))


class TruncatedSojournTime(ContinuousLaw):
    """A sojourn time from chains that count the customers behind up to a cap.

    A customer at the cap is safe for good in one chain, and has nobody further behind in another.
    The true stay lies between the two, and the cap grows until they agree to a relative 1e-8.
    Where that is more work than a transform that needs no such cap, the transform is inverted.
    The mean needs neither: Little's law gives it exactly.
    """

    _resolution = 0.0  # some stored laws hold only the infinite queue, good down to this tail

    def __init__(self, solution: Solution) -> None:
        self._solution, self._mean = solution, mean_sojourn_time(solution)
        self._stays: dict[tuple[int, bool], _Stay] = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = "_solution", "_mean", "_resolution", "_sealed"
        return {name: value for name, value in vars(self).items() if name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_stays": {}, "_chains": None})

    def _pdf(self, x: Floats) -> Floats:
        # The chains bound the tail, but their densities could cross.
        return self._answer(lambda law, t: np.array([law.pdf(t), law.sf(t)]), x)

    def _sf(self, x: Floats) -> Floats:
        tails = self._answer(lambda law, t: law.sf(t)[None], x)
        if (tails < self._resolution).any():
            _warn_of_stand_in(self._resolution * TOLERANCE)
        return tails

    def _cdf(self, x: Floats) -> Floats:
        return self._answer(lambda law, t: law.cdf(t)[None], x)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._answer(lambda law, z: law.lst(z)[None], s, order=0)

    def _moment(self, n: int) -> float:
        if n == 1:
            return self._mean
        return self._answer(lambda law, _: np.array([[law.moment(n)]]), np.ones(1), order=n)[0]

    def _answer(self, question: Question, at: NDArray[Any], order: int | None = None) -> Floats:
        """Answer at some times, or else of the whole stay, weighted by a power of some `order`."""
        if self._infinite is None:
            return self._between_bounds(question, at, order)[0]
        # The infinite queue serves for all but what its few disturbed customers could change.
        values = self._infinite._between_bounds(question, at, order)
        filling = np.float64(self._solution.rules.capacity) / self._solution.throughput
        disturbed = self._disturbed(self._infinite._solution)
        with np.errstate(over="ignore"):
            doubtful = abs(values[-1]) * _STAND_IN_TOLERANCE < disturbed * filling ** (order or 0)
        try:
            if doubtful.any():
                values[:, doubtful] = self._between_bounds(question, at[doubtful], order, worst=0)
        except TooLarge:
            _warn_of_stand_in(disturbed)
        return values[0]

    @cached_property
    def _infinite(self) -> "TruncatedSojournTime | None":
        """The law with no capacity, if that is seldom reached."""
        solution, rules = self._solution, self._solution.rules
        is_long = solution.reaches_top and (rules.capacity or 0) > max(rules.servers) + 100
        if (
            is_long
            and rules.load < 1 - 1e-14
            and solution.loss_probability < 1e-6 * (1 - rules.load)
        ):
            return TruncatedSojournTime(Solution(dataclasses.replace(rules, capacity=None)))
        return None

    def _disturbed(self, infinite: Solution) -> float:
        """Estimate the share of customers whose busy period passes the capacity."""
        solution, rules = self._solution, self._solution.rules
        beyond = QueueLength(infinite).sf((rules.capacity or 0) - 1)
        beyond += solution.loss_probability / (1 - rules.load) + 1e-300
        # The way up, and again the way down, is longer by the logarithm of its rarity.
        return float(beyond * (4 - 2 * math.log(beyond)))

    @cached_property
    def _first_cap(self) -> int:
        """Start where one batch of negative customers seldom clears the shield."""
        batches = [flow.batch for flow in self._solution.rules.downward if not flow.head]
        return int(np.clip(-20 / math.log(max(batches) or 0.1), 16, 128)) if batches else 0

    @cached_property
    def _inverted(self) -> InvertedSojournTime | None:
        """The law from a transform, if one suits this queue."""
        solution, rules = self._solution, self._solution.rules
        with contextlib.suppress(TooLarge):
            if not self._first_cap:
                return InvertedSojournTime(SojournTransform(solution), self._mean)
            if not solution.reaches_top:
                return InvertedSojournTime(UnboundedTransform(solution), self._mean)
            if rules.shielding > 0 and any(flow.head for flow in rules.downward):
                return InvertedSojournTime(HandoverTransform(solution), self._mean)
        return None

    def _laws(self, cap: int, time: float, order: int) -> list[ContinuousLaw]:
        """Return the two bounds, the likelier to be right first; or one law, if it is exact."""
        solution, rules = self._solution, self._solution.rules
        kinds, patience = [rules.shielding > 0, rules.shielding <= 0] if cap else [False], _QUICK
        if cap and not solution.reaches_top:
            patience = 0.1 + 1e-5 * min(order_of(solution), MAX_ORDER) ** 3
        elif cap and 3 * cap >= (rules.capacity or 0):
            cap, kinds = (rules.capacity or 0) - 1, [False]
        for safe in kinds:
            if (cap, safe) not in self._stays:
                self._stays[cap, safe] = _Stay(tagged_chain(solution, cap, safe), self._mean)
        stays = [self._stays[cap, safe] for safe in kinds]
        if sum(stay.work for stay in stays) > patience and self._inverted:
            return [self._inverted]
        limit_work(1.2 * sum(stay.walking_until(time) for stay in stays))
        return [stay.law(time, order) for stay in stays]

    def _between_bounds(
        self, question: Question, at: NDArray[Any], order: int | None, worst: float = 0.1
    ) -> Floats:
        """Raise the cap until each answer settles. If it cannot, warn of a gap below `worst`."""
        values, todo, gaps, cap = np.empty(0), np.arange(len(at)), np.ones(1), self._first_cap
        while todo.size:
            time = float(at[todo].max()) if order is None else math.inf
            with warnings.catch_warnings(record=True, action="always") as doubts:
                try:
                    found = [question(law, at[todo]) for law in self._laws(cap, time, order or 0)]
                except TooLarge:
                    if self._inverted:
                        found = [question(self._inverted, at[todo])]
                    elif gaps.max() < worst:
                        break
                    else:
                        raise
            if not values.size:
                values = found[0].copy()
            values[:, todo], gaps = found[0], _gap(found[0], found[-1])
            if (settled := gaps <= TOLERANCE).any():  # a cap that settles nothing is forgotten
                for doubt in doubts:
                    warn_accuracy(str(doubt.message))
            todo, gaps, cap = todo[~settled], gaps[~settled], 2 * cap
        if todo.size:
            warn_accuracy(
                f"the sojourn time may have a relative error of {gaps.max():.0e}: its chain can "
                f"count only {cap // 2} customers behind the tagged one"
            )
        return values
