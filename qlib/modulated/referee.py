"""Markov chains written straight from the model's rules, with no code of the solver's.

The `model` is a `ModulatedQueue` or `BalanceEquations` with a small, finite capacity.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qlib.numerics.chains.markov import explore, stationary
from qlib.validation import Floats

Moves = Iterator[tuple[Any, float]]


def _active(model: Any, name: str, phase: int) -> Iterator[tuple[float, float]]:
    for stream in getattr(model, name):
        rate, batch = (x[phase] if np.ndim(x) else x for x in (stream.rate, stream.batch))
        if rate:
            yield float(rate), float(batch)


def _sizes(batch: float, most: int) -> list[tuple[int, float]]:
    """The law of min(batch size, most)."""
    return [(s, batch ** (s - 1) * (1 - batch * (s < most))) for s in range(1, most + 1)]


def _removals(model: Any, level: int, phase: int) -> Iterator[tuple[Sequence[int], float]]:
    """Yield each set of places that can leave together, with its rate."""
    working, most = model.servers[phase], max(model.servers)
    busy = min(level, working)
    head = list(_active(model, "services", phase))
    for rate, batch in _active(model, "negatives", phase):
        if model.killing == "head-per":
            head.append((rate / most, batch))
            continue
        for size, chance in _sizes(batch, level - busy * (model.killing == "tail-safe")):
            yield range(level - size + 1, level + 1), rate * working / most * chance
    for rate, batch in head:
        for server in range(1, busy + 1):
            for size, chance in _sizes(batch, level - busy + 1):
                yield [server, *range(busy + 1, busy + size)], rate * chance


def _additions(model: Any, level: int, phase: int) -> Moves:
    for rate, batch in _active(model, "arrivals", phase):
        for size, chance in _sizes(batch, model.capacity - level):
            yield size, rate * chance


def _switches(model: Any, phase: int) -> list[tuple[int, float]]:
    return [(m, float(q)) for m, q in enumerate(model.generator[phase]) if m != phase]


def generator(model: Any) -> Floats:
    """Return the generator, whose states are (level, phase) in that order."""

    def moves(state: Any) -> Moves:
        j, m = state
        yield from (((j, other), rate) for other, rate in _switches(model, m))
        yield from (((j + size, m), rate) for size, rate in _additions(model, j, m))
        yield from (((j - len(gone), m), rate) for gone, rate in _removals(model, j, m))

    rates = explore(np.ndindex(model.capacity + 1, len(model.generator)), moves)[1].toarray()
    return rates - np.diag(rates.sum(axis=1))


def equilibrium(model: Any) -> Floats:
    """Return the stationary law, with a row for each level."""
    return stationary(generator(model)).reshape(model.capacity + 1, -1)


def loss(model: Any) -> float:
    """Return the share of the customers who find no room."""
    lost = offered = 0.0
    for (j, m), chance in np.ndenumerate(equilibrium(model)):
        for rate, batch in _active(model, "arrivals", m):
            offered += chance * rate / (1 - batch)
            lost += chance * rate / (1 - batch) * batch ** (model.capacity - j)
    return lost / offered


def tagged(model: Any) -> tuple[Floats, Floats]:
    """Return the start vector and sub-generator of a customer's (place, level, phase)."""
    start: dict[Any, float] = {}
    for (j, m), chance in np.ndenumerate(equilibrium(model)):
        for size, rate in _additions(model, j, m):
            for place in range(j + 1, j + size + 1):
                start[place, j + size, m] = start.get((place, j + size, m), 0) + chance * rate

    def moves(state: Any) -> Moves:
        if state == "left":
            return
        place, j, m = state
        yield from (((place, j, other), rate) for other, rate in _switches(model, m))
        yield from (((place, j + size, m), rate) for size, rate in _additions(model, j, m))
        for gone, rate in _removals(model, j, m):
            moved = place - sum(other < place for other in gone), j - len(gone), m
            yield "left" if place in gone else moved, rate

    states, rates = explore(["left", *start], moves)
    initial = np.array([start.get(state, 0) for state in states[1:]])
    return initial / initial.sum(), (rates.toarray() - np.diag(rates.sum(axis=1)))[1:, 1:]
