"""The M/M/1 queue."""

import numpy as np

from qlib import validation
from qlib.classic import simulator
from qlib.classic.exponential_wait import ServiceAndWait
from qlib.classic.queue import Queue, require_stable
from qlib.classic.sharing import SharedResponse
from qlib.classic.sharing_given_service import SharedResponseGivenService
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.deterministic import Deterministic
from qlib.laws.geometric import Geometric
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.simulation import Samples, draws
from qlib.validation import Floats, Seed

DISCIPLINES = ("fcfs", "ps")


class MM1(Queue):
    """One server, with Poisson arrivals and exponential service requirements.

    Parameters
    ----------
    arrival_rate, service_rate : float

    Attributes
    ----------
    rho : float
        The load.

    Examples
    --------
    >>> queue = MM1(arrival_rate=1, service_rate=2)
    >>> print(*(f"{queue.response_time(rule).ppf(0.99):.3f}" for rule in ("fcfs", "ps")))
    4.605 6.223
    """

    def __init__(self, arrival_rate: float, service_rate: float) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self.service_rate = validation.positive("service_rate", service_rate)
        self.rho = self.arrival_rate / self.service_rate
        require_stable(self.rho, "arrival_rate / service_rate")
        self._gap = (self.service_rate - self.arrival_rate) / self.service_rate

    def queue_length(self) -> Geometric:
        """Return the law of the number of customers present, under either discipline."""
        return Geometric(self.rho, self._gap)

    def waiting_time(self) -> ContinuousLaw:
        """Return the law of the time before service begins, first come first served."""
        return self.response_time(service=0)

    def response_time(
        self, discipline: str = "fcfs", service: float | None = None
    ) -> ContinuousLaw:
        """Return the law of the time from arrival to departure (Props. 2.3.2 and 2.3.3).

        Parameters
        ----------
        discipline : {"fcfs", "ps"}
            First come first served, or processor sharing.
        service : float, optional
            The customer's own service requirement x, if it is known. The law then has an atom
            at x, and under processor sharing one at every multiple of x.
        """
        sharing = validation.choice("discipline", discipline, DISCIPLINES) == "ps"
        rates = self.rho, self._gap, self.service_rate
        decay = self._gap * self.service_rate
        if service is None and sharing:
            return SharedResponse(*rates)
        if service is None:
            return MatrixExponential.sum_of_exponentials([decay])
        service = validation.non_negative("service", service)
        if not sharing:
            return ServiceAndWait(self.rho, self._gap, decay, service)
        return SharedResponseGivenService(*rates, service) if service else Deterministic(0)

    def simulate(self, count: int, seed: Seed = None, discipline: str = "fcfs") -> Samples:
        """Follow `count` customers.

        Returns
        -------
        Samples
            ``response_time``, ``waiting_time`` and ``service`` for each customer, and
            ``queue_length`` at `count` random instants. Under sharing, the wait is the time
            lost to others.
        """
        sharing = validation.choice("discipline", discipline, DISCIPLINES) == "ps"
        return simulator.simulate(self._draw, count, seed, self._share if sharing else None)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return simulator.exponentials(self.arrival_rate, self.service_rate, count, rng)

    def _share(self, gaps: Floats, services: Floats, rng: np.random.Generator) -> Floats:
        means = 1 / self.arrival_rate, 1 / self.service_rate
        later = draws(lambda block: rng.exponential(means, (block, 2)))
        return simulator.shared_stays(gaps, services, later) - services
