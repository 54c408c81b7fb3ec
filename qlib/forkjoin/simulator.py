"""Simulation of fork-join queues, by Lindley's recursion at each station."""

from collections.abc import Callable, Iterable

import numpy as np

from qlib import validation
from qlib.simulation import Samples, lindley, start_run
from qlib.validation import Floats

MAX_PARTS = 30_000_000


def simulate_deterministic(
    interval: float, service_rates: Floats, count: object, seed: object
) -> Samples:
    """Simulate exponential stations fed at fixed intervals; see `DeterministicForkJoin`."""
    kept, warm_up, rng = _start(count, seed, len(service_rates))
    # Time is counted in intervals, so customer n arrives at time n.
    arrivals = np.arange(kept + warm_up)
    phases = rng.random(kept)
    response = np.zeros(kept)
    lengths = np.empty((kept, len(service_rates)), dtype=np.int64)
    workloads = np.empty(lengths.shape)
    for k, rate in enumerate(service_rates):
        parts = rng.standard_exponential(len(arrivals)) / (rate * interval)
        stays = lindley(parts, np.ones(len(arrivals))) + parts
        departed = np.searchsorted(arrivals + stays, arrivals[warm_up:] + phases)
        lengths[:, k] = arrivals[warm_up:] + 1 - departed
        workloads[:, k] = np.maximum(stays[warm_up:] - phases, 0) * interval
        response = np.maximum(response, stays[warm_up:] * interval)
    return Samples(response_time=response, queue_lengths=lengths, workloads=workloads)


def simulate_ordered(
    arrival_rate: float,
    stations: int,
    draw: Callable[[int, np.random.Generator], Iterable[Floats]],
    count: object,
    seed: object,
) -> Samples:
    """Simulate Poisson arrivals; `draw` yields each station's increments, the last one first."""
    kept, warm_up, rng = _start(count, seed, stations)
    gaps = rng.standard_exponential(kept + warm_up) / arrival_rate
    parts, response = np.zeros(len(gaps)), np.zeros(kept)
    workloads, services = np.empty((2, kept, stations))
    for k, increments in zip(reversed(range(stations)), draw(len(gaps), rng), strict=True):
        parts = parts + increments
        workloads[:, k], services[:, k] = lindley(parts, gaps)[warm_up:], parts[warm_up:]
        response = np.maximum(response, workloads[:, k] + services[:, k])
    # The last arrival to an empty system is left out, since its busy periods may be unfinished.
    openers = np.flatnonzero(~workloads.any(axis=1))[:-1]
    busy_periods = np.empty((len(openers), stations))
    for k in range(stations if len(openers) else 0):
        starts = np.flatnonzero(workloads[:, k] == 0)
        busy_periods[:, k] = np.add.reduceat(services[:, k], starts)[starts.searchsorted(openers)]
    return Samples(response_time=response, workloads=workloads, busy_periods=busy_periods)


def _start(count: object, seed: object, stations: int) -> tuple[int, int, np.random.Generator]:
    kept, warm_up, rng = start_run(count, seed)
    if kept * stations > MAX_PARTS:
        rule = f"be at most {MAX_PARTS // stations} with {stations} stations"
        validation.refuse("count", count, rule)
    return kept, warm_up, rng
