"""Simulation of the tasks in one discard queue, or in two in tandem.

Only the queue's length is followed event by event. Tasks leave in the order in which they came,
so their times can then be matched up in bulk.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.batch.node import Node, sizes
from qlib.simulation import Samples, check_effort, draws, start_run
from qlib.validation import Floats, Seed

MAX_EVENTS = 2e9
_EVENTS_PER_ROUND = 100_000
_NORMAL, _SPECIAL, _CROSSING = range(3)
_BATCH = np.dtype([("time", float), ("size", int), ("kind", int)])
_TASK = np.dtype(
    [("since", float), ("kind", int), ("tagged", bool), ("normal", bool), ("earlier", float)]
)


class _Queue:
    """A discard queue that runs for one period at a time, each starting its clock at zero."""

    def __init__(self, node: Node, external: Floats, rng: np.random.Generator) -> None:
        self.streams = {_NORMAL: external, _SPECIAL: node.special_arrivals}
        self.rng, self.waiting = rng, np.zeros(0, _TASK)
        rate, options = node.departures.sum(), len(node.departures)
        self.gaps = draws(lambda block: rng.exponential(1 / rate, block))
        self.sizes = draws(lambda block: rng.choice(options, block, p=node.departures / rate) + 1)

    def offers(self, period: float) -> NDArray[Any]:
        """Draw the Poisson batches of one period."""
        parts = []
        for kind, rates in self.streams.items():
            counts = self.rng.poisson(rates * period)
            part = np.zeros(counts.sum(), _BATCH)
            part["time"] = self.rng.uniform(0, period, len(part))
            part["size"], part["kind"] = np.repeat(sizes(rates), counts), kind
            parts.append(part)
        return np.concatenate(parts)

    def serve(self, offers: NDArray[Any], period: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the batches that enter and those that leave; discards have kind `_SPECIAL`."""
        offers = offers[np.argsort(offers["time"], kind="stable")]
        signed = np.where(offers["kind"] == _SPECIAL, -offers["size"], offers["size"])
        gap, size_of_departure = self.gaps.__next__, self.sizes.__next__
        length, due = len(self.waiting), gap()
        times, taken, entered = [], [], []
        for now, size in zip(
            [*offers["time"].tolist(), period], [*signed.tolist(), 0], strict=True
        ):
            while length and due < now:
                wanted = size_of_departure()
                times.append(due)
                taken.append(wanted if wanted <= length else -length)
                length = length - wanted if wanted < length else 0
                due += gap()
            entered.append(size > 0 or not length)
            if not length:
                length, due = abs(size), now + gap()
            elif size > 0:
                length += size
        leaving = np.zeros(len(times), _BATCH)
        leaving["time"], leaving["size"] = times, np.abs(taken)
        leaving["kind"] = np.where(np.array(taken) < 0, _SPECIAL, _CROSSING)
        return offers[np.array(entered[:-1], dtype=bool)], leaving

    def match(self, tasks: NDArray[Any], leaving: NDArray[Any], period: float) -> tuple[Any, ...]:
        """Queue `tasks`; return those that leave, how long they stayed, and who was discarded."""
        gone = np.repeat(leaving, leaving["size"])
        left, self.waiting = np.split(np.concatenate([self.waiting, tasks]), [len(gone)])
        self.waiting["since"] -= period
        return left, gone["time"] - left["since"], gone["kind"] == _SPECIAL


def _tasks(batches: NDArray[Any], position: str, tagged_kind: int) -> NDArray[Any]:
    counts = batches["size"]
    tasks = np.zeros(counts.sum(), _TASK)
    tasks["since"], tasks["kind"] = (np.repeat(batches[name], counts) for name in ("time", "kind"))
    ends = np.cumsum(counts)
    chosen: Any = {"random": slice(None), "first": ends - counts, "last": ends - 1}[position]
    tasks["tagged"][chosen] = tasks["kind"][chosen] == tagged_kind
    return tasks


def _collect(
    one_period: Callable[[float], dict[str, NDArray[Any]]],
    nodes: tuple[Node, ...],
    tagged_rate: float,
    kept: int,
    warmup: int,
) -> Samples:
    event_rate = sum(node.arrivals.sum() + node.special_arrivals.sum() for node in nodes)
    events = (kept + warmup) * event_rate / tagged_rate
    check_effort(kept, events, MAX_EVENTS)
    parts, total = [], 0
    while total < kept + warmup:
        parts.append(one_period(min(events, _EVENTS_PER_ROUND) / event_rate))
        total += len(parts[-1]["normal"])
    return Samples(
        {name: np.concatenate([part[name] for part in parts])[warmup:][:kept] for name in parts[0]}
    )


def simulate_queue(node: Node, position: str, count: int, seed: Seed) -> Samples:
    """Simulate as `BatchQueue.simulate` describes."""
    kept, warmup, rng = start_run(count, seed)
    queue = _Queue(node, node.arrivals, rng)

    def one_period(period: float) -> dict[str, NDArray[Any]]:
        entering, leaving = queue.serve(queue.offers(period), period)
        left, stay, discarded = queue.match(_tasks(entering, position, _NORMAL), leaving, period)
        return {"sojourn_time": stay[left["tagged"]], "normal": ~discarded[left["tagged"]]}

    return _collect(one_period, (node,), node.arrivals.sum(), kept, warmup)


def simulate_tandem(
    nodes: tuple[Node, Node], external: Floats, position: str, count: int, seed: Seed
) -> Samples:
    """Simulate as `BatchTandem.simulate` describes."""
    kept, warmup, rng = start_run(count, seed)
    first, second = _Queue(nodes[0], nodes[0].arrivals, rng), _Queue(nodes[1], external, rng)

    def one_period(period: float) -> dict[str, NDArray[Any]]:
        entering, leaving = first.serve(first.offers(period), period)
        left, stay, discarded = first.match(_tasks(entering, position, _NORMAL), leaving, period)
        offers = np.concatenate([leaving[leaving["kind"] == _CROSSING], second.offers(period)])
        entering, leaving = second.serve(offers, period)
        tasks = _tasks(entering, position, _CROSSING)
        crossed = tasks["kind"] == _CROSSING
        tasks["earlier"][crossed] = stay[~discarded]
        tasks["normal"][crossed] = left["kind"][~discarded] == _NORMAL
        left, stay, discarded = second.match(tasks, leaving, period)
        left, stay, full = (values[left["tagged"]] for values in (left, stay, ~discarded))
        return {
            "sojourn_time": left["earlier"] + stay,
            "node_times": np.column_stack([left["earlier"], stay]),
            "normal": left["normal"] & full,
            "normal_exit": full,
        }

    return _collect(one_period, nodes, nodes[0].full_departures.sum(), kept, warmup)
