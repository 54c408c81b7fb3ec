"""The synchronised gated GI/M/infinity queue."""

import functools
import math

import numpy as np

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import Frozen, brief
from qlib.gated.collocation import Collocation
from qlib.gated.gi_m_response import SynchronisedResponseTime
from qlib.gated.simulator import simulate_gi_m
from qlib.gated.synchronised_size import SynchronisedSize
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw, general_law, true_moment
from qlib.laws.grid import Grid
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_ARRIVALS_PER_SERVICE = 5000


class GatedGIMInfinity(Frozen):
    r"""Renewal arrivals and exponential service, behind a gate that only an arrival opens.

    After a stage ends the gate stays shut until the next customer comes, who enters with all
    who wait. With :math:`T_j` the sum of j gaps, the sizes are the chain of Pinotsi's Eq. (3.14),

    .. math:: P_{ij} = P(T_{j-1} < \max(\sigma_1, \dots, \sigma_i) \le T_j).

    Even with Poisson arrivals this differs from `GatedMGInfinity`, whose gate opens at once.

    Parameters
    ----------
    interarrival : law, or list of measured times
        The gap between arrivals. On average, at most 5000 may fit in one service time.
    service_rate : float

    Attributes
    ----------
    rho : float
        The mean service time over the mean gap. Every load is stable.

    Notes
    -----
    Probabilities have about ten digits in both tails, down to 1e-280. At a load in the thousands,
    the first question about the far left tail takes some seconds.

    Examples
    --------
    >>> from scipy import stats
    >>> size = GatedGIMInfinity(stats.expon(scale=1 / 0.85), 1.0).stage_size()
    >>> print(f"{size.pmf(1):.6f} {size.mean():.6f}")
    0.403468 2.256688
    """

    def __init__(self, interarrival: GeneralLaw, service_rate: float) -> None:
        self.interarrival = general_law("interarrival", interarrival, mixed=True)
        self.service_rate = validation.positive("service_rate", service_rate)
        self._grid = Grid("interarrival", self.interarrival)
        gaps, masses = self._gaps(self._grid)
        self._ends_in_gap = float(masses @ -np.expm1(-gaps))
        if self._ends_in_gap * (MAX_ARRIVALS_PER_SERVICE + 1) < 1 - 1e-9:
            raise ModelError(
                f"interarrival and service_rate must give at most {MAX_ARRIVALS_PER_SERVICE} "
                f"arrivals in a service time; got {brief(self.interarrival)} "
                f"and {self.service_rate:g}"
            )
        self.rho = 1 / (self.service_rate * true_moment(self.interarrival, 1))

    def stage_size(self) -> DiscreteLaw:
        """Return the law of the number served in a stage, the one who opens the gate included."""
        return self._size

    def response_time(self) -> ContinuousLaw:
        """Return the law of the time from a customer's arrival to the end of their own service.

        Every customer counts once. The wait runs to the first arrival after the stage ends, so it
        has just the moments that a gap has.

        Examples
        --------
        >>> from scipy import stats
        >>> print(f"{GatedGIMInfinity(stats.expon(), 1).response_time().mean():.6f}")
        2.380176
        """
        return self._response

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` stages: their ``stage_size`` and ``stage_length``.

        ``response_time`` lists their customers, in order of arrival. If those run to millions, it
        holds an evenly spaced sample of them.
        """
        return simulate_gi_m(
            self.interarrival, self.service_rate, 1 / self._ends_in_gap, count, seed
        )

    def summary(self) -> dict[str, object]:
        """Return the load, and the key figures of a stage."""
        return {
            "load": self.rho,
            "mean stage size": self._size.mean(),
            "99th percentile of stage size": self._size.ppf(0.99),
        }

    def _gaps(self, grid: Grid) -> tuple[Floats, Floats]:
        """Return a rule for a gap, in mean service times. Nobody outlasts a gap of 750."""
        longest = 750 / self.service_rate
        values, masses = grid.rule(lambda x: self.service_rate * np.minimum(x, longest) / 3)
        return self.service_rate * np.minimum(values, longest), masses

    @functools.cached_property
    def _deep_grid(self) -> Grid:
        """In light traffic, rare short gaps decide who waits, and so the tails."""
        gaps, masses = self._gaps(self._grid)
        if (outlasts := float(masses @ np.exp(-gaps))) > 1e-3:
            return self._grid
        return Grid("interarrival", self.interarrival, depth=40 - math.log(max(outlasts, 1e-280)))

    @functools.cached_property
    def _stages(self) -> Collocation:
        return Collocation(*self._gaps(self._deep_grid))

    @functools.cached_property
    def _response(self) -> ContinuousLaw:
        return SynchronisedResponseTime(self._deep_grid, self.service_rate, self._stages)

    @functools.cached_property
    def _size(self) -> DiscreteLaw:
        return SynchronisedSize(self._stages, self._grid, self.service_rate)
