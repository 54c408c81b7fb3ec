"""The increments D_k = B_k - B_{k+1} of ordered service times."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qlib import validation
from qlib.classic.mg1_times import ResponseTime, WaitingTime
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.general import GeneralLaw, general_law
from qlib.laws.general_transform import GeneralTransform, SumTransform
from qlib.laws.quantiles import with_fast_quantiles
from qlib.validation import Floats

MAX_STATIONS = 2000


class Increments(ABC):
    """What the solver needs to know of the increments. Station k serves B_k = sum(D[k:])."""

    means: Floats
    rounding = 0.0  # the absolute error of `complement`, where it is not merely relative

    @abstractmethod
    def complement(self, u: Floats) -> Floats:
        """Return 1 - E exp(-u . D) for each row of the non-negative matrix u."""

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
                shared[id(law)] = GeneralTransform(general_law(f"increments[{k}]", law))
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

    def complement(self, u: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            exponent = (
                u @ self._delays + np.log1p(np.minimum(u * self._scales, 1e300)) @ self._shapes
            )
            for term, columns in self._tabled:
                s, where = np.unique(u[:, columns], return_inverse=True)
                complements = np.zeros(len(s))
                if s.any():
                    complements[s > 0] = np.minimum(term.expand(s[s > 0]).complement, 1)
                exponent -= np.log1p(-complements)[where].reshape(len(u), -1).sum(axis=1)
        return -np.expm1(-exponent)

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
