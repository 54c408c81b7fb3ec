"""The gated M/G/infinity queue."""

import functools
import math

from qlib import validation
from qlib.errors import ModelError, UnstableError
from qlib.frozen import Frozen, brief
from qlib.gated.m_g_response import GatedResponseTime
from qlib.gated.simulator import simulate_m_g
from qlib.gated.stage_chain import StageChain
from qlib.gated.stage_length import LatticeStageLength, StageLength
from qlib.gated.stage_size import StageSize
from qlib.laws.base import Law
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.deterministic import Deterministic
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw, general_law, is_discrete, true_moment
from qlib.laws.grid import Grid
from qlib.simulation import Samples
from qlib.validation import Seed

MAX_LOAD = 1e12


class GatedMGInfinity(Frozen):
    r"""Poisson arrivals, served in parallel, in stages, behind a gate.

    A stage lasts the longest of its service times, and all who arrive meanwhile form the next.
    If nobody does, the next arrival is served alone. Stage lengths are a Markov chain with the
    transition density of Pinotsi's Eq. (3.1),

    .. math:: f(y \mid x) = g(y) \left( \lambda x e^{-\lambda x \bar G(y)} + e^{-\lambda x} \right),

    which is solved by quadrature at any load. The laws of a stage count stages, not time or
    customers.

    Parameters
    ----------
    arrival_rate : float
    service : law, or list of measured times
        With a density, atoms or both. A bounded discrete law may have up to 250,000 values.

    Attributes
    ----------
    rho : float
        The arrival rate times the mean service time, at most 1e12. Every load is stable.

    Raises
    ------
    UnstableError
        If the mean service time is infinite (Corollary 4).

    Notes
    -----
    Results have about ten digits, far right tails included. At a tail index near 1, stages outrun
    floating point. That gives a warning if fewer than eight digits may be left, or an error.

    Examples
    --------
    >>> from scipy import stats
    >>> queue = GatedMGInfinity(2.0, stats.expon())
    >>> print(f"{queue.stage_length().mean():.6f}")
    1.797097
    >>> GatedMGInfinity(0.5, stats.pareto(1.5)).stage_length().var()
    inf
    """

    def __init__(self, arrival_rate: float, service: GeneralLaw) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self.service = general_law("service", service, mixed=True)
        mean = true_moment(self.service, 1)
        if mean == math.inf:
            raise UnstableError(
                f"service must have a finite mean; got {brief(self.service)}. "
                "The load is infinite, and only a finite load is stable"
            )
        if not mean > 0:
            raise ModelError(f"service must not always be zero; got {brief(self.service)}")
        self.rho = self.arrival_rate * mean
        if self.rho > MAX_LOAD:
            raise ModelError(
                f"arrival_rate times the mean of service must be at most {MAX_LOAD:g}; "
                f"got {self.rho:g}"
            )

    @functools.cached_property
    def _chain(self) -> StageChain:
        return StageChain(self.arrival_rate, Grid("service", self.service, max(1.0, self.rho)))

    def stage_length(self) -> Law:
        """Return the law of a stage's length Y, without any idle wait that follows it.

        Y has exactly the moments that a service time has. It is discrete, with a `pmf`, if
        service times are whole numbers.
        """
        if isinstance(self.service, Deterministic):
            return self.service
        if is_discrete(self.service) and not (self._chain.grid.atoms.values % 1).any():
            return LatticeStageLength(self._chain)
        return StageLength(self._chain)

    def stage_size(self) -> DiscreteLaw:
        """Return the law of the number K served in a stage, which is at least 1.

        The mean time between openings of the gate is ``E[K] / arrival_rate``.
        """
        return StageSize(self._chain, self.stage_length())

    def response_time(self) -> ContinuousLaw:
        r"""Return the law of the time from a customer's arrival to the end of their own service.

        Every customer counts once. One who finds a stage under way waits for the rest of it, so
        the wait has the density :math:`\lambda P(Y > r) / E[K]`, and is otherwise zero. The mean
        is finite only if a service time has a finite variance.

        Examples
        --------
        >>> print(f"{GatedMGInfinity(1, Deterministic(1)).response_time().mean():.6f}")
        1.365529
        """
        return self._response

    @functools.cached_property
    def _response(self) -> ContinuousLaw:
        return GatedResponseTime(self._chain)

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` stages: ``stage_length``, ``stage_size`` and following ``idle``.

        ``response_time`` lists their customers, stage by stage. If those run to millions, it
        holds an evenly spaced sample of them.
        """
        return simulate_m_g(self.arrival_rate, self.service, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the load, and the key figures of a stage."""
        return {
            "load": self.rho,
            "mean stage length": self.stage_length().mean(),
            "99th percentile of stage length": self.stage_length().ppf(0.99),
            "mean stage size": self.stage_size().mean(),
        }
