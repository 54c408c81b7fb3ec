"""The thesis's own series and truncated systems, with their signs corrected.

They are here to be taught and checked. They hold in light traffic only, and lose digits as they
near its edge, so the models do not use them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from qlib import validation
from qlib.frozen import Frozen
from qlib.laws.general import GeneralLaw, general_law
from qlib.laws.grid import Grid

MAX_TERMS = 400


class LengthSeries(Frozen):
    r"""The stage length of the gated M/G/infinity queue, by Proposition 11.

    With :math:`y_k = \lambda^k E[Y^k] / k!`, the density of Eq. (3.6) is

    .. math:: f(y) = g(y) \Big[ 1 + \sum_{k \ge 2} (-1)^k y_k (1 - k \bar G(y)^{k-1}) \Big],

    and taking its moments gives the linear system (3.5), which is cut after `terms`.
    It needs a density g, and :math:`E[e^{\lambda \sigma}]` finite.

    Attributes
    ----------
    minima : array
        ``minima[i - 1, k - 1]`` is :math:`\lambda^i \gamma_{i,k} / i!`, from Eq. (3.4).
    moments : array
        :math:`y_2, \dots, y_N`, where N is `terms`.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{LengthSeries(0.5, stats.expon(), terms=50).mean():.6f}")
    1.080303
    """

    def __init__(self, arrival_rate: float, service: GeneralLaw, terms: int) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        self.service = general_law("service", service)
        self.terms = validation.integer("terms", terms, minimum=2, maximum=MAX_TERMS)
        values, masses, above, atoms = Grid("service", self.service, reach=self.terms).nodes
        k = np.arange(1, self.terms + 1)[:, None]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            powers = np.exp(xlogy(k, self.arrival_rate * values) - gammaln(k + 1) + np.log(masses))
            self.minima = powers @ (k * above ** (k - 1)).T
        if atoms.any() or not np.isfinite(self.minima).all():
            validation.refuse("service", service, "have a density, and a tail that is light enough")
        self._signs = (-1.0) ** k[1:, 0]
        gains = (self.minima[1:, :1] - self.minima[1:, 1:]) * self._signs
        self.moments = np.linalg.solve(np.eye(self.terms - 1) - gains, self.minima[1:, 0])

    def pdf(self, y: ArrayLike) -> Any:
        """Return the series (3.6) at y."""
        k = np.arange(2, self.terms + 1)
        shapes = 1 - k * np.asarray(self.service.sf(y))[..., None] ** (k - 1)
        return self.service.pdf(y) * (1 + shapes @ (self._signs * self.moments))

    def mean(self) -> float:
        """Return the mean of the series, which for exponential service is Eq. (3.13)."""
        first = self.minima[0] / self.arrival_rate
        return float(first[0] + (first[0] - first[1:]) @ (self._signs * self.moments))


class SizeSeries(Frozen):
    r"""The stage size of the synchronised queue, by Proposition 13.

    The binomial moments :math:`x_m` solve the system (3.35), and by Eq. (3.32)

    .. math:: \pi_i = \sum_k (-1)^{k-1} x_k (1 - \hat G(k\mu)) \hat G(k\mu)^{i-1}.

    The series converges if :math:`\hat G(\mu) < 1/2`.

    Parameters
    ----------
    transforms : array_like
        The transform of a gap at the service rate and its multiples, one for each term.

    Examples
    --------
    >>> series = SizeSeries(0.5 / (0.5 + np.arange(1, 61)))
    >>> print(f"{series.pmf(1):.6f}")
    0.597906
    """

    def __init__(self, transforms: ArrayLike) -> None:
        g = validation.non_negative_array("transforms", transforms, 1, MAX_TERMS)
        if g.max() > 0.8:  # the entries of the system would overflow
            validation.refuse("transforms", transforms, "be at most 0.8")
        self.transforms = g
        self._signs = (-1.0) ** np.arange(len(g))
        odds = g / (1 - g)
        system = self._signs * odds ** np.arange(len(g))[:, None] / (1 - g) - np.eye(len(g))
        system[0] = np.eye(1, len(g)) - self._signs * odds
        self.moments = np.linalg.solve(system, np.eye(len(g))[0])

    def pmf(self, size: ArrayLike) -> Any:
        """Return the series (3.32) at sizes of 1 or more."""
        geometric = (1 - self.transforms) * self.transforms ** (np.asarray(size)[..., None] - 1)
        return geometric @ (self._signs * self.moments)


def alternating_transition(transform: Callable[[int], Any], i: int, j: int) -> Any:
    """Return the transition probability of Eq. (3.15), in the arithmetic of `transform`.

    ``transform(k)`` is the transform of a gap at k times the service rate. The terms are as large
    as ``2**i``, so floats fail from about i = 30; fractions and mpmath numbers do not.

    Examples
    --------
    >>> from fractions import Fraction
    >>> alternating_transition(lambda k: Fraction(1, 1 + k), 2, 1)
    Fraction(1, 3)
    """
    values = ((k, transform(k)) for k in range(1, i + 1))
    return sum((-1) ** k * math.comb(i, k) * g ** (j - 1) * (g - 1) for k, g in values)


def binomial_moments(q: Any, count: int) -> list[Any]:
    """Return the first `count` coefficients of the q-series (3.41), in the arithmetic of q.

    They are the binomial moments, from order 0, of the number found in the D/M/infinity queue.

    Examples
    --------
    >>> from fractions import Fraction
    >>> [str(moment) for moment in binomial_moments(Fraction(1, 2), 4)]
    ['1', '1', '1/3', '1/21']
    """
    moments = [q**0]
    for n in range(1, count):
        moments.append(moments[-1] * q**n / (1 - q**n))
    return moments
