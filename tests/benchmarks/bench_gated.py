"""The gated queues cost about the same at any load."""

from scipy import stats

from qlib import GatedGIMInfinity, GatedMGInfinity
from tests.benchmarks.measure import Result, seconds, seconds_and_megabytes


def solve(arrival_rate):
    queue = GatedMGInfinity(arrival_rate, stats.expon())
    return [(law.mean(), law.ppf(0.99)) for law in (queue.stage_length(), queue.stage_size())]


def solve_synchronised(load):
    return GatedGIMInfinity(stats.expon(scale=1 / load), 1).stage_size().ppf(0.99)


def run():
    light, heavy = (seconds(lambda rate=rate: solve(rate)) for rate in (1, 1e6))
    yield Result("gated M/M/∞, means and 99th percentiles of both laws, rate 1", f"{light:.2f} s")
    yield Result(
        "the same at rate 1e6",
        f"{heavy:.2f} s, {heavy / light:.1f} times as long",
        "at most 10 times",
        heavy <= 10 * light,
    )
    megabytes = seconds_and_megabytes(solve, 1e6)[1]
    yield Result("its peak memory", f"{megabytes:.0f} MB", "under 500 MB", megabytes < 500)
    elapsed, megabytes = seconds_and_megabytes(solve_synchronised, 1000)
    yield Result(
        "synchronised gated queue at load 1000",
        f"{elapsed:.2f} s, {megabytes:.0f} MB",
        "under 500 MB",
        megabytes < 500,
    )
