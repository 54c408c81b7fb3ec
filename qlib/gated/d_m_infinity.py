"""The D/M/infinity queue."""

import math

import numpy as np

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import Frozen
from qlib.gated.simulator import simulate_d_m
from qlib.laws.counts import Counts
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_LOAD = 20_000
_GROUP = 128


class DMInfinity(Frozen):
    r"""Arrivals at fixed intervals, exponential service, a server for everyone, and no gate.

    A customer outlasts one interval with probability :math:`q = e^{-\mu a}`. By Pinotsi's
    Eq. (3.39), the number that an arrival finds has the generating function

    .. math:: \Pi(z) = \prod_{k \ge 1} \left( 1 - q^k + q^k z \right).

    The product is multiplied out, which adds only positive terms, so both tails are accurate.

    Parameters
    ----------
    interval : float
        The time between arrivals.
    service_rate : float

    Attributes
    ----------
    rho : float
        The mean service time over the interval, at most 20,000. Every load is stable.

    Examples
    --------
    >>> DMInfinity(1.0, 1.0).queue_length().pmf([0, 1, 2]).round(6)
    array([0.504429, 0.413762, 0.0773  ])
    """

    def __init__(self, interval: float, service_rate: float) -> None:
        self.interval = validation.positive("interval", interval)
        self.service_rate = validation.positive("service_rate", service_rate)
        step = self.interval * self.service_rate
        if step * MAX_LOAD < 1 - 1e-9:
            raise ModelError(
                f"interval times service_rate must be at least {1 / MAX_LOAD:g}; got {step:g}"
            )
        self.rho = 1 / step
        self._step = min(step, 1e3)

    def queue_length(self) -> DiscreteLaw:
        """Return the law of the number present just before an arrival."""
        ages = self._ages()[1:]
        return _successes(np.exp(-ages), -np.expm1(-ages))

    def departures(self) -> DiscreteLaw:
        """Return the law of the number who leave in one interval, the newcomer among them."""
        leaves = -math.expm1(-self._step) * np.exp(-self._ages())
        return _successes(leaves, np.append(math.exp(-self._step), 1 - leaves[1:]))

    def response_time(self) -> MatrixExponential:
        """Return the law of a customer's stay. Nobody waits, so it is one service time."""
        return MatrixExponential.sum_of_exponentials([self.service_rate])

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate `count` intervals: the ``queue_length`` before each, and its ``departures``."""
        return simulate_d_m(self.rho, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the load, and the key figures of the number that an arrival finds."""
        found = self.queue_length()
        return {"load": self.rho, "mean found": found.mean(), "99th percentile": found.ppf(0.99)}

    def _ages(self) -> Floats:
        """Return the ages, in mean service times, of enough customers for the farthest tail."""
        count = math.ceil(42 * self.rho + 40 * math.sqrt(self.rho)) + 200
        return np.arange(count, dtype=np.float64) * np.float64(self._step)


def _successes(success: Floats, failure: Floats) -> Counts:
    """Return the law of the number of successes in independent trials."""
    spare = (0, -len(success) % _GROUP)
    success = np.pad(success, spare).reshape(-1, _GROUP)
    failure = np.pad(failure, spare, constant_values=1).reshape(-1, _GROUP)
    groups = np.eye(1, _GROUP + 1).repeat(len(success), axis=0)
    for trial in range(_GROUP):  # all groups at once, which spares a Python loop over trials
        raised = groups[:, : trial + 1] * success[:, trial, None]
        groups[:, : trial + 1] *= failure[:, trial, None]
        groups[:, 1 : trial + 2] += raised
    least, masses = 0, np.ones(1)
    for group in groups:
        masses = np.convolve(masses, np.trim_zeros(group, "b"))
        first, last = np.flatnonzero(masses > 1e-307)[[0, -1]]
        least, masses = least + first, masses[first : last + 1]
    return Counts(0, np.pad(masses, (least, 0)))
