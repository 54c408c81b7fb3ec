"""The M/G/1 queue."""

from functools import cached_property

import numpy as np

from qlib import validation
from qlib.classic.mg1_length import QueueLength
from qlib.classic.mg1_times import ResponseTime, WaitingTime
from qlib.classic.queue import FULL_LOAD, Queue, require_stable
from qlib.errors import ModelError
from qlib.frozen import brief
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw, general_law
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
        Use `Deterministic` for M/D/1.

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
        self.service = general_law("service", service)
        self._transform = SumTransform([GeneralTransform(self.service)])
        if not self._transform.mean > 0:
            raise ModelError(f"service must not always be zero; got {brief(self.service)}")
        self.rho = self.arrival_rate * self._transform.mean
        require_stable(self.rho, "(arrival_rate times the mean of service)", FULL_LOAD)

    def waiting_time(self) -> ContinuousLaw:
        return self._wait

    def response_time(self) -> ContinuousLaw:
        return self._response

    def queue_length(self) -> DiscreteLaw:
        return self._length

    @cached_property
    def _wait(self) -> ContinuousLaw:
        return WaitingTime(self.arrival_rate, self._transform)

    @cached_property
    def _response(self) -> ContinuousLaw:
        return ResponseTime(self.arrival_rate, self._transform)

    @cached_property
    def _length(self) -> DiscreteLaw:
        return QueueLength(self.arrival_rate, self.service, self._response)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        services = with_fast_quantiles(self.service).rvs(size=count, random_state=rng)
        return rng.exponential(1 / self.arrival_rate, count), services.astype(float)
