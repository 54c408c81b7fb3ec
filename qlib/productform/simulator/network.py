"""Simulation of an open or closed network of exponential servers, from a calendar of events."""

import heapq
import math
from bisect import bisect
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from qlib import validation
from qlib.simulation import MAX_COUNT, Samples, check_effort, draws, start_run
from qlib.validation import Seed

Visits = tuple[tuple[int, ...], tuple[float, ...]]  # a task's latest nodes, and its times at them
_OUTSIDE = -1


def simulate_network(network: Any, path: tuple[int, ...] | None, count: int, seed: Seed) -> Samples:
    """Record visits to any node, or passages along a path."""
    count, warm_up, rng = start_run(count, seed)
    steps, share = len(path or [0]), 1.0
    if path:
        links = math.prod(network.routing[link] for link in pairwise(path))
        share = float(network.throughputs[path[0]] * links / network.throughputs.sum())
    if count * steps > 5 * MAX_COUNT:
        validation.refuse("count", count, f"be at most {5 * MAX_COUNT // steps} for this path")
    warm_up += 20 * getattr(network, "population", 0)  # time for the tasks to spread out
    check_effort(count, (count + warm_up) / share if share else math.inf)
    nodes, sojourns = np.empty(count, dtype=int), np.empty((count, steps))
    done = -warm_up
    for route, times in _departures(network, steps, rng):
        if path is None or route == path:
            if done >= 0:
                nodes[done], sojourns[done] = route[-1], times
            done += 1
            if done == count:
                break
    if path is None:
        return Samples(node=nodes, sojourn=sojourns[:, 0])
    return Samples(sojourns=sojourns, response=sojourns.sum(axis=1))


def _departures(network: Any, memory: int, rng: np.random.Generator) -> Iterator[Visits]:
    """At each departure from a node, yield the task's last `memory` visits."""
    gaps, uniforms = draws(rng.standard_exponential), draws(rng.random)
    means = (1 / network.service_rates).tolist()
    size, onward = len(means), network.routing.cumsum(axis=1)
    queues: list[deque[tuple[float, Visits]]] = [deque() for _ in means]
    calendar: list[tuple[float, int]] = []

    def join(node: int, now: float, visits: Visits) -> None:
        if not queues[node]:
            heapq.heappush(calendar, (now + next(gaps) * means[node], node))
        queues[node].append((now, visits))

    if hasattr(network, "population"):
        onward /= onward[:, -1:]
        for node in rng.integers(size, size=network.population).tolist():
            join(node, 0.0, ((), ()))
    else:
        entries = network.arrival_rates.cumsum().tolist()
        calendar.append((0.0, _OUTSIDE))
    choices = onward.tolist()
    while True:
        now, node = heapq.heappop(calendar)
        if node == _OUTSIDE:
            # Restarting the clock in an empty network keeps short times accurate in light load.
            now = now if calendar else 0.0
            heapq.heappush(calendar, (now + next(gaps) / entries[-1], _OUTSIDE))
            join(bisect(entries, next(uniforms) * entries[-1], hi=size - 1), now, ((), ()))
            continue
        arrival, (route, times) = queues[node].popleft()
        if queues[node]:
            heapq.heappush(calendar, (now + next(gaps) * means[node], node))
        visits = (*route, node)[-memory:], (*times, now - arrival)[-memory:]
        yield visits
        if (target := bisect(choices[node], next(uniforms))) < size:
            join(target, now, visits)
