from scipy import stats

from qlib import Deterministic, DMInfinity, GatedGIMInfinity, GatedMGInfinity

TABLE = stats.rv_discrete(values=([0, 0.5, 2.25], [0.2, 0.5, 0.3]))

LAWS = {
    "stage length": lambda: GatedMGInfinity(2, stats.gamma(2, scale=0.5)).stage_length(),
    "bounded stage length": lambda: GatedMGInfinity(3e9, stats.uniform(0, 1e-9)).stage_length(),
    "lattice stage length": lambda: GatedMGInfinity(0.7, stats.geom(0.4)).stage_length(),
    "tabulated stage length": lambda: GatedMGInfinity(1, TABLE).stage_length(),
    "stage size": lambda: GatedMGInfinity(30, stats.expon()).stage_size(),
    "light stage size": lambda: GatedMGInfinity(0.2, Deterministic(1)).stage_size(),
    "synchronised size": lambda: GatedGIMInfinity(stats.uniform(0, 0.4), 1).stage_size(),
    "response time": lambda: GatedMGInfinity(2, stats.gamma(3, scale=0.5)).response_time(),
    "synchronised response": lambda: GatedGIMInfinity(stats.expon(scale=2), 0.7).response_time(),
    "number found": lambda: DMInfinity(0.1, 1).queue_length(),
    "departures": lambda: DMInfinity(0.5, 1).departures(),
}

CONSTRUCTORS = [
    {
        "build": GatedMGInfinity,
        "arguments": {"arrival_rate": 1.0, "service": stats.expon()},
        "oversized": [("arrival_rate", 1e13), ("service", stats.expon(scale=1e300))],
    },
    {
        "build": GatedGIMInfinity,
        "arguments": {"interarrival": stats.expon(), "service_rate": 1.0},
        "oversized": [("service_rate", 1e-9), ("interarrival", Deterministic(1e-300))],
    },
    {
        "build": DMInfinity,
        "arguments": {"interval": 1.0, "service_rate": 1.0},
        "oversized": [("interval", 1e-12), ("service_rate", 1e-300)],
    },
]
