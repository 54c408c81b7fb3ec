"""Simulation of the tandem, a customer at a time."""

from array import array
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.blocking.factors import ArrivalFactors
from qlib.classic.phase_type import DiscretePhaseType
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.simulation import Samples, draws, start_run
from qlib.validation import Seed

_LAST_SLOT = 2.0**62


def simulate(
    arrivals: ArrivalFactors,
    first: DiscretePhaseType,
    second: DiscretePhaseType,
    buffer: int,
    count: int,
    seed: Seed,
) -> Samples:
    """Follow `count` customers after a warm-up, as `BlockingTandem.simulate` describes."""
    kept, warm_up, rng = start_run(count, seed)
    total = kept + warm_up
    gaps = _gaps(arrivals, total, rng)
    services = [law.rvs(total, rng) for law in (first, second)]
    if sum(times.sum(dtype=float) for times in (gaps, *services)) > _LAST_SLOT:
        validation.refuse("count", count, f"be small enough to end by slot {_LAST_SLOT:.1e}")
    arrived = np.cumsum(gaps)
    moved, left = _departures(arrived, services[0], services[1], buffer)
    finished = np.maximum(arrived, np.append(0, moved[:-1])) + services[0]
    slots = np.sort(rng.integers(arrived[warm_up - 1], arrived[-1], size=kept))
    passed = [np.searchsorted(times, slots, side="right") for times in (arrived, moved, left)]
    return Samples(
        response_time=(left - arrived)[warm_up:],
        first_response_time=(moved - arrived)[warm_up:],
        blocking_time=(moved - finished)[warm_up:],
        queue_length=np.column_stack([passed[0] - passed[1], passed[1] - passed[2]]),
    )


def _departures(
    arrived: NDArray[Any], first: NDArray[Any], second: NDArray[Any], buffer: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the slots in which each customer leaves node 1 and node 2."""
    moves, leavings = array("q"), array("q")
    ahead = deque([0] * (buffer + 1), maxlen=buffer + 1)
    moved = left = 0
    for arrival, service1, service2 in zip(arrived.data, first.data, second.data, strict=True):
        moved = (arrival if arrival > moved else moved) + service1
        # Node 2 has room once the customer B + 1 places ahead has left it.
        if ahead[0] > moved:
            moved = ahead[0]
        left = (moved if moved > left else left) + service2
        ahead.append(left)
        moves.append(moved)
        leavings.append(left)
    return np.asarray(moves), np.asarray(leavings)


def _gaps(arrivals: ArrivalFactors, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Draw the slots between arrivals whole, so that a long silence costs no more than a short."""
    D0, L, M = arrivals

    def gaps_and_kinds(law: MatrixGeometric, size: int) -> NDArray[Any]:
        gaps = law.rvs(size, rng)
        weights = law.after(gaps - 1.0, L).cumsum(axis=1)
        kinds = (weights < weights[:, -1:] * (1 - rng.random((size, 1)))).sum(axis=1)
        return np.column_stack([gaps, kinds])

    laws = [MatrixGeometric(start, D0, L.sum(axis=1)) for start in M]
    if len(laws) == 1:
        return laws[0].rvs(count, rng)
    block = min(8192, count // len(laws) + 1)
    following = [draws(partial(gaps_and_kinds, law), block) for law in laws]
    gaps, kind = array("d"), 0
    for _ in range(count):
        gap, kind = next(following[kind])
        gaps.append(gap)
    return np.minimum(gaps, _LAST_SLOT).astype(np.int64)
