"""The increments D_k = B_k - B_{k+1} of ordered service times."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expm1, log1p

from qlib import validation
from qlib.classic.mg1_times import ResponseTime, WaitingTime
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.general import GeneralLaw
from qlib.laws.general_transform import GeneralTransform, SumTransform
from qlib.laws.quantiles import with_fast_quantiles
from qlib.validation import Floats

MAX_STATIONS = 2000


class Increments(ABC):
    """What the solver needs to know of the increments. Station k serves B_k = sum(D[k:])."""

    means: Floats
    rounding = 0.0  # the absolute error of `complement`, where it is not merely relative

    @abstractmethod
    def value(self, u: NDArray[Any]) -> Any:
        """Return E exp(-u . D), for a vector u with no negative real part."""

    @abstractmethod
    def complement(self, u: NDArray[Any]) -> NDArray[Any]:
        """Return 1 - E exp(-u . D) for each row of a matrix of such vectors."""

    @abstractmethod
    def service_moments(self, station: int, n: int) -> Floats:
        """Return the moments of orders 0 to n of one station's service time."""

    @abstractmethod
    def mixed_moments(self, i: int, j: int, n: int) -> Floats:
        """Return E[(B_i - B_j) B_j**k] for k = 0 to n, where i < j."""

    @abstractmethod
    def station_time(self, arrival_rate: float, station: int, served: bool) -> ContinuousLaw:
        """Return the law of the wait at one station, with the service time added if `served`."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield `count` samples of each increment, the last increment first."""


class IndependentIncrements(Increments):
    """Independent increments, each a general law."""

    def __init__(self, laws: object) -> None:
        given = validation.sequence("increments", laws, MAX_STATIONS)
        shared: dict[int, GeneralTransform] = {}
        for k, law in enumerate(given):
            if id(law) not in shared:
                shared[id(law)] = GeneralTransform(law, f"increments[{k}]")
        self.terms = [shared[id(law)] for law in given]
        self.laws: tuple[GeneralLaw, ...] = tuple(term.law for term in self.terms)
        self.means = np.array([term.mean for term in self.terms])
        self._delays, self._scales, self._shapes = np.transpose(
            [(term.delay, term.scale, term.shape or 0.0) for term in self.terms]
        )
        self._tabled = [
            (term, np.array([other is term for other in self.terms]))
            for term in shared.values()
            if term.shape is None
        ]

    def value(self, u: NDArray[Any]) -> Any:
        pairs = zip(self.terms, u[:, None], strict=True)
        return math.prod(term.value(s)[0] for term, s in pairs if s)

    def complement(self, u: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            scaled = u * self._scales
            scaled[np.isinf(scaled)] = 1e300
            exponent = u @ self._delays + log1p(scaled) @ self._shapes
            for term, columns in self._tabled:
                s, where = np.unique(u[:, columns], return_inverse=True)
                complements = np.zeros_like(s)
                if s.any():
                    complements[s != 0] = term.expand(s[s != 0]).complement
                exponent -= log1p(-complements)[where].reshape(len(u), -1).sum(axis=1)
            # A transform that has rounded to 0 or just below has no finite logarithm.
            return np.where(exponent.real < np.inf, -expm1(-exponent), 1)

    def service_moments(self, station: int, n: int) -> Floats:
        return SumTransform(self.terms[station:]).moments(n)

    def mixed_moments(self, i: int, j: int, n: int) -> Floats:
        return self.means[i:j].sum() * self.service_moments(j, n)

    def station_time(self, arrival_rate: float, station: int, served: bool) -> ContinuousLaw:
        law = ResponseTime if served else WaitingTime
        return law(arrival_rate, SumTransform(self.terms[station:]))

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        for law in reversed(self.laws):
            yield with_fast_quantiles(law).rvs(size=count, random_state=rng)
