"""Fork-join queues: the cost of a probability is linear in the number of stations."""

import numpy as np
from scipy import stats

from qlib import MG1, DeterministicForkJoin, OrderedForkJoin
from tests.benchmarks.measure import Result, seconds, seconds_and_megabytes


def probability(stations):
    """Every rate differs and half the stations are busy, so that nothing can be shared."""
    queue = DeterministicForkJoin(1, np.linspace(1.5, 4, stations))
    return queue.logpmf(np.arange(stations) % 2)


def joint_transform(stations):
    increments = [stats.expon(scale=mean) for mean in np.linspace(0.5, 1.5, stations) / stations]
    queue = OrderedForkJoin(0.9, increments)
    return lambda: queue.workload_lst(np.full(stations, 1 / stations))


def lognormal_percentile():
    return OrderedForkJoin(0.3, [stats.lognorm(0.8), stats.uniform()]).response_time().ppf(0.99)


def measured_curve(count):
    """What a plot of the response time computes, for so many measured service times."""
    law = MG1(0.5, np.random.default_rng(1).lognormal(0, 0.7, count)).response_time()
    return law.pdf(np.linspace(0, law.isf(2e-3), 300))


def run():
    small, large = (seconds(lambda m=m: probability(m), repeats=7) for m in (100, 1000))
    yield Result("Deterministic arrivals: pmf, 100 stations", f"{1e3 * small:.1f} ms")
    yield Result("Deterministic arrivals: pmf, 1000 stations", f"{1e3 * large:.1f} ms")
    ratio = large / small
    yield Result("Cost of 1000 stations over 100", f"{ratio:.1f}", "at most 12", ratio <= 12)
    for stations in 1000, 100_000:
        elapsed, megabytes = seconds_and_megabytes(probability, stations)
        measured = f"{elapsed:.2f} s, {megabytes:.0f} MB"
        what = f"pmf in a new process, {stations} stations"
        yield Result(what, measured, "under 500 MB", megabytes < 500)
    elapsed = seconds(joint_transform(1000))
    yield Result("Ordered service: joint transform, 1000 stations", f"{elapsed:.2f} s")
    elapsed = seconds(lognormal_percentile)
    yield Result("Ordered service: 99th percentile, lognormal plus uniform", f"{elapsed:.2f} s")
    few, many = (seconds(lambda n=n: measured_curve(n)) for n in (200, 2000))
    yield Result("M/G/1: density curve, 2000 measured services", f"{many:.2f} s")
    yield Result(
        "Cost of 2000 services over 200", f"{many / few:.1f}", "at most 6", many <= 6 * few
    )
