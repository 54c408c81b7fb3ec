"""Random modulated queues, for Hypothesis."""

import numpy as np
from hypothesis import strategies as st

from qlib import Stream

MODES = ["tail-vulnerable", "tail-safe", "head-per"]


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


@st.composite
def awkward_models(draw, capacities, most_phases=3):
    """Arguments of queues with long batches, rare flushes, uneven rates or no service."""
    phases = draw(st.integers(1, most_phases))

    def each(*values):
        return np.array([draw(st.sampled_from(values)) for _ in range(phases)], dtype=float)

    def stream(*flows):
        batches = each(0.3, 0, 0.1, 0.7, 0.95, 0.99)
        rates = each(*flows) * (1 - batches)
        rates[0] = rates[0] or 0.5
        return Stream(rates, batches)

    flush = Stream(draw(st.sampled_from([1e-3, 1e-7])), draw(st.sampled_from([0.999, 1 - 1e-8])))
    negatives = [[stream(0.3, 0, 0.02, 2)], [flush], [stream(0.3, 1), flush]]
    rates = np.roll(np.diag(each(1, 0.01, 10)), 1, axis=1)
    servers = [int(count) for count in each(1, 0, 2, 4)]
    servers[0] = servers[0] or 1
    return {
        "generator": rates - np.diag(rates.sum(axis=1)),
        "arrivals": [stream(1, 0, 0.01, 0.5, 4)],
        "services": draw(st.sampled_from([[stream(1, 0, 0.2)]] * 3 + [[]])),
        "negatives": draw(st.sampled_from(negatives)),
        "servers": servers,
        "capacity": draw(capacities),
        "killing": draw(st.sampled_from(MODES + MODES[:2])),
    }
