"""Truncated chains written straight from the model's rules, with no product form or reversal.

They are slow, and exist to check the other routes. A batch that would pass a queue's limit is
cut short, so choose limits that are seldom reached.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qlib.batch.network import BatchNetwork
from qlib.batch.queue import BatchQueue
from qlib.batch.tandem import BatchTandem
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.numerics.chains.markov import explore, stationary
from qlib.validation import Floats

Moves = Iterator[tuple[Any, float]]
_DONE, _LOST = ("done",), ("lost",)


def _by_size(rates: Floats) -> Iterator[tuple[int, float]]:
    return enumerate(rates.tolist(), 1)


def _arrivals(normal: Floats, special: Floats, length: int) -> Iterator[tuple[int, float]]:
    return itertools.chain(_by_size(normal), () if length else _by_size(special))


def joint_lengths(
    network: BatchNetwork, limits: Sequence[int], special_arrivals: Sequence[Floats] | None = None
) -> Floats:
    """Solve global balance for the queue lengths; the special arrivals may be replaced."""
    special, routing = special_arrivals or network.special_arrivals, network.routing

    def changed(lengths: tuple[int, ...], node: int, by: int) -> tuple[int, ...]:
        length = min(max(lengths[node] + by, 0), limits[node])
        return (*lengths[:node], length, *lengths[node + 1 :])

    def moves(lengths: tuple[int, ...]) -> Moves:
        for node, length in enumerate(lengths):
            for size, rate in _arrivals(network.arrivals[node], special[node], length):
                yield changed(lengths, node, size), rate
            for size, rate in _by_size(network.departures[node]):
                after, leaving = changed(lengths, node, -size), 1.0
                for (source, full_size, target, new_size), share in routing.items():
                    if (source, full_size) == (node, size) and size <= length:
                        leaving -= share
                        yield changed(after, target, new_size), rate * share
                yield after, rate * max(leaving, 0)

    shape = [limit + 1 for limit in limits]
    _, rates = explore(itertools.product(*map(range, shape)), moves)
    return stationary(rates).reshape(shape)


class ForwardChain:
    """One task, followed from its arrival. A state is (node, ahead, behind, the other queue)."""

    def __init__(self, starts: dict[Any, float], moves: Callable[[Any], Moves]) -> None:
        states, rates = explore(
            [_DONE, _LOST, *starts], lambda state: () if len(state) == 1 else moves(state)
        )
        self.nodes = np.array([state[0] for state in states[2:]])
        self.flows = np.array([starts.get(state, 0) for state in states[2:]])
        self.rates = rates[2:, 2:]
        self.done, self.lost = rates[2:, :2].toarray().T
        self.chances = self._discounted(0, 0)
        self.throughput = float(self.flows @ self.chances)

    def law(self) -> MatrixExponential:
        """Return the law of the whole stay, for the tasks that are counted."""
        return MatrixExponential.from_weights(self.flows, self.rates, self.done, self.chances)

    def joint_lst(self, s1: float, s2: float) -> float:
        """Return the joint transform of the stays at the two nodes, at real arguments."""
        return float(self.flows @ self._discounted(s1, s2)) / self.throughput

    def _discounted(self, s1: float, s2: float) -> Floats:
        exits = self.done + self.lost + np.where(self.nodes == 0, s1, s2)
        return AbsorbingChain(self.rates, exits).solve(self.done)


def _is_tagged(position: str, ahead: int, size: int) -> bool:
    return {"random": True, "first": ahead == 0, "last": ahead == size - 1}[position]


def _departures(rates: Floats, state: tuple[int, ...], paths: str) -> Moves:
    node, ahead, behind, other = state
    for size, rate in _by_size(rates):
        if size <= ahead:
            yield (node, ahead - size, behind, other), rate
        else:
            yield _DONE if paths == "any" or size <= ahead + 1 + behind else _LOST, rate


def follow_in_queue(
    queue: BatchQueue, limit: int, position: str = "random", paths: str = "normal"
) -> ForwardChain:
    """Follow a task from a normal batch through one queue."""
    starts: dict[Any, float] = defaultdict(float)
    enough = len(queue.departures)
    lengths = joint_lengths(BatchNetwork([queue.arrivals], [queue.departures]), [limit])
    for (length, chance), (size, rate) in itertools.product(
        enumerate(lengths), _by_size(queue.arrivals)
    ):
        for ahead in range(size):
            state = 0, length + ahead, min(size - 1 - ahead, enough), 0
            starts[state] += chance * rate * _is_tagged(position, ahead, size)

    def moves(state: tuple[int, ...]) -> Moves:
        for size, rate in _by_size(queue.arrivals):
            yield (0, state[1], min(state[2] + size, enough), 0), rate
        yield from _departures(queue.departures, state, paths)

    return ForwardChain(starts, moves)


def follow_in_tandem(
    tandem: BatchTandem, limits: Sequence[int], position: str = "random", paths: str = "normal"
) -> ForwardChain:
    """Follow a task through both queues; those that fail to cross in `position` are lost."""
    (a1, a2), (d1, d2), special = tandem.arrivals, tandem.departures, tandem.special_arrivals
    enough, routing = len(d2) - 1, {(0, k, 1, k): 1.0 for k, _ in _by_size(d1)}
    lengths = joint_lengths(BatchNetwork(tandem.arrivals, tandem.departures, routing), limits)
    starts: dict[Any, float] = defaultdict(float)
    for (first, second), chance in np.ndenumerate(lengths):
        for size, rate in _arrivals(a1, special[0], first or paths == "normal"):
            for ahead in range(size):
                starts[0, first + ahead, size - 1 - ahead, second] += chance * rate

    def at_first(ahead: int, behind: int, second: int) -> Moves:
        for size, rate in _by_size(a1):
            yield (0, ahead, max(min(behind + size, limits[0] - ahead), behind), second), rate
        for size, rate in _arrivals(a2, special[1], second):
            yield (0, ahead, behind, min(second + size, limits[1])), rate
        for size, rate in _by_size(d2):
            yield (0, ahead, behind, max(second - size, 0)), rate
        for size, rate in _by_size(d1):
            if size <= ahead:
                yield (0, ahead - size, behind, min(second + size, limits[1])), rate
            elif (left := ahead + 1 + behind - size) >= 0 and _is_tagged(position, ahead, size):
                yield (1, second + ahead, min(size - 1 - ahead, enough), left), rate
            else:
                yield _LOST, rate

    def at_second(ahead: int, behind: int, first: int) -> Moves:
        for size, rate in _arrivals(a1, special[0], first):
            yield (1, ahead, behind, min(first + size, limits[0])), rate
        for size, rate in _by_size(d1):
            crossed = size if size <= first else 0
            yield (1, ahead, min(behind + crossed, enough), max(first - size, 0)), rate
        for size, rate in _by_size(a2):
            yield (1, ahead, min(behind + size, enough), first), rate
        yield from _departures(d2, (1, ahead, behind, first), paths)

    return ForwardChain(starts, lambda state: (at_first, at_second)[state[0]](*state[1:]))
