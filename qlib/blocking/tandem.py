"""Two queues in tandem, with a finite buffer between them."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.blocking.equilibrium import Equilibrium
from qlib.blocking.factors import factorise
from qlib.blocking.servers import Servers
from qlib.blocking.simulator import simulate
from qlib.blocking.stability import saturated_throughput
from qlib.classic.arrivals import DiscreteMAP
from qlib.classic.phase_type import DiscretePhaseType
from qlib.errors import ModelError, UnstableError
from qlib.frozen import Frozen
from qlib.laws.counts import Counts
from qlib.laws.discrete import DiscreteLaw
from qlib.simulation import Samples
from qlib.validation import Seed

MAX_QBD_ORDER = 15_000
MAX_DOUBLING_ORDER = 6_000
_MARGIN = 1e-13  # so that rounding cannot let a load of exactly 1 pass


class BlockingTandem(Frozen):
    r"""Two first-come, first-served queues in slotted time, with blocking after service.

    Queue 1 is unbounded. Node 2 has `buffer` waiting places and its server. A customer who
    finishes at server 1 while node 2 is full stays there, and keeps that server idle.

    Within a slot, services end first. Then a finished customer moves on if node 2 now has room,
    a customer may arrive, and free servers take their next customers. A service cannot end in
    the slot in which it begins. This is the model of Van Houdt and Alfa (2004).

    Parameters
    ----------
    arrivals : DiscreteMAP
    first, second : DiscretePhaseType
        The service times.
    buffer : int
        The waiting places B between the servers, which may be 0.

    Attributes
    ----------
    rho : float
        The arrival rate as a share of `max_arrival_rate`. It must be below 1.

    Notes
    -----
    The solver doubles the height of the first queue's busy periods at each step, and its cost is
    cubic in B. Nothing is truncated, and far tails and tiny probabilities keep their relative
    accuracy. That is about 1e-12, or :math:`10^{-15} / (1 - \rho)` in heavy load, and worse if
    bursts are also very long. An `AccuracyWarning` comes if it may be worse than 1e-7.

    With :math:`m_1`, :math:`m_2` and :math:`l` phases there are
    :math:`n = (B + 1) m_1 m_2 + m_1 + m_2` server states. The order of the paper's blocks,
    :math:`d^* = (n + (B + 1) m_2)\, l`, may be up to 15 000. Also :math:`n r` may be up to 6000,
    where :math:`D_1` has :math:`r` non-zero rows or columns, whichever are fewer.

    Examples
    --------
    >>> service = DiscretePhaseType.geometric(15)
    >>> tandem = BlockingTandem(DiscreteMAP.interrupted_bernoulli(40, 1 / 16), service, service, 10)
    >>> round(tandem.response_time().mean(), 3), int(tandem.response_time().ppf(0.99))
    (72.056, 244)
    >>> round(tandem.blocking_probability, 7)
    0.0011125
    """

    def __init__(
        self,
        arrivals: DiscreteMAP,
        first: DiscretePhaseType,
        second: DiscretePhaseType,
        buffer: int,
    ) -> None:
        if not isinstance(arrivals, DiscreteMAP):
            validation.refuse("arrivals", arrivals, "be a DiscreteMAP")
        self._servers = Servers(first, second, buffer, limit=MAX_DOUBLING_ORDER)
        self._factors = factorise(arrivals)
        self.arrivals, self.first, self.second = arrivals, first, second
        self.buffer = self._servers.buffer
        (busy, free), (phases, kinds) = self._servers.U.shape, self._factors.L.shape
        for order, limit, what in [
            ((busy + free - 1) * phases, MAX_QBD_ORDER, "states a level"),
            (busy * kinds, MAX_DOUBLING_ORDER, "states just after an arrival"),
        ]:
            if order > limit:
                raise ModelError(
                    f"buffer and the phases of arrivals, first and second must give at most "
                    f"{limit} {what}; got buffer={self.buffer}, which gives {order}"
                )
        capacity = saturated_throughput(self._servers)
        self.rho = arrivals.rate / capacity
        if self.rho >= 1 - _MARGIN:
            raise UnstableError(
                f"arrivals must have a rate below {capacity:.6g}, the most that these servers "
                f"carry with buffer={self.buffer}; got {arrivals.rate:.6g}, a load of "
                f"{self.rho:.6g}"
            )

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        return Equilibrium(self._servers, self._factors)

    def response_time(self) -> DiscreteLaw:
        """Return the law of the slots from arrival to leaving server 2, as in Eq. (5.17)."""
        return self._equilibrium.response_time

    def first_response_time(self) -> DiscreteLaw:
        """Return the law of the slots spent at node 1: waiting, in service and blocked."""
        return self._equilibrium.first_response_time

    def blocking_time(self) -> DiscreteLaw:
        """Return the law of the slots spent blocked, Eq. (5.19). It has an atom at 0."""
        return self._equilibrium.blocking_time

    @property
    def blocking_probability(self) -> float:
        """The share of customers who are blocked for at least one slot, Eq. (5.18)."""
        return float(self._equilibrium.blocking_time.initial.sum())

    def queue_length(self, node: int) -> DiscreteLaw:
        """Return the law of the number at `node`, 0 or 1, between two slots.

        It includes the customer in service. A blocked customer counts at node 0.
        """
        if validation.choice("node", node, (0, 1)) == 0:
            return self._equilibrium.first_length[0]
        return Counts(0, self._equilibrium.second_lengths, bounded=True)

    def queue_length_pmf(self, q1: ArrayLike, q2: ArrayLike) -> Any:
        """Return the chance of `q1` customers at the first node and `q2` at the second.

        These are Eqs. (5.20) and (5.21). Arrays are broadcast against each other.
        """
        lengths = validation.points("q1", q1), validation.points("q2", q2)
        try:
            n1, n2 = np.broadcast_arrays(*lengths)
        except ValueError:
            validation.refuse("q2", q2, f"broadcast against q1, of shape {lengths[0].shape}")
        values = np.where(np.isnan(n1) | np.isnan(n2), np.nan, 0.0)
        possible = np.isfinite(n1) & (n1 == np.floor(n1)) & np.isin(n2, range(self.buffer + 2))
        if (idle := possible & (n1 == 0)).any():
            values[idle] = self._equilibrium.idle_lengths[n2[idle].astype(int)]
        if (busy := possible & (n1 > 0)).any():
            law, exits = self._equilibrium.first_length
            values[busy] = law.after(n1[busy] - 1, exits, n2[busy].astype(int))
        return values[()]

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Follow `count` customers through the tandem, after a warm-up.

        The work is per customer, not per slot, so long services cost little more than short ones.

        Returns
        -------
        Samples
            ``response_time``, ``first_response_time`` and ``blocking_time`` of each customer,
            and ``queue_length``, with a column for each node, at `count` random slots in order.
        """
        return simulate(self._factors, self.first, self.second, self.buffer, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the load, the blocking probability and two figures of the response time."""
        return {
            "arrivals a slot": self.arrivals.rate,
            "load": self.rho,
            "blocking probability": self.blocking_probability,
            "mean response time": self.response_time().mean(),
            "99th percentile": self.response_time().ppf(0.99),
        }
