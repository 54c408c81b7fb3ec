"""The density of Bor's Fig. 4.9 at 300 times, by each route, and in harder cases."""

import numpy as np

from qlib import BatchTandem
from qlib.batch.published.contour import ContourMethod
from qlib.batch.referee import follow_in_tandem
from qlib.numerics.inversion.laplace import apply_rule, talbot_rule
from tests.batch.examples import TANDEM
from tests.benchmarks.measure import Result, seconds, seconds_and_megabytes

HEAVY = {
    "first": {"arrivals": ([2, 9.89], [3, 1]), "departures": ([2, 10], [40, 1])},
    "second": {"arrivals": ([2, 1], [3, 1]), "departures": ([2, 10], [6.497, 1])},
}
LARGE = {"arrivals": ([0.53] * 10, [0.1] * 10), "departures": ([1] * 10, [1] * 10)}


def grid(model):
    return np.linspace(0, BatchTandem(**model).sojourn_time().isf(1e-9), 301)[1:]


def density(model, t):
    return BatchTandem(**model).sojourn_time().pdf(t)


def by_the_thesis(t):
    method = ContourMethod(BatchTandem(**TANDEM))
    unscaled = apply_rule(lambda s: method.joint_lst(s, s), t, talbot_rule(32))
    return unscaled / method.joint_lst(0, 0).real


def run():
    t, tandem = grid(TANDEM), BatchTandem(**TANDEM)
    ours = seconds(lambda: density(TANDEM, t))
    reference = follow_in_tandem(tandem, [32, 480]).law().pdf(t)
    error = abs(density(TANDEM, t) / reference - 1).max()
    yield Result(
        "Fig. 4.9: 300 densities down to a tail of 1e-9, against the truncated forward chain",
        f"{ours:.3f} s, relative error {error:.0e}",
        "error under 1e-10",
        error < 1e-10,
    )
    error = abs(by_the_thesis(t) - tandem.sojourn_time(method="thesis").pdf(t)).max()
    ratio = seconds(lambda: by_the_thesis(t), repeats=1) / ours
    yield Result(
        "The thesis's roots, contour integral and Talbot rule, vectorised",
        f"{ratio:.0f} times as long, absolute error {error:.0e}",
    )
    for node, model in HEAVY.items():
        far = grid(model)
        ratio = seconds(lambda model=model, far=far: density(model, far)) / ours
        yield Result(
            f"Load 0.99 at the {node} node", f"{ratio:.1f} times as long", "at most 5", ratio <= 5
        )
    elapsed, megabytes = seconds_and_megabytes(density, LARGE, grid(LARGE))
    yield Result(
        "Every batch size up to 10 at both nodes",
        f"{elapsed:.1f} s, {megabytes:.0f} MB",
        "under 1 GB",
        megabytes < 1000,
    )
