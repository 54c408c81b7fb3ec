from scipy import stats

from qlib import GIM1, MAP, MAPPH1, MG1, MM1, MMC, Deterministic, PhaseType

RATES = {"arrival_rate": 1, "service_rate": 2}
SWITCHING = {"D0": [[-3, 0.5], [0.1, -0.7]], "D1": [[2.3, 0.2], [0.1, 0.5]]}
CYCLIC = {"alpha": [0.5, 0.3, 0.2], "T": [[-4, 2, 1], [0.5, -3, 1], [1, 0, -6]]}
QUEUES = {
    "M/M/1": lambda: MM1(1, 2),
    "M/M/c": lambda: MMC(2, 1, 3),
    "M/M/c/K": lambda: MMC(5, 1, 4, capacity=9),
    "M/M/1/K": lambda: MMC(1, 1, 1, capacity=5),
    "M/M/c/c": lambda: MMC(3, 1, 4, capacity=4),
    "M/G/1": lambda: MG1(0.5, stats.gamma(3, scale=0.4)),
    "GI/M/1": lambda: GIM1(stats.uniform(0, 3), 1),
    "MAP/PH/1": lambda: MAPPH1(MAP(**SWITCHING), PhaseType(**CYCLIC)),
}

LAWS = {
    "M/M/1 given service": lambda: MM1(1, 2).response_time(service=0.7),
    "sharing": lambda: MM1(0.9, 1).response_time("ps"),
    "sharing, a long job": lambda: MM1(1, 2).response_time("ps", service=40),
    "sharing, a short job": lambda: MM1(1, 2).response_time("ps", service=0.1),
    "phase-type": lambda: PhaseType(**CYCLIC),
    **{
        f"{name} {law}": lambda build=build, law=law: getattr(build(), law)()
        for name, build in QUEUES.items()
        for law in ("waiting_time", "response_time", "queue_length")
    },
}

CONSTRUCTORS = [
    {"build": MM1, "arguments": RATES},
    {
        "build": MMC,
        "arguments": {**RATES, "servers": 3, "capacity": 5},
        "allowed": [("capacity", None), ("capacity", float("inf"))],
        "oversized": [("servers", 10**12), ("capacity", 10**12), ("capacity", 2), ("servers", 0)],
    },
    {
        "build": MG1,
        "arguments": {"arrival_rate": 0.5, "service": stats.expon()},
        "oversized": [("service", Deterministic(0)), ("service", stats.pareto(0.9))],
    },
    {
        "build": GIM1,
        "arguments": {"interarrival": stats.expon(), "service_rate": 2},
        "oversized": [("interarrival", Deterministic(0)), ("interarrival", stats.pareto(0.9))],
    },
    {"build": PhaseType, "arguments": CYCLIC, "oversized": [("alpha", range(10**9))]},
    {"build": PhaseType.erlang, "arguments": {"phases": 2, "mean": 3}},
    {"build": MAP, "arguments": SWITCHING, "oversized": [("D0", range(10**9))]},
    {"build": MAP.poisson, "arguments": {"rate": 2}},
    {
        "build": MAPPH1,
        "arguments": {"arrivals": MAP(**SWITCHING), "service": PhaseType(**CYCLIC)},
        "oversized": [("service", PhaseType.erlang(501, 0.1))],
    },
]
