import numpy as np
from scipy import stats

from qlib import Deterministic, DeterministicForkJoin, OrderedForkJoin

STEPS = np.array([0.3, 0.2, 0.5])


def shared_size(u):
    """Three parts that are fixed multiples of one exponential time."""
    return 1 / (1 + u @ STEPS)


def draw_shared_size(count, rng):
    return np.outer(rng.exponential(size=count), STEPS)


def exponentials(*means):
    return [stats.expon(scale=mean) for mean in means]


def ordered():
    return OrderedForkJoin(0.5, exponentials(*STEPS))


def joint():
    return OrderedForkJoin.from_transform(0.5, shared_size, STEPS, draw_shared_size)


def tabulated():
    return OrderedForkJoin(0.3, [stats.halfnorm(), stats.gamma(3, scale=0.2)])


def delayed():
    return OrderedForkJoin(0.4, [Deterministic(0.3), stats.gamma(4, scale=0.2)])


def fixed():
    return OrderedForkJoin(0.6, [Deterministic(0.25), Deterministic(0.75)])


LAWS = {
    "one station": lambda: DeterministicForkJoin(1, [1.5]).response_time(),
    "three stations": lambda: DeterministicForkJoin(1e-9, [1.001e9, 2e9, 5e10]).response_time(),
    "1000 stations": lambda: DeterministicForkJoin(1, [2] * 1000).response_time(),
    "workload": lambda: ordered().workload(1),
    "response time": lambda: ordered().response_time(),
    "tabulated workload": lambda: tabulated().workload(0),
    "delayed response time": lambda: delayed().response_time(),
    "fixed workload": lambda: fixed().workload(1),
    "fixed response time": lambda: fixed().response_time(),
    "no work": lambda: OrderedForkJoin(0.5, [stats.expon(), Deterministic(0)]).workload(1),
    "joint workload": lambda: joint().workload(1),
    "joint response time": lambda: joint().response_time(),
}

CONSTRUCTORS = [
    {
        "build": DeterministicForkJoin,
        "arguments": {"interval": 1.0, "service_rates": [1.5, 2.0]},
        "oversized": [("service_rates", [2.0] * 100_001), ("service_rates", [2.0, 1e31])],
    },
    {
        "build": OrderedForkJoin,
        "arguments": {"arrival_rate": 0.5, "increments": exponentials(0.4, 1.0)},
        "oversized": [("increments", [Deterministic(0)] * 2001)],
    },
    {
        "build": OrderedForkJoin.from_transform,
        "arguments": {
            "arrival_rate": 0.5,
            "transform": shared_size,
            "means": STEPS,
            "sampler": draw_shared_size,
        },
        "allowed": [("sampler", None), ("sampler", stats.expon)],
        "oversized": [("means", [0.0] * 2001)],
    },
]
