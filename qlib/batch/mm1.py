"""The M/M/1 queue, and its simulator."""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.batch.sharing import SharedResponse
from qlib.batch.sharing_given_service import SharedResponseGivenService
from qlib.errors import UnstableError
from qlib.frozen import Frozen
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.deterministic import Deterministic
from qlib.laws.geometric import Geometric
from qlib.laws.phase_type import PhaseType
from qlib.simulation import Samples, draws, start_run
from qlib.validation import Floats, Seed

DISCIPLINES = ("fcfs", "ps")


class MM1(Frozen):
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
        if self.arrival_rate >= self.service_rate:
            raise UnstableError(
                f"the queue is unstable: its load arrival_rate / service_rate is {self.rho:.6g} "
                "and must be below 1"
            )
        self._gap = (self.service_rate - self.arrival_rate) / self.service_rate

    def queue_length(self) -> Geometric:
        """Return the law of the number of customers present, under either discipline."""
        return Geometric(self.rho, self._gap)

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
        if service is None:
            decay = self._gap * self.service_rate
            return SharedResponse(*rates) if sharing else PhaseType.sum_of_exponentials([decay])
        service = validation.non_negative("service", service)
        if not sharing:
            return ServiceAndWait(*rates, service)
        return SharedResponseGivenService(*rates, service) if service else Deterministic(0)

    def simulate(self, count: int, seed: Seed = None, discipline: str = "fcfs") -> Samples:
        """Follow `count` customers.

        Returns
        -------
        Samples
            ``response_time``, and each customer's ``service`` requirement.
        """
        sharing = validation.choice("discipline", discipline, DISCIPLINES) == "ps"
        kept, warmup, rng = start_run(count, seed)
        gaps = rng.exponential(1 / self.arrival_rate, kept + warmup)
        service = rng.exponential(1 / self.service_rate, kept + warmup)
        if sharing:
            times = self._share(gaps, service, rng)
        else:  # Lindley's recursion, solved
            walk = np.cumsum(np.append(0, service[:-1] - gaps[1:]))
            times = walk - np.minimum.accumulate(walk) + service
        return Samples(response_time=times[warmup:], service=service[warmup:])

    def summary(self) -> dict[str, object]:
        return {"load": self.rho, "mean response time": 1 / (self._gap * self.service_rate)}

    def _share(self, gaps: Floats, service: Floats, rng: np.random.Generator) -> Floats:
        """Everyone present gains service equally, so a heap of finishing levels gives the order."""
        times, unfinished = np.zeros(len(gaps)), len(gaps)
        arrivals = zip(gaps.tolist(), service.tolist(), strict=True)
        # Those who come after the last customer still slow the others down.
        later = draws(
            lambda n: rng.exponential([1 / self.arrival_rate, 1 / self.service_rate], (n, 2))
        )
        present: list[tuple[float, int, float]] = []
        now = gained = 0.0
        customer = 0
        while unfinished:
            gap, work = next(arrivals, None) or next(later)
            while present and (step := (present[0][0] - gained) * len(present)) <= gap:
                gained, leaver, since = heapq.heappop(present)
                now, gap = now + step, gap - step
                if leaver < len(times):
                    times[leaver], unfinished = now - since, unfinished - 1
            now, gained = (now + gap, gained + gap / len(present)) if present else (0.0, 0.0)
            heapq.heappush(present, (gained + work, customer, now))
            customer += 1
        return times


class ServiceAndWait(ContinuousLaw):
    """A known service time, after a wait that is exponential if the server is busy."""

    def __init__(self, rho: float, gap: float, rate: float, service: float) -> None:
        self.rho, self.gap, self.decay, self.service = rho, gap, gap * rate, service

    def support(self) -> tuple[float, float]:
        return self.service, np.inf

    def atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.service]), np.array([self.gap])

    def var(self) -> float:
        return self.rho * (1 + self.gap) / self.decay / self.decay

    def _scale(self) -> float:
        return 1 / self.decay

    def _sf(self, x: Floats) -> Floats:
        return self.rho * np.exp(-self.decay * (x - self.service))

    def _cdf(self, x: Floats) -> Floats:
        return self.gap - self.rho * np.expm1(-self.decay * (x - self.service))

    def _pdf(self, x: Floats) -> Floats:
        return self.decay * self._sf(x)

    def _moment(self, n: int) -> float:
        with np.errstate(over="ignore"):
            delayed, service = np.float64(1), np.float64(self.service)
            for order in range(1, n + 1):
                delayed = service**order + order * delayed / self.decay
            return float(self.gap * service**n + self.rho * delayed)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.exp(-s * self.service) * (self.gap + self.rho * self.decay / (self.decay + s))
