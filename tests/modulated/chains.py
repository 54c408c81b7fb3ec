"""Markov chains written straight from the model's rules, with no code of the solver's."""

import numpy as np
from hypothesis import strategies as st

from qlib import Stream
from qlib.numerics.markov import explore, stationary

MODES = ["tail-vulnerable", "tail-safe", "head-per"]


def active(model, name, phase):
    for stream in getattr(model, name):
        rate, batch = (x[phase] if np.ndim(x) else x for x in (stream.rate, stream.batch))
        if rate:
            yield float(rate), float(batch)


def sizes(batch, most):
    """The law of min(batch size, most)."""
    return [(s, batch ** (s - 1) * (1 - batch * (s < most))) for s in range(1, most + 1)]


def removals(model, level, phase):
    """Yield each set of places that can leave together, with its rate."""
    working, most = model.servers[phase], max(model.servers)
    busy = min(level, working)
    head = list(active(model, "services", phase))
    for rate, batch in active(model, "negatives", phase):
        if model.killing == "head-per":
            head.append((rate / most, batch))
            continue
        for size, chance in sizes(batch, level - busy * (model.killing == "tail-safe")):
            yield range(level - size + 1, level + 1), rate * working / most * chance
    for rate, batch in head:
        for server in range(1, busy + 1):
            for size, chance in sizes(batch, level - busy + 1):
                yield [server, *range(busy + 1, busy + size)], rate * chance


def additions(model, level, phase):
    for rate, batch in active(model, "arrivals", phase):
        for size, chance in sizes(batch, model.capacity - level):
            yield size, rate * chance


def switches(model, phase):
    return [(m, float(q)) for m, q in enumerate(model.generator[phase]) if m != phase]


def generator(model):
    def moves(state):
        j, m = state
        yield from (((j, other), rate) for other, rate in switches(model, m))
        yield from (((j + size, m), rate) for size, rate in additions(model, j, m))
        yield from (((j - len(gone), m), rate) for gone, rate in removals(model, j, m))

    rates = explore(np.ndindex(model.capacity + 1, len(model.generator)), moves)[1].toarray()
    return rates - np.diag(rates.sum(axis=1))


def equilibrium(model):
    return stationary(generator(model)).reshape(model.capacity + 1, -1)


def loss(model):
    lost = offered = 0
    for (j, m), chance in np.ndenumerate(equilibrium(model)):
        for rate, batch in active(model, "arrivals", m):
            offered += chance * rate / (1 - batch)
            lost += chance * rate / (1 - batch) * batch ** (model.capacity - j)
    return lost / offered


def tagged(model):
    """Return the start vector and sub-generator of a customer's (place, level, phase)."""
    start = {}
    for (j, m), chance in np.ndenumerate(equilibrium(model)):
        for size, rate in additions(model, j, m):
            for place in range(j + 1, j + size + 1):
                start[place, j + size, m] = start.get((place, j + size, m), 0) + chance * rate

    def moves(state):
        if state == "left":
            return
        place, j, m = state
        yield from (((place, j, other), rate) for other, rate in switches(model, m))
        yield from (((place, j + size, m), rate) for size, rate in additions(model, j, m))
        for gone, rate in removals(model, j, m):
            moved = place - sum(other < place for other in gone), j - len(gone), m
            yield "left" if place in gone else moved, rate

    states, rates = explore(["left", *start], moves)
    initial = np.array([start.get(state, 0) for state in states[1:]])
    return initial / initial.sum(), (rates.toarray() - np.diag(rates.sum(axis=1)))[1:, 1:]


@st.composite
def models(draw, largest=14):
    """Arguments of small finite queues. Few distinct values make degenerate ones common."""
    phases = draw(st.integers(1, 3))

    def each(values):
        return st.lists(st.sampled_from(values), min_size=phases, max_size=phases)

    def streams(least):
        batches = each([0, 0.25, 0.3, 0.5, 0.8])  # 0.8 (1 + 0.25) = 1 makes an eliminator vanish
        some = draw(st.lists(st.tuples(each([0, 0.5, 1, 3]), batches), min_size=least, max_size=2))
        if least:
            some[0][0][0] = some[0][0][0] or 1
        return [Stream(*parameters) for parameters in some]

    rates = np.array([draw(each([0, 0.1, 2])) for _ in range(phases)], dtype=float)
    rates += np.roll(np.eye(phases), 1, axis=1)
    servers = draw(each([0, 1, 2, 3, 5]))
    servers[0] = servers[0] or 1
    return {
        "generator": rates - np.diag(rates.sum(axis=1)),
        "arrivals": streams(1),
        "services": streams(1),
        "negatives": streams(0),
        "servers": servers,
        "capacity": draw(st.sampled_from(range(largest, 0, -1))),
        "killing": draw(st.sampled_from(MODES)),
    }
