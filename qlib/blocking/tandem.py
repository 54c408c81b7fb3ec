"""Two queues in tandem, with a finite buffer between them."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.blocking.contour import Contour, cost
from qlib.blocking.equilibrium import Equilibrium
from qlib.blocking.factors import factorise
from qlib.blocking.readouts import Readouts
from qlib.blocking.servers import Servers
from qlib.blocking.simulator import simulate
from qlib.blocking.stability import saturated_throughput
from qlib.classic.arrivals import DiscreteMAP
from qlib.classic.phase_type import DiscretePhaseType
from qlib.errors import ModelError, UnstableError
from qlib.frozen import Frozen
from qlib.laws.counts import Counts
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.series import TOLERANCE
from qlib.simulation import Samples
from qlib.validation import Seed

MAX_QBD_ORDER = 15_000
MAX_DOUBLING_ORDER = 6_500
_USELESS = 1e-2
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
        The waiting places B between the servers, from 0 to 10 000.

    Attributes
    ----------
    rho : float
        The arrival rate as a share of `max_arrival_rate`. It must be below 1.

    Notes
    -----
    The model takes the faster of two methods. Nothing is truncated in either, and far tails and
    tiny probabilities keep their relative accuracy.

    *Doubling* works on the server states that can be reached, of which there are at most
    :math:`n = (B + 1) m_1 m_2 + m_1 + m_2` with :math:`m_1` and :math:`m_2` phases. Its cost is
    cubic in n, and its accuracy about 1e-12, or :math:`10^{-15} / (1 - \rho)` in heavy load. It
    reaches :math:`n r = 6500`, where :math:`D_1` has :math:`r` non-zero rows or columns, whichever
    are fewer.

    The *contour* method reads generating functions on circles, and its cost is linear in B. It is
    usually as accurate, but it subtracts, so it estimates the error of every value. One that may
    be off by 1e-9 of itself is taken from doubling, if that is within reach. An `AccuracyWarning`
    comes if a result may be worse than 1e-7. A model that would take either method more than a few
    minutes is refused.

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
        self._servers = Servers(first, second, buffer)
        self._factors = factorise(arrivals)
        self.arrivals, self.first, self.second = arrivals, first, second
        self.buffer = self._servers.buffer
        if min(self._costs()) == math.inf:
            raise ModelError(
                f"buffer and the phases of arrivals, first and second must be small enough to be "
                f"solved in minutes; got buffer={self.buffer} with {len(arrivals.D0)}, "
                f"{len(first.exits)} and {len(second.exits)} phases"
            )
        capacity = saturated_throughput(self._in_use, first.mean() < second.mean())
        self.rho = arrivals.rate / capacity
        if self.rho >= 1 - _MARGIN:
            raise UnstableError(
                f"arrivals must have a rate below {capacity:.6g}, the most that these servers "
                f"carry with buffer={self.buffer}; got {arrivals.rate:.6g}, a load of "
                f"{self.rho:.6g}"
            )

    @cached_property
    def _in_use(self) -> Servers:
        return self._servers.in_use()

    def _costs(self) -> tuple[float, float]:
        """Return rough seconds for doubling and for the contour; inf if out of reach."""
        (busy, free), (phases, kinds) = self._in_use.U.shape, self._factors.L.shape
        p, n = busy * kinds, free * phases
        fits = p <= MAX_DOUBLING_ORDER and (busy + free - 1) * phases <= MAX_QBD_ORDER
        doubling = (2 * p**3 + 6 * n * p**2 + 8 * n**2 * p + 4.7 * n**3) / 4e9 if fits else math.inf
        return doubling, cost(self._factors, self.first, self.second, self.buffer)

    @cached_property
    def _doubled(self) -> Equilibrium:
        return Equilibrium(self._in_use, self._factors)

    @cached_property
    def _equilibrium(self) -> Equilibrium | Readouts:
        doubling, linear = self._costs()
        if doubling <= linear:
            return self._doubled
        contour = Contour(self._factors, self.first, self.second, self._servers, self.rho)
        if doubling < math.inf:
            backup = partial(getattr, self, "_doubled")
            return Readouts(contour, backup) if contour.error <= TOLERANCE else self._doubled
        if contour.error < _USELESS:
            return Readouts(contour, None)
        # If times are bounded, some shorter buffer never fills, and so has the same answers.
        for buffer in (1, 4, 16, 64) if contour.bounded else ():
            with suppress(ModelError):
                shorter = BlockingTandem(self.arrivals, self.first, self.second, buffer)
                if (
                    buffer < self.buffer
                    and shorter._costs()[0] < 20
                    and not shorter._doubled.blocking_time.initial.any()
                ):
                    return shorter._doubled
        raise ModelError(
            f"buffer must be smaller for these arrivals and services, at a load of "
            f"{self.rho:.12g}, to be solved; got {self.buffer}"
        )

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
            return self._equilibrium.first_queue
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
        possible = np.isfinite(n1) & (n1 == abs(np.floor(n1))) & np.isin(n2, range(self.buffer + 2))
        if possible.any():
            values[possible] = self._equilibrium.joint_pmf(n1[possible], n2[possible].astype(int))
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
