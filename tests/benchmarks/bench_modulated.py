"""Doubling against a dense solve of the raw equations, and its growth with the capacity."""

from functools import partial

import numpy as np

from qlib import ModulatedQueue, Stream
from qlib.modulated import referee
from tests.benchmarks.measure import Result, seconds, seconds_and_megabytes

PHASES = 50


def build(capacity):
    """The load is 1 to within 1e-6, so that every level is reached and none can be skipped."""
    rng = np.random.default_rng(1)
    rates = rng.uniform(0, 0.04, (PHASES, PHASES))
    arrivals = rng.uniform(0.1, 2, PHASES)

    def queue(scale):
        return ModulatedQueue(
            rates - np.diag(rates.sum(axis=1)),
            arrivals=[Stream(scale * arrivals, 0.6)],
            services=[Stream(1, 0.3)],
            negatives=[Stream(0.3, 0.5)],
            servers=2,
            capacity=capacity,
        )

    return partial(queue, (1 - 1e-6) / queue(1).load)


def measures(queue):
    model = queue()
    return model.loss_probability, model.queue_length().mean()


def solve_a_million():
    measures(build(10**6))


def dense_solve(generator):
    system = generator.T.copy()
    system[0] = 1
    return np.linalg.solve(system, np.eye(1, len(system))[0])


def killed_tail(batch):
    """The mean batch is the only thing that changes, with time in units of the mean stay."""
    flows = [[Stream(1 - batch, batch)], [Stream(1)], [Stream((1 - batch) / 2, batch)]]
    law = ModulatedQueue([[0]], *flows).sojourn_time()
    return law.sf(5 * law.mean())


def run():
    small = build(100)
    generator = referee.generator(small())
    routes = [partial(dense_solve, generator), lambda: small().probabilities(range(101)).ravel()]
    dense, doubling = map(seconds, routes)
    yield Result(
        "50 phases, capacity 100: all probabilities, against the LU step alone of a dense solve",
        f"{dense / doubling:.0f} times faster ({doubling:.3f} s against {dense:.2f} s)",
        "at least 15 times",
        dense >= 15 * doubling,
    )
    gap = np.abs(routes[0]() / routes[1]() - 1).max()
    yield Result("Their largest relative difference", f"{gap:.0e}", "under 1e-9", gap < 1e-9)
    thousand, million = (seconds(partial(measures, build(size)), 7) for size in (10**3, 10**6))
    yield Result(
        "50 phases, load near 1: loss and mean length at capacity 1e6, against 1e3",
        f"{million / thousand:.1f} times the cost ({million:.3f} s against {thousand:.3f} s)",
        "at most 3 times",
        million <= 3 * thousand,
    )
    megabytes = seconds_and_megabytes(solve_a_million)[1]
    yield Result(
        "Peak memory of that process at capacity 1e6",
        f"{megabytes:.0f} MB",
        "under 300 MB",
        megabytes < 300,
    )
    short, long = (seconds(partial(killed_tail, batch)) for batch in (0.9, 0.9999))
    yield Result(
        "A sojourn tail under tail killing: batches of mean 10,000, against 10",
        f"{long / short:.1f} times the cost ({long:.2f} s against {short:.2f} s)",
        "at most 3 times",
        long <= 3 * short,
    )
