"""The M/M/c queue, with or without a limit on its length."""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from qlib import validation
from qlib.classic import simulator
from qlib.classic.exponential_wait import ServiceAndWait
from qlib.classic.queue import FULL_LOAD, Queue, require_stable
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.deterministic import Deterministic
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.erlang_mixture import ErlangMixture
from qlib.laws.geometric_tail import GeometricTail
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.poisson import log_poisson_pmf
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_SERVERS = 1_000_000
MAX_WAITING_PLACES = 1_000_000
_LOAD = "arrival_rate / (servers * service_rate)"


class MMC(Queue):
    """Poisson arrivals, and equal exponential servers that share one line: M/M/c and M/M/c/K.

    Parameters
    ----------
    arrival_rate, service_rate : float
        The second is the rate of one server.
    servers : int
        At most a million.
    capacity : int, optional
        The most customers present, those in service included; an arrival that finds so many is
        lost. None or inf is no limit. Otherwise there may be up to a million waiting places.

    Attributes
    ----------
    rho : float
        The offered load on each server. It must be below 1 unless there is a capacity.

    Examples
    --------
    A call centre gets 100 calls in half an hour, of three minutes each, and has 14 agents.

    >>> centre = MMC(100 / 30, 1 / 3, servers=14)
    >>> print(f"{centre.waiting_probability:.4f} {centre.waiting_time().cdf(1 / 3):.4f}")
    0.1741 0.8884
    >>> print(f"{MMC(100 / 30, 1 / 3, servers=14, capacity=14).loss_probability:.4f}")
    0.0568
    """

    def __init__(
        self, arrival_rate: float, service_rate: float, servers: int, capacity: float | None = None
    ) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self.service_rate = validation.positive("service_rate", service_rate)
        self.servers = c = validation.integer("servers", servers, 1, MAX_SERVERS)
        self.capacity = validation.capacity("capacity", capacity, c, c + MAX_WAITING_PLACES)
        self.rho = self.arrival_rate / self.service_rate / c
        if self.capacity is None:
            require_stable(self.rho, _LOAD, FULL_LOAD)
        if not 1e-300 < self.rho < 1e300:
            validation.refuse(_LOAD, self.rho, "be between 1e-300 and 1e300")
        # In exact arithmetic, since the product would round away the spare rate in heavy load.
        self._gap = float(1 - Fraction(self.arrival_rate) / Fraction(self.service_rate) / c)

    @property
    def waiting_probability(self) -> float:
        """The share of accepted customers who wait. With no capacity, this is Erlang's C."""
        return float(self._found.sf(self.servers - 1))

    @property
    def loss_probability(self) -> float:
        """The share of arrivals that are lost. With no waiting places, this is Erlang's B."""
        return float(self._length.pmf(self.capacity)) if self.capacity else 0.0

    def queue_length(self) -> DiscreteLaw:
        return self._length

    def waiting_time(self) -> ContinuousLaw:
        if self.capacity == self.servers:
            return Deterministic(0)
        if self.capacity:
            return ErlangMixture(GeometricTail(self._departures_awaited()), self._full_rate)
        at_once = float(self._found.cdf(self.servers - 1))
        decay, log_wait = self._gap * self._full_rate, float(self._found.logsf(self.servers - 1))
        return ServiceAndWait(self.waiting_probability, at_once, decay, 0.0, log_wait)

    def response_time(self) -> ContinuousLaw:
        if self.capacity is None:
            start = [self.waiting_probability, self._found.cdf(self.servers - 1)]
            rates = [[0, self._gap * self._full_rate], [0, 0]]
            return MatrixExponential(start, rates, [0, self.service_rate])
        # Counted at the rate of all the servers, one service is a geometric number of steps.
        logs, c = self._departures_awaited(), self.servers
        if c > 1:
            decay = np.arange(len(logs)) * math.log1p(-1 / c)
            logs = np.logaddexp.accumulate(logs - decay) + decay
        return ErlangMixture(
            GeometricTail(np.append(-np.inf, logs), 1 - 1 / c, 1 / c), self._full_rate
        )

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        places = (self.capacity or math.inf) - self.servers

        def in_order(gaps: Floats, services: Floats, _: object) -> Floats:
            return simulator.waits_for_servers(gaps, services, self.servers, places)

        # The servers take some service times to fill, and in an overload so does the line.
        settling = 20 * self.servers * min(self.rho, 1)
        if self.rho >= 1:
            settling += 3 * places * min(self.rho / (self.rho - 1 + 1e-15), places)
        offered = 1.2 * max(self.rho, 1) if self.capacity else 1
        return simulator.simulate(self._draw, count, seed, in_order, settling, offered)

    def summary(self) -> dict[str, object]:
        """Return the load, the means, and the shares who wait and who are lost."""
        shares = {"share who wait": self.waiting_probability, "share lost": self.loss_probability}
        return super().summary() | shares

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        return simulator.exponentials(self.arrival_rate, self.service_rate, count, rng)

    @property
    def _full_rate(self) -> float:
        return self.servers * self.service_rate

    def _log_weights(self, top: int) -> Floats:
        """The lengths up to `top`: Poisson while a server is free, and then geometric."""
        c, lengths = self.servers, np.arange(top + 1.0)
        log_load = math.log1p(-self._gap) if abs(self._gap) < 0.5 else math.log(self.rho)
        # An overload is a tilt of the load 1. Its own Poisson law would be too far out for digits.
        logs = log_poisson_pmf(np.minimum(lengths, c), np.array(c * min(self.rho, 1)))
        steps = lengths - top if self.rho > 1 else np.maximum(lengths - c, 0)
        return logs + steps * log_load

    @cached_property
    def _length(self) -> GeometricTail:
        if self.capacity:
            return GeometricTail(self._log_weights(self.capacity))
        return GeometricTail(self._log_weights(self.servers), self.rho, self._gap)

    @cached_property
    def _found(self) -> GeometricTail:
        """The number that an accepted customer finds. Poisson arrivals see time averages."""
        if self.capacity:
            return GeometricTail(self._log_weights(self.capacity - 1))
        return self._length

    def _departures_awaited(self) -> Floats:
        """The logarithm of the law of the number of departures before a customer starts service."""
        free, busy = np.split(self._found.log_masses, [self.servers])
        return np.append(logsumexp(free), busy)
