"""The M/G/1 queue."""

from functools import cached_property

import numpy as np

from qlib import validation
from qlib.classic.arrivals import MAP
from qlib.classic.mapph1 import MAPPH1
from qlib.classic.mg1_length import QueueLength
from qlib.classic.mg1_times import ResponseTime
from qlib.classic.phase_type import PhaseType
from qlib.classic.queue import FULL_LOAD, Queue, require_stable
from qlib.errors import ModelError
from qlib.frozen import brief
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw
from qlib.laws.general_transform import GeneralTransform, SumTransform
from qlib.laws.quantiles import with_fast_quantiles
from qlib.validation import Floats


class MG1(Queue):
    r"""Poisson arrivals, and one server whose service times are independent with any law.

    The wait has Pollaczek and Khinchine's transform
    :math:`(1 - \rho) s / (s - \lambda + \lambda B^*(s))`, where :math:`B^*` is that of a service.

    Parameters
    ----------
    arrival_rate : float
    service : law
        A law of scipy's or qlib's, or an array of measured times. Use `Deterministic` for M/D/1.
        A `PhaseType` is solved by matrices, as in `MAPPH1`.

    Attributes
    ----------
    rho : float
        The load.

    Examples
    --------
    >>> from qlib import Deterministic
    >>> queue = MG1(0.8, Deterministic(1))
    >>> print(f"{queue.waiting_time().mean():.3f} {queue.queue_length().pmf(2):.6f}")
    2.000 0.189412
    """

    def __init__(self, arrival_rate: float, service: GeneralLaw) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self._by_phases = None
        if isinstance(service, PhaseType):
            self.service, mean = service, service.mean()
        else:
            term = GeneralTransform(service, "service")
            self.service, self._transform, mean = term.law, SumTransform([term]), term.mean
        if not mean > 0:
            raise ModelError(f"service must not always be zero; got {brief(self.service)}")
        self.rho = self.arrival_rate * mean
        require_stable(self.rho, "(arrival_rate times the mean of service)", FULL_LOAD)
        if isinstance(service, PhaseType):
            self._by_phases = MAPPH1(MAP.poisson(self.arrival_rate), service)

    def waiting_time(self) -> ContinuousLaw:
        return self._by_phases.waiting_time() if self._by_phases else self._response.wait

    def response_time(self) -> ContinuousLaw:
        return self._by_phases.response_time() if self._by_phases else self._response

    def queue_length(self) -> DiscreteLaw:
        return self._by_phases.queue_length() if self._by_phases else self._length

    @cached_property
    def _response(self) -> ResponseTime:
        return ResponseTime(self.arrival_rate, self._transform)

    @cached_property
    def _length(self) -> DiscreteLaw:
        return QueueLength(self._response)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        services = with_fast_quantiles(self.service).rvs(size=count, random_state=rng)
        return rng.exponential(1 / self.arrival_rate, count), services.astype(float)
