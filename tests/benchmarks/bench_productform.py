"""Closed paths at growing populations, equal rates, and the rate iteration under heavy feedback."""

import mpmath
import numpy as np

from qlib import ClosedNetwork, Cooperation, ErlangTandem, Passive
from tests.benchmarks.measure import Result, seconds, seconds_and_megabytes
from tests.productform.automata import queue
from tests.productform.examples import CYCLE


def closed_path(population, rates=(1, 2, 3)):
    law = ClosedNetwork(rates, CYCLE, population).path_time([0, 1, 2])
    return law.pdf(np.linspace(0, 2, 50) * law.mean()), law.ppf(0.99)


def feedback(back):
    first = queue([(None, 1 - back), ("b", Passive())], [("a", 2)])
    second = queue([("a", Passive())], [("b", 3 * back), (None, 3 * (1 - back))])
    return Cooperation(first, second).rates["a"]


def error_near_equal_rates(gap):
    """Compare the tail with partial fractions in 100 digits; the rates are 3 and 3 + gap."""
    t = np.array([0.1, 1, 50])
    with mpmath.workdps(100):
        a, b = mpmath.mpf(3), mpmath.mpf(6 + gap) - 3 + mpmath.mpf(10) ** -50
        exact = [float((b * mpmath.exp(-a * x) - a * mpmath.exp(-b * x)) / (b - a)) for x in t]
    return abs(ErlangTandem(1, 6, 6 + gap).sojourn_time().sf(t) / exact - 1).max()


def run():
    small, large = (seconds(lambda n=n: closed_path(n)) for n in (100, 1000))
    yield Result(
        "Three-node closed path, 100 tasks: 50 densities and a percentile", f"{small:.3f} s"
    )
    yield Result(
        "The same, 1000 tasks",
        f"{large:.3f} s, {large / small:.1f} times as long",
        "at most 100 times",
        large <= 100 * small,
    )
    megabytes = seconds_and_megabytes(closed_path, 1000)[1]
    yield Result("Its peak memory", f"{megabytes:.0f} MB", "under 500 MB", megabytes < 500)
    stiff = seconds(lambda: closed_path(1000, (1e-3, 1, 1e3)))
    yield Result("1000 tasks, service rates a million apart", f"{stiff / large:.1f} times as long")
    elapsed, megabytes = seconds_and_megabytes(closed_path, 10_000)
    yield Result("10,000 tasks, the limit", f"{elapsed:.1f} s, {megabytes:.0f} MB")
    error = max(error_near_equal_rates(gap) for gap in (0, 1e-14, 1e-11, 1e-7, 1e-3))
    yield Result(
        "Erlang tandem, rates 0 to 0.001 apart: relative error of tails down to 1e-63",
        f"{error:.0e}",
        "under 1e-12",
        error < 1e-12,
    )
    light, heavy = (seconds(lambda back=back: feedback(back)) for back in (0.4, 0.999))
    yield Result(
        "Rate equations with 99.9% of tasks fed back, against 40%",
        f"{heavy:.2f} s, {heavy / light:.1f} times as long; error {abs(feedback(0.999) - 1):.0e}",
        "at most 5 times",
        heavy <= 5 * light,
    )
