import numpy as np

from qlib import BalanceEquations, ModulatedQueue, Stream

BREAKDOWNS = {
    "generator": [[-1, 1, 0], [0.2, -1.2, 1], [0, 0.4, -0.4]],
    "arrivals": [Stream(1, 0.5)],
    "services": [Stream(1, 0.3)],
    "negatives": [Stream(0.5, 0.4)],
    "servers": [0, 1, 2],
    "capacity": 20,
    "killing": "tail-vulnerable",
}
TEN_SERVERS = {
    "generator": [[-1, 1], [2, -2]],
    "arrivals": [Stream([4, 8], [0.5, 0.3])],
    "services": [Stream([0.6, 0.9], [0.2, 0.4])],
    "negatives": [Stream([1, 0.5], [0.3, 0.1])],
    "servers": 10,
}


def breakdowns(**changes):
    return ModulatedQueue(**BREAKDOWNS | changes)


def in_units(arguments, unit):
    """Multiply every rate of a queue by `unit`."""
    streams = {
        name: [Stream(unit * np.array(stream.rate), stream.batch) for stream in arguments[name]]
        for name in ("arrivals", "services", "negatives")
    }
    return arguments | streams | {"generator": unit * np.array(arguments["generator"])}


def many_phases(phases, load, **changes):
    """A queue whose phases differ only by their parity, so that any even number lumps to two."""

    def each(even, odd):
        return [even, odd] * (phases // 2)

    arguments = {
        "generator": np.full((phases, phases), 2 / phases) - 2 * np.eye(phases),
        "arrivals": [Stream(each(load, 2 * load), each(0.4, 0.2))],
        "services": [Stream(each(1, 1.2), 0.1)],
        "negatives": [Stream(each(0.3, 0.4), 0.1)],
        "servers": each(1, 2),
    }
    return ModulatedQueue(**arguments | changes)


LAWS = {
    "finite length": lambda: breakdowns().queue_length(),
    "infinite length": lambda: breakdowns(capacity=None).queue_length(),
    "overloaded length": lambda: breakdowns(arrivals=[Stream(4)], capacity=3000).queue_length(),
    "finite sojourn": lambda: breakdowns(capacity=8).sojourn_time(),
    "infinite sojourn": lambda: breakdowns(capacity=None, killing="head-per").sojourn_time(),
    "inverted sojourn": lambda: ModulatedQueue(
        [[0]], [Stream(1)], [Stream(1)], capacity=5000
    ).sojourn_time(),
    "walked sojourn": lambda: many_phases(8, 0.5).sojourn_time(),
    "full length": lambda: breakdowns(services=[], negatives=[]).queue_length(),
    "truncated sojourn": lambda: ModulatedQueue(
        [[0]], [Stream(1, 0.3)], [Stream(1.5, 0.1)], [Stream(0.1)]
    ).sojourn_time(),
}

_QUEUE = {
    "arguments": BREAKDOWNS,
    "allowed": [
        ("capacity", None),
        ("capacity", float("inf")),
        ("negatives", []),
        ("services", []),
    ],
    "oversized": [
        ("generator", np.broadcast_to(0.0, (10**5, 10**5))),
        ("arrivals", [Stream(1)] * 101),
        ("servers", 10**9),
        ("capacity", 10**18),
    ],
}
CONSTRUCTORS = [
    {
        "build": Stream,
        "arguments": {"rate": [1, 2], "batch": 0.5},
        "oversized": [("rate", range(10**12)), ("batch", 1)],
    },
    {"build": ModulatedQueue, **_QUEUE},
    {"build": BalanceEquations, **_QUEUE},
]
