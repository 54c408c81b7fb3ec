"""The largest arrival rate that the tandem can carry."""

from qlib.blocking.servers import Servers
from qlib.classic.phase_type import DiscretePhaseType
from qlib.numerics.chains.markov import closed_classes, stationary


def max_arrival_rate(first: DiscretePhaseType, second: DiscretePhaseType, buffer: int) -> float:
    r"""Return the throughput k of a tandem whose first queue is never empty.

    A `BlockingTandem` is stable exactly when its arrival rate is below k, however bursty the
    arrivals. Here :math:`k = \kappa\tau`, where :math:`\kappa` is a stationary law of the
    servers' chain :math:`K` and :math:`\tau` the chance that a customer leaves server 1
    (Van Houdt and Alfa, Eq. (6.25)). Swapping the servers does not change it.

    Parameters
    ----------
    first, second : DiscretePhaseType
        The service times, with :math:`m_1` and :math:`m_2` phases.
    buffer : int
        The waiting places B between the servers. :math:`(B + 1) m_1 m_2 + m_1 + m_2` may be at
        most 10 000.

    Examples
    --------
    >>> service = DiscretePhaseType.geometric(2)
    >>> round(max_arrival_rate(service, service, 0), 12)
    0.375
    """
    return saturated_throughput(Servers(first, second, buffer))


def saturated_throughput(servers: Servers) -> float:
    """Return the rate at which customers leave server 1, if another is always waiting."""
    K = servers.K0 + servers.U @ servers.V
    # Equal constant services give several closed classes, and all have the same throughput.
    states = closed_classes(K)[0]
    return float(stationary(K[states][:, states]) @ servers.U.sum(axis=1)[states])
