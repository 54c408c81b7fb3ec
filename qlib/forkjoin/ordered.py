"""Fork-join queues with Poisson arrivals and ordered service times (Pinotsi, chapter 4)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.classic.mg1_moments import waiting_moments
from qlib.errors import ModelError, UnstableError
from qlib.forkjoin.increments import Increments, IndependentIncrements
from qlib.forkjoin.joint_increments import JointIncrements, Sampler
from qlib.forkjoin.joint_transforms import busy_period_transform, workload_transform
from qlib.forkjoin.simulator import simulate_ordered
from qlib.frozen import Frozen
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.deterministic import Deterministic
from qlib.laws.general import GeneralLaw
from qlib.simulation import Samples
from qlib.validation import Floats, Seed


class OrderedForkJoin(Frozen):
    r"""Parallel servers with Poisson arrivals, where each customer's parts are ordered in size.

    The service times of one customer satisfy :math:`B_1 \ge \dots \ge B_c`. They are given by
    their increments :math:`D_k = B_k - B_{k+1}`, with :math:`D_c = B_c`, which are independent
    here and may depend on each other in `from_transform`.

    Workloads are those at a random instant, and have the same law as waiting times.

    Parameters
    ----------
    arrival_rate : float
        The rate :math:`\lambda` of customers.
    increments : sequence of laws
        A law for each station, as `MG1` takes for its service; at most 2000 of them.
        ``Deterministic(0)`` makes a station identical to the next.

    Attributes
    ----------
    loads : ndarray
        :math:`\rho_k = \lambda E B_k`. The first is the highest, and must be below 1.

    Examples
    --------
    >>> from scipy import stats
    >>> queue = OrderedForkJoin(0.5, [stats.expon(scale=0.4), stats.expon(scale=1)])
    >>> print(f"{queue.workload_lst([0.7, 0.4]):.6f} {queue.correlation():.6f}")
    0.466769 0.761189
    """

    def __init__(self, arrival_rate: float, increments: Sequence[GeneralLaw] | Increments) -> None:
        self.arrival_rate = validation.positive("arrival_rate", arrival_rate)
        known = (
            increments if isinstance(increments, Increments) else IndependentIncrements(increments)
        )
        self._increments = known
        self.increments = known.laws if isinstance(known, IndependentIncrements) else known
        self.loads = self.arrival_rate * np.cumsum(known.means[::-1])[::-1]
        if not self.loads[0] < 1:
            raise UnstableError(
                "the first station's load, arrival_rate times the sum of the means of the "
                f"increments, must be below 1; got {self.loads[0]:.12g}"
            )

    @classmethod
    def from_transform(
        cls,
        arrival_rate: float,
        transform: Callable[[Any], Any],
        means: ArrayLike,
        sampler: Sampler | None = None,
    ) -> Self:
        r"""Build the queue from a joint transform of increments that may be dependent.

        Subtracting the transform from 1 costs digits: expect eight, and six in a far tail.

        Parameters
        ----------
        arrival_rate : float
        transform : callable
            :math:`\gamma(u) = E \exp(-\sum_k u_k D_k)`, for a vector u. It should take complex
            entries too, if correlations or the laws of times are wanted. From the thesis's
            transform of the service times, :math:`\gamma(u) = \beta(u_1, u_2 - u_1, \dots)`.
        means : array_like
            The mean of each increment.
        sampler : callable, optional
            For `simulate`: ``sampler(count, rng)`` returns a row of increments for each customer.

        Examples
        --------
        Parts of sizes 1, 0.7 and 0.5 times one exponential time:

        >>> steps = np.array([0.3, 0.2, 0.5])
        >>> queue = OrderedForkJoin.from_transform(0.5, lambda u: 1 / (1 + u @ steps), steps)
        >>> print(f"{queue.workload_lst([0.7, 0.4, 0.9]):.6f}")
        0.678359
        """
        return cls(arrival_rate, JointIncrements(transform, means, sampler))

    def workload_lst(self, s: ArrayLike) -> Any:
        r"""Return the joint transform :math:`E \exp(-\sum_k s_k W_k)`, for real or complex s.

        The workloads are ordered, so an entry may be negative, as long as no partial sum
        :math:`S_k = s_1 + \dots + s_k` has a negative real part. The transform is

        .. math:: (1 - \rho_1) \prod_k \frac{S_k - z_{k-1}}{S_k - z_k},

        where :math:`z_0 = 0`, and :math:`z_k` is the root in the right half-plane of
        :math:`z = \lambda(1 - \gamma(S_1, \dots, S_k, z, \dots, z))`. For two stations this is
        (4.15), and for more it takes the place of Theorem 17.
        """
        return self._joint(workload_transform, s)

    def workload(self, node: int) -> ContinuousLaw:
        """Return the law of one station's workload, which is zero with probability 1 - load."""
        return self._station_time(self._station("node", node), served=False)

    def response_time(self) -> ContinuousLaw:
        """Return the law of the time until a customer's last part is finished.

        The longest part always finishes last, so this is the first station's response time.
        """
        return self._station_time(0, served=True)

    def correlation(self, i: int = 0, j: int = 1) -> float:
        r"""Return the correlation of two workloads. The service times need finite third moments.

        For :math:`i < j`, the covariance is
        :math:`\mathrm{Var}\,W_j + \lambda E[(B_i - B_j)(W_j + B_j)^2] / (2(1 - \rho_j))`.
        """
        i, j = sorted((self._station("i", i), self._station("j", j)))
        if i == j:
            return 1.0
        longer, shorter = (waiting_moments(self.arrival_rate, m) for m in self._moments(i, j, 3))
        variances = [moments[2] - moments[1] ** 2 for moments in (longer, shorter)]
        mixed = self._increments.mixed_moments(i, j, 2) @ (shorter[::-1] * [1, 2, 1])
        covariance = variances[1] + self.arrival_rate * mixed / (2 * (1 - self.loads[j]))
        return min(float(covariance / np.sqrt(variances).prod()), 1.0)

    def busy_period_lst(self, s: ArrayLike) -> Any:
        r"""Return the joint transform of the busy periods begun by an arrival to an empty system.

        It is :math:`\gamma(u_1, \dots, u_c)`, where in turn :math:`u_k` solves
        :math:`u = S_k + \lambda(1 - \gamma(u_1, \dots, u_{k-1}, u, \dots, u))`.
        It takes the same arguments as `workload_lst`. For real ones its error is relative,
        however small the value.
        """
        return self._joint(busy_period_transform, s)

    def busy_period_correlation(self, i: int = 0, j: int = 1) -> float:
        """Return the correlation of two of those busy periods. It needs finite second moments."""
        i, j = sorted((self._station("i", i), self._station("j", j)))
        if i == j:
            return 1.0
        moments, spare = np.array(self._moments(i, j, 2)), 1 - self.loads[[i, j]]
        variances = (moments[:, 2] - spare * moments[:, 1] ** 2) / spare**3
        extra, mixed = self._increments.mixed_moments(i, j, 1)
        # Station i falls behind during station j's busy period, and then has that work to clear.
        behind = (
            mixed - extra * moments[1, 1] + self.arrival_rate * extra * moments[1, 2] / spare[1]
        )
        covariance = variances[1] + behind / spare[1] ** 2 / spare[0]
        return min(float(covariance / np.sqrt(variances).prod()), 1.0)

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` customers; `count` times the number of stations is at most 3e7.

        Returns
        -------
        Samples
            ``response_time`` for each customer, the ``workloads`` that it finds, and the
            ``busy_periods`` begun by each arrival to an empty system. The last two have a column
            for each station.
        """
        return simulate_ordered(
            self.arrival_rate, len(self.loads), self._increments.draw, count, seed
        )

    def summary(self) -> dict[str, object]:
        """Return the size, the loads and the mean response time."""
        return {
            "stations": len(self.loads),
            "loads": self.loads,
            "mean response time": self.response_time().mean(),
        }

    def _station(self, name: str, value: object) -> int:
        return validation.integer(name, value, maximum=len(self.loads) - 1)

    def _station_time(self, station: int, served: bool) -> ContinuousLaw:
        if self.loads[station] == 0:
            return Deterministic(0)
        return self._increments.station_time(self.arrival_rate, station, served)

    def _joint(self, transform: Callable[..., Any], s: object) -> Any:
        arguments = validation.points("s", s, allow_complex=True)
        if arguments.shape != self.loads.shape or not np.isfinite(arguments).all():
            rule = f"have one finite entry for each of {len(self.loads)} stations"
            validation.refuse("s", s, rule)
        arguments /= np.maximum(np.abs(arguments) / min(1e200 * self.arrival_rate, 1e300), 1)
        sums = np.cumsum(arguments)
        # Entries that are meant to cancel, such as 0.3, -0.1 and -0.2, can round to just below 0.
        if (sums.real < -1e-15 * np.cumsum(np.abs(arguments))).any():
            validation.refuse("s", s, "have no partial sum with a negative real part")
        sums -= np.minimum(sums.real, 0)
        value = transform(self.arrival_rate, self.loads, self._increments, sums)
        return complex(value) if np.iscomplexobj(sums) else min(float(value), 1.0)

    def _moments(self, i: int, j: int, order: int) -> list[Floats]:
        """The service moments that a correlation needs, if it exists."""
        if self.loads[j] == 0:
            raise ModelError(f"a correlation needs work at both stations; station {j} has load 0")
        moments = [self._increments.service_moments(station, order) for station in (i, j)]
        if moments[0][order] == math.inf:
            raise ModelError(
                f"increments must have finite moments of order {order} for this correlation; "
                f"got inf at station {i}"
            )
        return moments
