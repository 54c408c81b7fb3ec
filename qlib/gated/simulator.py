"""Simulators of the three infinite-server queues, which follow their rules and nothing else."""

import bisect
import math

import numpy as np

from qlib import validation
from qlib.laws.general import GeneralLaw, is_discrete, tail_index
from qlib.laws.grid import Grid
from qlib.laws.quantiles import with_fast_quantiles
from qlib.simulation import Samples, draws, start_run
from qlib.validation import Seed

MAX_ARRIVALS = 200_000_000  # a bound on stages times the arrivals in one service time
_BLOCK = 16_384
_CROWD = 2000  # the longest of more service times than this is drawn by inversion


def simulate_m_g(arrival_rate: float, service: GeneralLaw, count: int, seed: Seed) -> Samples:
    """Simulate stages of the gated M/G/infinity queue."""
    count, warm_up, rng = start_run(count, seed)
    lengths, sizes, idle = np.zeros((3, warm_up + count))
    service = with_fast_quantiles(service)
    isf = service.isf
    if is_discrete(service) and tail_index(service) < math.inf:
        isf = Grid("service", service).lattice_isf  # scipy would sum every mass up to the answer
    services, used, size = np.empty(0), 0, 1
    for stage in range(warm_up + count):
        if size > _CROWD:
            length = isf(-math.expm1(-rng.exponential() / size))
        else:
            if used + size > len(services):
                services, used = service.rvs(size=_BLOCK, random_state=rng), 0
            length = services[used] if size == 1 else services[used : used + size].max()
            used += size
        lengths[stage], sizes[stage] = length, size
        mean = arrival_rate * float(length)
        size = rng.poisson(mean) if mean < 1e15 else round(rng.normal(mean, math.sqrt(mean)))
        if size == 0:
            idle[stage], size = rng.exponential(1 / arrival_rate), 1
    lengths, sizes, idle = lengths[warm_up:], sizes[warm_up:], idle[warm_up:]
    whole = sizes.astype(np.int64) if sizes.max() < 2.0**63 else sizes
    return Samples(stage_length=lengths, stage_size=whole, idle=idle)


def simulate_gi_m(
    interarrival: GeneralLaw, service_rate: float, crowding: float, count: int, seed: Seed
) -> Samples:
    """Simulate stages of the synchronised queue. `crowding` serves only to limit the work."""
    count, warm_up, rng = start_run(count, seed)
    validation.integer("count", count, maximum=int(MAX_ARRIVALS / crowding))
    lengths, sizes = np.empty(warm_up + count), np.empty(warm_up + count, dtype=np.int64)
    interarrival = with_fast_quantiles(interarrival)
    exponentials = draws(lambda block: rng.exponential(size=block))
    arrivals, opener, size = [0.0], 0, 1
    for stage in range(warm_up + count):
        length = -math.log(-math.expm1(-next(exponentials) / size))
        lengths[stage], sizes[stage] = length / service_rate, size
        end, size = arrivals[opener] + length, 0
        while end > arrivals[-1]:
            size, end, opener = size + len(arrivals) - 1 - opener, end - arrivals[-1], 0
            # No stage outlasts the cap, which keeps a huge gap from swamping the clock's digits.
            gaps = np.minimum(service_rate * interarrival.rvs(size=_BLOCK, random_state=rng), 1e3)
            arrivals = [0.0, *np.cumsum(gaps).tolist()]
        following = bisect.bisect_left(arrivals, end, opener + 1)
        size, opener = size + following - opener, following
    return Samples(stage_size=sizes[warm_up:], stage_length=lengths[warm_up:])


def simulate_d_m(rho: float, count: int, seed: Seed) -> Samples:
    """Simulate intervals of the D/M/infinity queue, where a service lasts `rho` on average."""
    count, warm_up, rng = start_run(count, seed)
    warm_up += math.ceil(40 * rho)
    total = warm_up + count
    last_interval = np.arange(total) + rng.exponential(rho, total).astype(np.int64)
    departures = np.bincount(last_interval, minlength=total)[:total]
    found = np.arange(total) - (np.cumsum(departures) - departures)
    return Samples(queue_length=found[warm_up:], departures=departures[warm_up:])
