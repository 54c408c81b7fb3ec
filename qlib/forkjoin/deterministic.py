"""Fork-join queues with evenly spaced arrivals (Pinotsi, chapter 2)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation
from qlib.classic.gim1 import decay_rates
from qlib.errors import UnstableError
from qlib.forkjoin.largest_exponential import LargestExponential
from qlib.forkjoin.phase_average import graded_edges, log_phase_average
from qlib.forkjoin.simulator import simulate_deterministic
from qlib.frozen import Frozen
from qlib.laws.deterministic import Deterministic
from qlib.laws.general_transform import GeneralTransform, SumTransform
from qlib.numerics.quadrature import gauss_panels
from qlib.simulation import Samples
from qlib.validation import Seed

MAX_STATIONS = 100_000
MIN_LOAD = 1e-30


class DeterministicForkJoin(Frozen):
    r"""Parallel exponential servers that each get one part of every customer, at fixed intervals.

    A fraction :math:`u` of the way through an interval the stations are independent, and station
    :math:`k` is busy with probability :math:`\sigma_k^u`. Each joint quantity is therefore one
    integral over :math:`u`, as in Pinotsi's (2.11). Its cost is linear in the number of stations,
    and its relative error is near 1e-12 with a thousand of them.

    Queue lengths and workloads are those at a random instant, the part in service included.

    Parameters
    ----------
    interval : float
        The time :math:`a` between arrivals.
    service_rates : array_like
        The rate :math:`\mu_k` of each station; at most 100,000 of them.

    Attributes
    ----------
    loads : ndarray
        :math:`\rho_k = 1/(a\mu_k)`. Each must be below 1, and at least 1e-30.
    sigma : ndarray
        The roots below 1 of :math:`\sigma = e^{-a\mu_k(1 - \sigma)}`, which is (2.2).

    Examples
    --------
    >>> queue = DeterministicForkJoin(interval=1, service_rates=[1.5, 2])
    >>> print(f"{queue.pmf([0, 0]):.6f} {queue.correlation():.6f}")
    0.204197 0.089480
    """

    def __init__(self, interval: float, service_rates: ArrayLike) -> None:
        self.interval = validation.positive("interval", interval)
        self.service_rates = validation.real_array("service_rates", service_rates, 1, MAX_STATIONS)
        slowest, fastest = float(self.service_rates.min()), float(self.service_rates.max())
        if slowest <= 0:
            validation.refuse("service_rates", service_rates, "all be positive")
        if self.interval * slowest <= 1:
            raise UnstableError(
                f"the load 1 / (interval * service_rates[{self.service_rates.argmin()}]) must be "
                f"below 1; got {1 / self.interval / slowest:.12g}"
            )
        if self.interval * fastest > 1 / MIN_LOAD:
            validation.refuse("service_rates", fastest, f"be at most {1 / MIN_LOAD:g} / interval")
        capacities = self.interval * self.service_rates
        self.loads = 1 / capacities
        self._spare = (capacities - 1) / capacities
        # Keep -log(sigma): sigma underflows at light load, and 1 - sigma cancels at heavy load.
        self._decays = decay_rates(SumTransform([GeneralTransform(Deterministic(1))]), capacities)
        self.sigma = np.exp(-self._decays)

    def logpmf(self, counts: ArrayLike) -> float:
        """Return the logarithm of `pmf`, which stays finite where that underflows.

        Examples
        --------
        >>> print(f"{DeterministicForkJoin(1, [1.25] * 1000).logpmf([0] * 1000):.3f}")
        -997.224
        """
        n = self._per_station("counts", counts)
        if np.isnan(n).any():
            return math.nan
        if ((n < 0) | (n != np.floor(n)) | np.isinf(n)).any():
            return -math.inf
        busy, idle = self._decays[n > 0], self._decays[n == 0]
        given_busy = np.log(-np.expm1(-busy)) - (n[n > 0] - 1) * busy
        return float(given_busy.sum() + log_phase_average(idle, 0 * idle, busy.sum()).real)

    def pmf(self, counts: ArrayLike) -> float:
        """Return the probability that station k holds ``counts[k]`` parts, for all k: (2.7)."""
        return math.exp(self.logpmf(counts))

    def pgf(self, z: ArrayLike) -> Any:
        r"""Return :math:`E \prod_k z_k^{N_k}`, which is (2.5), for :math:`|z_k| < 1/\sigma_k`.

        Arguments may be complex. Unless all are positive, terms cancel and the error is absolute.
        """
        at = self._per_station("z", z, allow_complex=True)
        if not (np.isfinite(at).all() and (np.abs(at) * self.sigma < 1).all()):
            validation.refuse("z", z, "be below 1 / sigma in modulus")
        first = -at * np.expm1(-self._decays)
        if_busy = first / np.where(self.sigma < 0.5, 1 - at * self.sigma, 1 - at + first)
        signed = if_busy + 0j if (at.real < 0).any() else if_busy
        value = np.exp(log_phase_average(self._decays, signed))
        return complex(value) if np.iscomplexobj(at) else float(value.real)

    def workload_cdf(self, x: ArrayLike) -> float:
        """Return the probability that station k has at most ``x[k]`` of work, for all k.

        This is Proposition 10, for any number of stations. An infinite bound drops its station.
        """
        bounds = self._per_station("x", x)
        if np.isnan(bounds).any():
            return math.nan
        if (bounds < 0).any():
            return 0.0
        with np.errstate(over="ignore"):
            if_busy = -np.expm1(-self._decays * (bounds / self.interval))
        return min(math.exp(log_phase_average(self._decays, if_busy).real), 1.0)

    def correlation(self, i: int = 0, j: int = 1) -> float:
        """Return the correlation of the queue lengths at stations i and j; compare (2.20)."""
        last = len(self.loads) - 1
        pair = [validation.integer("i", i, maximum=last), validation.integer("j", j, maximum=last)]
        if pair[0] == pair[1]:
            return 1.0
        decays, loads, spare = self._decays[pair], self.loads[pair], self._spare[pair]
        u, weights = gauss_panels(graded_edges(decays.sum()))
        # The closed form cancels at heavy load. Integrate P(busy | u) - P(busy) instead.
        exponents = -np.outer(u, decays)
        swings = np.where(decays < 1, np.expm1(exponents) + spare, np.exp(exponents) - loads)
        spreads = np.sqrt(loads * (self.sigma[pair] + spare))
        return float(weights @ (swings / spreads).prod(axis=1))

    def response_time(self) -> LargestExponential:
        r"""Return the law of the time from a customer's arrival until its last part is finished.

        An arrival finds independent stations, by (2.1), so this is the largest of independent
        exponential times with rates :math:`\mu_k(1 - \sigma_k)`.
        """
        return LargestExponential(self._decays / self.interval)

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` customers; `count` times the number of stations is at most 3e7.

        Returns
        -------
        Samples
            ``response_time`` for each customer, and ``queue_lengths`` and ``workloads``, with a
            column for each station, at a random instant of the interval after its arrival.
        """
        return simulate_deterministic(self.interval, self.service_rates, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the size, the highest load, and two figures of the response time."""
        response = self.response_time()
        return {
            "stations": len(self.loads),
            "highest load": self.loads.max(),
            "mean response time": response.mean(),
            "99th percentile": response.ppf(0.99),
        }

    def _per_station(self, name: str, value: object, allow_complex: bool = False) -> NDArray[Any]:
        vector = validation.points(name, value, allow_complex=allow_complex)
        if vector.shape != self.loads.shape:
            validation.refuse(name, value, f"have one entry for each of {len(self.loads)} stations")
        return vector
