"""The synchronised gated GI/M/infinity queue."""

import functools
import math
import warnings

import numpy as np
from scipy import linalg

from qlib import validation
from qlib.errors import AccuracyWarning, ModelError, warn_accuracy
from qlib.frozen import Frozen, brief
from qlib.gated.collocation import size_probabilities
from qlib.gated.simulator import simulate_gi_m
from qlib.gated.thinning import transitions
from qlib.laws.counts import Counts
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.general import GeneralLaw, general_law, true_moment
from qlib.laws.grid import Grid
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_ARRIVALS_PER_SERVICE = 5000
_MAX_THINNED = 2000
_LEAST_LEVEL = 1e-7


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
    Probabilities have about ten digits, the far right tail included. Above a load of about 80,
    the tiny probabilities of very small stages are right only to about 1e-14 absolutely. A call
    to `pmf`, `cdf` or `ppf` that asks for nothing larger gives an `AccuracyWarning`.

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

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` stages: their ``stage_size`` and ``stage_length``."""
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
    def _size(self) -> Counts:
        gaps, masses = self._gaps(self._grid)
        if (
            outlasts := float(masses @ np.exp(-gaps))
        ) < 1e-3:  # then rare short gaps decide the tail
            depth = 40 - math.log(max(outlasts, 1e-280))
            gaps, masses = self._gaps(Grid("interarrival", self.interarrival, depth=depth))
        return self._sharpen_left_tail(size_probabilities(gaps, masses))

    def _sharpen_left_tail(self, masses: Floats) -> Counts:
        """Recompute the small probabilities left of the mode, by their balance equations."""
        small = int(np.argmax(masses > 1e-3 * masses.max()))
        rows = int(np.count_nonzero(np.cumsum(masses[::-1]) > 1e-8))
        if small and rows > _MAX_THINNED:
            return CrowdedStageSize(1, masses)
        if small:
            moves = transitions(self._grid, self.service_rate, rows, small)
            inflow = masses[small:rows] @ moves[small:]
            # The matrix is dominant by columns, so no row is swapped and no sign is lost.
            masses[:small] = linalg.solve(np.eye(small) - moves[:small].T, inflow)
        return Counts(1, masses)


class CrowdedStageSize(Counts):
    """A stage's size at a load so high that its far left tail is lost in rounding."""

    def _pmf(self, k: Floats) -> Floats:
        if k.max() < self._masses.argmax():
            self._check(super()._cdf(k))
        return super()._pmf(k)

    def _cdf(self, x: Floats) -> Floats:
        return self._check(super()._cdf(x))

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        self._check(below)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return super()._quantile(below, above)  # the search strays far to the left

    def _check(self, levels: Floats) -> Floats:
        if levels.max() < _LEAST_LEVEL:
            warn_accuracy(
                f"at this load, the lowest {_LEAST_LEVEL:g} of the law of a stage's size has "
                "probabilities that are right only to about 1e-14 absolutely"
            )
        return levels
