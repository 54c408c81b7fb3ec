"""Simulation of the queue lengths in a network of discard queues."""

from collections.abc import Sequence

import numpy as np

from qlib.simulation import Samples, draws, start_run
from qlib.validation import Floats, Seed

Routing = dict[tuple[int, int, int, int], float]
_ARRIVAL, _SPECIAL, _DEPARTURE = range(3)


def simulate_network(
    arrivals: Sequence[Floats],
    special_arrivals: Sequence[Floats],
    departures: Sequence[Floats],
    routing: Routing,
    count: int,
    seed: Seed,
) -> Samples:
    """Run every stream all the time, so that the events are Poisson and see time averages."""
    kept, warmup, rng = start_run(count, seed)
    onward: dict[tuple[int, int], list[tuple[int, int, float]]] = {}
    for (node, size, target, added), share in routing.items():
        onward.setdefault((node, size), []).append((target, added, share))
    events, rates = [], []
    for kind, streams in enumerate([arrivals, special_arrivals, departures]):
        for node, stream in enumerate(streams):
            for size, rate in enumerate(stream, 1):
                routes = list(onward.get((node, size), [])) if kind == _DEPARTURE else []
                routes.append((0, 0, max(1 - sum(route[2] for route in routes), 0)))
                events += [(kind, node, size, target, added) for target, added, _ in routes]
                rates += [rate * share for _, _, share in routes]
    chances = np.array(rates) / sum(rates)
    chosen = draws(lambda block: rng.choice(len(events), block, p=chances))
    lengths, seen = [0] * len(arrivals), np.zeros((kept, len(arrivals)), dtype=np.int32)
    for look in range(-warmup, kept):
        for _ in lengths:  # about one event a node between looks
            kind, node, size, target, added = events[next(chosen)]
            if kind != _DEPARTURE:
                lengths[node] += size if kind == _ARRIVAL or not lengths[node] else 0
            elif lengths[node] >= size:
                lengths[node] -= size
                lengths[target] += added
            else:
                lengths[node] = 0
        if look >= 0:
            seen[look] = lengths
    return Samples(queue_length=seen)
