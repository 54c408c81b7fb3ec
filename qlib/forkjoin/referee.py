"""Truncated Markov chains of small fork-join queues, built from their rules to check formulas."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import splu

from qlib import validation
from qlib.errors import warn_accuracy
from qlib.numerics.chains.markov import stationary
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

MAX_STATES = 2_000_000
_MAX_SWEEPS = 20_000


def deterministic_chain(
    interval: float, service_rates: Sequence[float], size: int
) -> tuple[Floats, Floats]:
    """Return the joint law of queue lengths below `size` just before an arrival, and at random.

    Between arrivals each station loses a Poisson number of parts, or as many as it has.
    """
    validation.integer("the number of states", size ** max(len(service_rates), 2), 1, MAX_STATES)
    n = np.arange(size)
    joined = np.minimum(n + 1, size - 1)

    def arrive_and_serve(mean: float) -> Floats:
        moves = stats.poisson.pmf(n, mean)[joined[:, None] - n] * (n <= joined[:, None])
        moves[:, 0] = stats.poisson.sf(joined - 1, mean)
        return moves

    # Given the arrival times the stations share nothing, so the joint law is an outer product.
    found = [stationary(arrive_and_serve(rate * interval)) for rate in service_rates]
    at_random = np.zeros((size,) * len(found))
    panels = int(interval * sum(service_rates) / 16) + 1
    for u, weight in zip(*gauss_panels(np.linspace(0, 1, panels + 1)), strict=True):
        laws = zip(found, service_rates, strict=True)
        later = [law @ arrive_and_serve(rate * interval * u) for law, rate in laws]
        at_random += weight * reduce(np.multiply.outer, later)
    return reduce(np.multiply.outer, found), at_random


def poisson_chain(
    arrival_rate: float, rates: Sequence[float], shape: tuple[int, ...], ordered: bool = False
) -> Floats:
    """Return the joint law of counts below `shape`, when each arrival adds one to every count.

    Count k holds exponential pieces of work with rate ``rates[k]``. Ordinarily it is the queue at
    station k. If `ordered`, it holds increment k, which stations 0 to k all have to serve; they
    take the last increment first, an order that changes no workload.
    """
    states = validation.integer("the number of states", math.prod(shape), 1, MAX_STATES)
    counts, index = np.indices(shape).reshape(len(rates), -1), np.arange(states)
    joined = np.ravel_multi_index(tuple(counts + 1), shape, mode="clip")
    arrivals = sparse.csr_array((np.full(states, arrival_rate), (joined, index)), (states, states))
    services = sparse.csr_array((states, states))
    for k, rate in enumerate(rates):
        active = index[(counts[k] > 0) & ~(ordered & counts[k + 1 :].any(axis=0))]
        moves = (active - math.prod(shape[k + 1 :]), active)
        services += sparse.csr_array((np.full(len(active), rate), moves), (states, states))
    outflow = sparse.diags_array(arrival_rate + services.sum(axis=0))
    # Services only lower the index, so one triangular solve carries the law to the next arrival.
    between = splu(sparse.csc_array(outflow - services), "NATURAL", diag_pivot_thresh=0.0)
    law = (index == 0).astype(float)
    for _ in range(_MAX_SWEEPS):
        law, previous = between.solve(arrivals @ law), law
        if np.abs(law - previous).sum() < 1e-14:
            break
    else:
        warn_accuracy("the chain did not settle: its load is too high")
    return law.reshape(shape) / law.sum()
