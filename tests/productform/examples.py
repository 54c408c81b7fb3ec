import numpy as np

from qlib import (
    Automaton,
    ClosedNetwork,
    Cooperation,
    ErlangFeedback,
    ErlangTandem,
    OpenNetwork,
    Passive,
)
from tests.productform.automata import erlang, server

CYCLE = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
LINE = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
SIMON_FOLEY = [[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0]]

LAWS = {
    "tandem": lambda: ErlangTandem(1, 6, 8).sojourn_time(),
    "ordinary tasks": lambda: ErlangTandem(1e6, 14e6, 14e6, 3).sojourn_time(0, "ordinary"),
    "one pass": lambda: ErlangFeedback(6, 8, 2, 0.8).sojourn_time(),
    "open path": lambda: OpenNetwork([1, 0, 0], [2, 3, 2], LINE).path_time([0, 1, 2]),
    "closed path": lambda: ClosedNetwork([1, 2, 3], CYCLE, 8).path_time([0, 1, 2]),
}

CONSTRUCTORS = [
    {"build": Passive, "arguments": {"weight": 0.5}, "oversized": [("weight", 1.5)]},
    {
        "build": Automaton,
        "arguments": {"transitions": server(2).transitions, "repeat_from": 1},
        "allowed": [("repeat_from", None)],
        "oversized": [
            ("transitions", range(10**9)),
            ("transitions", [((1, b), None, 1, (0, 0)) for b in range(201)]),
            ("repeat_from", 10**9),
        ],
    },
    {"build": Cooperation, "arguments": {"first": erlang(1, 6), "second": server(8)}},
    {
        "build": ErlangTandem,
        "arguments": {"arrival_rate": 1, "phase_rate": 6, "second_rate": 8, "phases": 2},
        "oversized": [("phases", 10**9)],
    },
    {
        "build": ErlangFeedback,
        "arguments": {
            "phase_rate": 6,
            "second_rate": 8,
            "external_rate": 2,
            "exit_probability": 0.8,
        },
    },
    {
        "build": OpenNetwork,
        "arguments": {"arrival_rates": [1, 0, 0], "service_rates": [2, 3, 2], "routing": LINE},
        "oversized": [
            ("arrival_rates", range(10**9)),
            ("routing", np.broadcast_to(0.0, (10**5, 10**5))),
        ],
    },
    {
        "build": ClosedNetwork,
        "arguments": {"service_rates": [1, 2, 3], "routing": CYCLE, "population": 5},
        "oversized": [("population", 10**9), ("service_rates", range(1, 10**9))],
    },
]
