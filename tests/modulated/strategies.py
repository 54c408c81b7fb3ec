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
