"""Inversion at 300 times, beside two other libraries."""

import mpmath
import numpy as np
from line_solver.api.lti import laplace_invert_euler
from scipy import stats

from qlib import invert_laplace
from tests.benchmarks.measure import Result, seconds

TIMES = np.linspace(0, 10, 301)[1:]


def transform(s):
    return (2 / (2 + s)) ** 3


ROUTES = {
    "qlib": lambda: invert_laplace(transform, TIMES),
    "line-solver's laplace_invert_euler": lambda: [
        laplace_invert_euler(transform, t) for t in TIMES
    ],
    "mpmath.invertlaplace": lambda: [float(mpmath.invertlaplace(transform, t)) for t in TIMES],
}


def run():
    exact = stats.gamma(3, scale=0.5).pdf(TIMES)
    ours = seconds(ROUTES["qlib"], repeats=30)
    for name, route in ROUTES.items():
        error = f"error {abs(route() - exact).max():.0e}"
        if name == "qlib":
            yield Result("invert_laplace at 300 times", f"{1000 * ours:.2f} ms, {error}")
            continue
        # Taking turns keeps a change in the machine's speed out of the ratio.
        ratio = np.median([seconds(route, repeats=1) / seconds(ROUTES["qlib"]) for _ in range(9)])
        target = ("at least 30 times", ratio >= 30) if name.startswith("line") else ()
        yield Result(name, f"{ratio:.0f} times as long, {error}", *target)
