"""Pinotsi's own method for ordered service times: a recursion over reduced systems.

The book teaches and checks it; `OrderedForkJoin` uses the product to which it telescopes.
"""

from collections.abc import Callable, Sequence

from scipy.optimize import brentq

from qlib import validation

MAX_RECURSION_STATIONS = 5  # the roots are nested, so each station multiplies the cost
ServiceTransform = Callable[[Sequence[float]], float]


def reduce_system(arrival_rate: float, beta: ServiceTransform) -> ServiceTransform:
    """Return the transform of the work left by a busy period of the next station: (4.14).

    Both transforms take up to as many arguments as there are stations, missing ones being zero.
    """

    def reduced(s: Sequence[float]) -> float:
        def excess(value: float) -> float:
            return value - beta([*s, arrival_rate * (1 - value) - sum(s)])

        return brentq(excess, 0, 1, xtol=1e-15)

    return reduced


def recursive_lst(
    arrival_rate: float, beta: ServiceTransform, loads: Sequence[float], s: Sequence[float]
) -> float:
    """Return the joint transform of the workloads at positive s, by Theorem 17 as corrected.

    `beta` is the joint transform of the service times, and `loads` are the stations' loads.
    """
    validation.sequence("s", s, MAX_RECURSION_STATIONS)
    reduced, idle = reduce_system(arrival_rate, beta), (1 - loads[0]) * s[0]
    for j in range(1, len(s)):
        reduced_loads = [(load - loads[j]) / (1 - loads[j]) for load in loads[:j]]
        idle += (1 - loads[j]) * s[j] * recursive_lst(arrival_rate, reduced, reduced_loads, s[:j])
    return idle / (sum(s) - arrival_rate * (1 - beta(s)))
