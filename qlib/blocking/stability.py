"""The largest arrival rate that the tandem can carry."""

import numpy as np
from scipy import sparse

from qlib.blocking.servers import Servers
from qlib.classic.phase_type import DiscretePhaseType
from qlib.errors import ModelError
from qlib.numerics.chains.markov import closed_classes, stationary
from qlib.numerics.chains.visits import expected_visits

MAX_WORK = 1e12
_LEAST_BLOCK = 48


def max_arrival_rate(first: DiscretePhaseType, second: DiscretePhaseType, buffer: int) -> float:
    r"""Return the throughput k of a tandem whose first queue is never empty.

    A `BlockingTandem` is stable exactly when its arrival rate is below k, however bursty the
    arrivals. Here :math:`k = \kappa\tau`, where :math:`\kappa` is a stationary law of the
    servers' chain :math:`K` and :math:`\tau` the chance that a customer leaves server 1
    (Van Houdt and Alfa, Eq. (6.25)). Swapping the servers does not change it.

    Parameters
    ----------
    first, second : DiscretePhaseType
        The service times.
    buffer : int
        The waiting places B between the servers, at most 10 000. The cost is linear in B.

    Examples
    --------
    >>> service = DiscretePhaseType.geometric(2)
    >>> round(max_arrival_rate(service, service, 0), 12)
    0.375
    """
    return saturated_throughput(Servers(first, second, buffer), first.mean() < second.mean())


def saturated_throughput(servers: Servers, filling: bool) -> float:
    """Return the rate at which customers leave server 1, if another is always waiting.

    The chain is banded, and is censored a block of states at a time. That starts from the end
    that it seldom visits, so that nothing overflows: the empty end, if the buffer is `filling`.
    """
    K = servers.K0 + servers.U @ servers.V
    # Equal constant services give several closed classes, and all have the same throughput.
    states = closed_classes(K)[0][:: 1 if filling else -1]
    K = sparse.csr_array(K[states][:, states])
    width = max(_LEAST_BLOCK, int(abs(np.subtract(*K.nonzero())).max()))
    if len(states) * width**2 > MAX_WORK:
        raise ModelError(
            f"buffer and the phases of first and second must be small enough for the throughput "
            f"to be found; got buffer={servers.buffer}, which gives {len(states)} server states"
        )
    # The departures and the slots from each state, until the chain is next in one that is kept.
    totals = np.column_stack([servers.U.sum(axis=1)[states], np.ones(len(states))])
    local = K[:width, :width].toarray()
    for start in range(width, len(states), width):
        pair = K[start - width : start + width, start - width : start + width].toarray()
        onward = pair[:width, width:]
        visits = pair[width:, :width] @ expected_visits(local, onward.sum(axis=1))
        totals[start : start + width] += visits @ totals[start - width : start]
        local = pair[width:, width:] + visits @ onward
    departures, slots = stationary(local) @ totals[-len(local) :]
    return float(departures / slots)
