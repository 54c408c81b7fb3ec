"""Simulators of the three infinite-server queues, which follow their rules and nothing else."""

import bisect
import copy
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from qlib import validation
from qlib.laws.general import GeneralLaw, is_discrete, tail_index
from qlib.laws.grid import Grid
from qlib.laws.quantiles import with_fast_quantiles
from qlib.simulation import Samples, draws, start_run
from qlib.validation import Floats, Seed

MAX_ARRIVALS = 200_000_000  # a bound on stages times the arrivals in one service time
_BLOCK = 16_384
_CROWD = 2000  # the longest of more service times than this is drawn by inversion
_CAP = 1e3  # no stage lasts so long, and a longer gap would swamp the clock's digits
_ALL_CUSTOMERS = 2_000_000  # of more customers than this, only a sample is reported


class _Blocks:
    """Blocks of samples, too many to keep, which can be drawn again."""

    def __init__(self, law: GeneralLaw, rng: np.random.Generator) -> None:
        self._law, self._rng = law, rng
        self.states: list[np.random.Generator] = []

    def draw(self) -> Floats:
        self.states.append(copy.deepcopy(self._rng))
        return self._law.rvs(size=_BLOCK, random_state=self._rng)

    def again(self, indices: np.ndarray) -> Iterator[tuple[Floats, slice]]:
        """Yield each block, and the part of the rising `indices` that falls in it."""
        ends = indices.searchsorted(_BLOCK * np.arange(len(self.states) + 1))
        for state, part in zip(self.states, pairwise(ends), strict=True):
            yield self._law.rvs(size=_BLOCK, random_state=copy.deepcopy(state)), slice(*part)


def _customers(sizes: np.ndarray, warm_up: int, rng: np.random.Generator) -> tuple[Any, Floats]:
    """Return the stage of each customer to be reported, and their place in it."""
    starts = np.append(0, np.cumsum(sizes[warm_up:], dtype=float))
    count, total = len(sizes) - warm_up, starts[-1]
    if total <= max(_ALL_CUSTOMERS, 2 * count):
        numbers = np.arange(total)
    else:
        kept = max(count, _ALL_CUSTOMERS // 10)
        numbers = np.unique(np.floor((np.arange(kept) + rng.random(kept)) * (total / kept)))
    stages = starts[:-1].searchsorted(numbers, side="right") - 1
    return stages + warm_up, np.minimum(numbers - starts[stages], sizes[warm_up + stages] - 1)


def simulate_m_g(arrival_rate: float, service: GeneralLaw, count: int, seed: Seed) -> Samples:
    """Simulate stages of the gated M/G/infinity queue."""
    count, warm_up, rng = start_run(count, seed)
    # A crowded stage notes the tail probability of its longest service, and any other its first.
    lengths, sizes, idle, notes = np.zeros((4, warm_up + count))
    service = with_fast_quantiles(service)
    isf = service.isf
    if is_discrete(service) and tail_index(service) < math.inf:
        isf = Grid("service", service).lattice_isf  # scipy would sum every mass up to the answer
    blocks, services, used, size = _Blocks(service, rng), np.empty(0), 0, 1
    for stage in range(warm_up + count):
        if size > _CROWD:
            notes[stage] = level = -math.expm1(-rng.exponential() / size)
            length = isf(level)
        else:
            if used + size > len(services):
                services, used = blocks.draw(), 0
            length = services[used] if size == 1 else services[used : used + size].max()
            notes[stage] = _BLOCK * (len(blocks.states) - 1) + used
            used += size
        lengths[stage], sizes[stage] = length, size
        mean = arrival_rate * float(length)
        size = rng.poisson(mean) if mean < 1e15 else round(rng.normal(mean, math.sqrt(mean)))
        if size == 0:
            idle[stage], size = rng.exponential(1 / arrival_rate), 1

    stages, places = _customers(sizes, warm_up, rng)
    # Given their number, Poisson arrivals fall uniformly over the stage before.
    responses = rng.random(len(stages)) * lengths[stages - 1] * (idle[stages - 1] == 0)
    crowded, few = (np.flatnonzero((sizes[stages] > _CROWD) == side) for side in (True, False))
    indices = (notes[stages] + places)[few].astype(np.int64)
    for block, part in blocks.again(indices):
        responses[few[part]] += block[indices[part] % _BLOCK]
    if len(crowded):
        least = notes[stages[crowded]]
        levels = least + (1 - least) * rng.random(len(least)) * (places[crowded] > 0)
        isf = Grid("service", service).lattice_isf if is_discrete(service) else isf
        responses[crowded] += isf(levels)

    lengths, sizes, idle = lengths[warm_up:], sizes[warm_up:], idle[warm_up:]
    whole = sizes.astype(np.int64) if sizes.max() < 2.0**63 else sizes
    return Samples(stage_length=lengths, stage_size=whole, idle=idle, response_time=responses)


def simulate_gi_m(
    interarrival: GeneralLaw, service_rate: float, crowding: float, count: int, seed: Seed
) -> Samples:
    """Simulate stages of the synchronised queue. `crowding` serves only to limit the work."""
    count, warm_up, rng = start_run(count, seed)
    validation.integer("count", count, maximum=int(MAX_ARRIVALS / crowding))
    lengths, sizes = np.empty(warm_up + count), np.empty(warm_up + count, dtype=np.int64)
    blocks = _Blocks(with_fast_quantiles(interarrival), rng)
    exponentials = draws(lambda block: rng.exponential(size=block))
    arrivals, opener, size = [0.0], 0, 1
    for stage in range(warm_up + count):
        length = -math.log(-math.expm1(-next(exponentials) / size))
        lengths[stage], sizes[stage] = length / service_rate, size
        end, size = arrivals[opener] + length, 0
        while end > arrivals[-1]:
            size, end, opener = size + len(arrivals) - 1 - opener, end - arrivals[-1], 0
            arrivals = [0.0, *np.cumsum(np.minimum(service_rate * blocks.draw(), _CAP)).tolist()]
        following = bisect.bisect_left(arrivals, end, opener + 1)
        size, opener = size + following - opener, following

    stages, places = _customers(sizes, warm_up, rng)
    last_gaps = np.cumsum(sizes)[stages] - 2  # these end with the arrival that opens the gate
    own_gaps = last_gaps - (sizes[stages] - 1 - places.astype(np.int64))
    indices, which = np.unique([own_gaps, last_gaps], return_inverse=True)
    (clock, excess), now = np.empty((2, len(indices))), 0.0
    for block, part in blocks.again(indices):
        capped, at = np.minimum(block, _CAP / service_rate), indices[part] % _BLOCK
        times = now + np.cumsum(capped)
        clock[part], excess[part], now = times[at], (block - capped)[at], times[-1]
    own, last = which.reshape(2, -1)
    waits = clock[last] - clock[own] + np.where(own < last, excess[last], 0)
    # One customer of each stage takes all its length, and the others are known to take less.
    shorter = -np.log1p(rng.random(len(stages)) * np.expm1(-service_rate * lengths[stages]))
    longest = places == rng.integers(sizes)[stages]
    responses = waits + np.where(longest, lengths[stages], shorter / service_rate)
    return Samples(
        stage_size=sizes[warm_up:], stage_length=lengths[warm_up:], response_time=responses
    )


def simulate_d_m(rho: float, count: int, seed: Seed) -> Samples:
    """Simulate intervals of the D/M/infinity queue, where a service lasts `rho` on average."""
    count, warm_up, rng = start_run(count, seed)
    warm_up += math.ceil(40 * rho)
    total = warm_up + count
    last_interval = np.arange(total) + rng.exponential(rho, total).astype(np.int64)
    departures = np.bincount(last_interval, minlength=total)[:total]
    found = np.arange(total) - (np.cumsum(departures) - departures)
    return Samples(queue_length=found[warm_up:], departures=departures[warm_up:])
