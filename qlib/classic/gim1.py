"""The GI/M/1 queue."""

import math

import numpy as np
from scipy.optimize.elementwise import find_root

from qlib import validation
from qlib.classic.exponential_wait import ServiceAndWait
from qlib.classic.queue import FULL_LOAD, Queue, require_stable
from qlib.errors import ModelError
from qlib.frozen import brief
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.expansion import Expansion
from qlib.laws.general import GeneralLaw
from qlib.laws.general_transform import GeneralTransform, SumTransform
from qlib.laws.geometric_tail import GeometricTail
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.laws.quantiles import with_fast_quantiles
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.validation import Floats


class GIM1(Queue):
    r"""Arrivals whose gaps are independent with any law, and one exponential server.

    An arrival finds a geometric number of customers. Its ratio :math:`\sigma` is the root below 1
    of :math:`\sigma = A^*(\mu(1 - \sigma))`, where :math:`A^*` is the transform of a gap.

    Parameters
    ----------
    interarrival : law
        The gap between arrivals, with a finite mean: any law that `MG1` takes for its service.
    service_rate : float

    Attributes
    ----------
    rho : float
        The load, which is the share of time for which the server is busy.
    sigma : float
        The share of customers who wait.

    Examples
    --------
    >>> from qlib import Deterministic
    >>> queue = GIM1(Deterministic(2), service_rate=1)
    >>> print(f"{queue.sigma:.6f} {queue.waiting_time().mean():.6f}")
    0.203188 0.255001
    """

    def __init__(self, interarrival: GeneralLaw, service_rate: float) -> None:
        gap: SumTransform | _Phases
        if isinstance(interarrival, MatrixExponential):
            law, gap = interarrival, _Phases(interarrival)
        else:
            term = GeneralTransform(interarrival, "interarrival")
            law, gap = term.law, SumTransform([term])
        self.interarrival = law
        self.service_rate = validation.positive("service_rate", service_rate)
        if not 0 < gap.mean * self.service_rate < 1e300:
            raise ModelError(
                "interarrival must have a positive mean, of fewer than 1e300 service times; "
                f"got {brief(law)} with the mean {gap.mean:g}"
            )
        self.rho = 1 / (gap.mean * self.service_rate)
        require_stable(self.rho, "1 / (service_rate * the mean of interarrival)", FULL_LOAD)
        decay = decay_rates(gap, np.array([self.service_rate]))
        self._decay = float(decay[0])
        self._gap = min(self._decay / self.service_rate, 1.0)
        self.sigma = float(gap.value(decay)[0]) if self._gap > 0.5 else 1 - self._gap

    def waiting_time(self) -> ContinuousLaw:
        return ServiceAndWait(self.sigma, self._gap, self._decay, 0.0)

    def response_time(self) -> ContinuousLaw:
        return MatrixExponential.sum_of_exponentials([self._decay])

    def queue_length(self) -> DiscreteLaw:
        logs = np.array([math.log1p(-self.rho), math.log(self.rho) + math.log(self._gap)])
        # A ratio that has underflowed still leaves every length possible.
        return GeometricTail(logs, max(self.sigma, 5e-324), self._gap)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        gaps = with_fast_quantiles(self.interarrival).rvs(size=count, random_state=rng)
        return gaps.astype(float), rng.exponential(1 / self.service_rate, count)


class _Phases:
    """The transform of a phase-type gap, from linear systems, for a few positive s."""

    def __init__(self, law: MatrixExponential) -> None:
        self.law, self.mean, self.value = law, law.mean(), law.lst
        self._chain = AbsorbingChain(law.rates, law.exits)

    def expand(self, s: Floats) -> Expansion:
        ones, start = np.ones(len(self.law.exits)), self.law.initial
        remaining = self._chain.solve(ones)
        solved = [
            [start @ self._chain.solve(b, z) for z in s] for b in (ones, remaining / self.mean)
        ]
        return Expansion(self.value(s), s * solved[0], s * self.mean * (s * solved[1]))


def decay_rates(gap: SumTransform | _Phases, service_rates: Floats) -> Floats:
    """Return μ(1 - σ) for each stable service rate μ, with all its digits at any load.

    It solves s = μ(1 - A*(s)). With the root 0 divided out and 1 taken from both sides, that
    reads (A*(s) - 1 + s m) / (1 - A*(s)) = μ m - 1, where m is the mean gap, and nothing cancels.
    """

    def excess(share: Floats, rate: Floats) -> Floats:
        _, complement, remainder = gap.expand(share * rate)
        return remainder / complement / (rate * gap.mean - 1) - 1

    least = np.maximum(1e-140, 1e-300 / service_rates)
    return find_root(excess, (least, 2.0), args=(service_rates,)).x * service_rates
