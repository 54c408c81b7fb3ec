"""The textbook queues' rules, run with random numbers."""

import heapq
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from qlib.simulation import Samples, check_effort, draws, lindley, start_run
from qlib.validation import Floats, Seed

Draw = Callable[[int, np.random.Generator], tuple[Floats, Floats]]
Discipline = Callable[[Floats, Floats, np.random.Generator], Floats]


def simulate(
    draw: Draw,
    count: int,
    seed: Seed,
    discipline: Discipline | None = None,
    settling: float = 0,
    offered: float = 1,
) -> Samples:
    """Simulate as `Queue.simulate` describes.

    Parameters
    ----------
    draw : callable
        It returns the gap before each of so many customers, and their service times.
    discipline : callable, optional
        It turns those into waits, with nan for a lost customer. The default is one server that
        works in order of arrival.
    settling : float
        Arrivals to drop beyond the usual warm-up.
    offered : float
        A guess at the arrivals for each accepted customer.
    """
    kept, warm_up, rng = start_run(count, seed)
    warm_up += int(settling)
    while True:
        check_effort(kept, total := int(kept * offered) + warm_up, limit=1e8)
        gaps, services = draw(total, rng)
        waits = (
            discipline(gaps, services, rng) if discipline else lindley(services, np.roll(gaps, -1))
        )
        accepted = np.flatnonzero(~np.isnan(waits))
        if len(chosen := accepted[accepted >= warm_up][:kept]) == kept:
            break
        offered *= 2
    stays, clock = waits + services, np.cumsum(gaps)
    looks = np.sort(rng.uniform(clock[warm_up - 1], clock[chosen[-1]], kept))
    came, left = clock[accepted], np.sort((clock + stays)[accepted])
    return Samples(
        response_time=stays[chosen],
        service=services[chosen],
        waiting_time=waits[chosen],
        queue_length=came.searchsorted(looks) - left.searchsorted(looks),
        lost=np.diff(accepted, prepend=-1)[accepted.searchsorted(chosen)] - 1,
    )


def exponentials(
    arrival_rate: float, service_rate: float, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the gaps of a Poisson process, and exponential service times."""
    return rng.exponential(1 / arrival_rate, count), rng.exponential(1 / service_rate, count)


def waits_for_servers(gaps: Floats, services: Floats, servers: int, places: float) -> Floats:
    """Return the waits in order of arrival, or nan for one who finds all waiting `places` taken."""
    free, starts = [0.0] * servers, [0.0] * int(min(places, len(gaps)))
    waits, accepted = np.full(len(gaps), np.nan), 0
    for n, (now, service) in enumerate(zip(np.cumsum(gaps).data, services.data, strict=True)):
        start = free[0] if free[0] > now else now
        if starts:
            # There is room once the customer so many places ahead has begun service.
            if starts[place := accepted % len(starts)] > now:
                continue
            starts[place], accepted = start, accepted + 1
        elif start > now:
            continue
        heapq.heapreplace(free, start + service)
        waits[n] = start - now
    return waits


def shared_stays(gaps: Floats, services: Floats, later: Iterator[Any]) -> Floats:
    """Return the response times under processor sharing.

    Everyone present gains service equally, so a heap of finishing levels gives the order. Those
    who come after the last customer still slow it down: `later` yields their gaps and services.
    """
    times, unfinished = np.zeros(len(gaps)), len(gaps)
    arrivals = zip(gaps.tolist(), services.tolist(), strict=True)
    present: list[tuple[float, int, float]] = []
    now = gained = 0.0
    customer = 0
    while unfinished:
        gap, work = next(arrivals, None) or next(later)
        while present and (step := (present[0][0] - gained) * len(present)) <= gap:
            gained, leaver, since = heapq.heappop(present)
            now, gap = now + step, gap - step
            if leaver < len(times):
                times[leaver], unfinished = now - since, unfinished - 1
        now, gained = (now + gap, gained + gap / len(present)) if present else (0.0, 0.0)
        heapq.heappush(present, (gained + work, customer, now))
        customer += 1
    return times


def walk(
    start: Floats, rates: Floats, exits: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Run `count` copies of a chain until they exit; return rows of (time, column of `exits`).

    The diagonal of `rates` is ignored.
    """
    totals = np.hstack([rates - np.diag(rates.diagonal()), exits]).cumsum(axis=1)
    size = len(start)
    # Row i is laid on (i, i + 1], so that one search serves walks in all phases.
    ladder = (totals / totals[:, -1:] + np.arange(size)[:, None]).ravel()
    times, phases = np.zeros(count), rng.choice(size, count, p=start / start.sum())
    going = np.arange(count)
    while going.size:
        here = phases[going]
        times[going] += rng.standard_exponential(len(here)) / totals[here, -1]
        levels = here + rng.uniform(1e-12, 1, len(here))
        phases[going] = ladder.searchsorted(levels) % totals.shape[1]
        going = going[phases[going] < size]
    return np.column_stack([times, phases - size])


def markovian_gaps(D0: Floats, D1: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return `count` successive gaps of a Markovian arrival process, from its first phase."""
    block = min(8192, count // len(D0) + 1)
    following = [draws(partial(walk, start, D0, D1, rng=rng), block) for start in np.eye(len(D0))]
    gaps, phase = np.empty(count), 0.0
    for n in range(count):
        gaps[n], phase = next(following[int(phase)])
    return gaps
