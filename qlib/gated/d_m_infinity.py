"""The D/M/infinity queue."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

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

    def queue_length(self) -> DiscreteLaw:
        """Return the law of the number present just before an arrival."""
        return self._trials(-1)

    def departures(self) -> DiscreteLaw:
        """Return the law of the number who leave in one interval, the newcomer among them."""
        return self._trials(+1)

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

    def _trials(self, sign: int) -> "Successes":
        """One trial a customer. The first is that the latest leaves (+1), or stays (-1)."""
        step = min(self.interval * self.service_rate, 1e250)
        return Successes(step, sign * (step + math.log(-math.expm1(-step))))


class Successes(Counts):
    """The number of successes in endless trials, each ``exp(-step)`` times as likely as the last.

    `first_odds` is the logarithm of the odds on the first. Where a probability underflows, all the
    odds are raised or lowered alike until it is a likely one, and the factor is taken out again.
    """

    def __init__(self, step: float, first_odds: float) -> None:
        self._step, self._first_odds = step, first_odds
        super().__init__(0, _convolve_trials(self._odds(0)))

    def _odds(self, count: float) -> Floats:
        """Return the log odds of enough trials for the farthest tail, or for `count` successes."""
        trials = math.ceil(count + 42 / self._step + 40 / math.sqrt(self._step)) + 200
        logs = log_expit(self._first_odds) - self._step * np.arange(1, trials)
        return np.append(self._first_odds, logs - np.log(-np.expm1(logs)))

    def _logpmf(self, k: Floats) -> Floats:
        logs = np.log(np.maximum(self._pmf(k), 1e-300))
        todo = logs < -600
        # Far enough out, k successes are never more than k, and Euler's series has one term.
        far = todo & (k * self._step > 40 + np.log1p(k))
        orders = np.arange(1, 45 / self._step + 2)
        product = np.cumsum(np.log(-np.expm1(-self._step * orders)))
        with np.errstate(over="ignore"):
            logs[far] = k[far] * (log_expit(self._first_odds) - self._step * (k[far] - 1) / 2)
        logs[far] -= product[np.minimum(k[far], len(orders)).astype(int) - 1]
        todo &= ~far
        while todo.any():
            odds = self._odds(target := k[todo].min())
            ends = -odds[0] - 40, 40 - odds[int(target) + 1]
            tilt = brentq(lambda x, o, n: expit(o + x).sum() - n, *ends, (odds, max(target, 0.5)))
            tilted = Counts(0, _convolve_trials(odds + tilt)).pmf(k)
            found = todo & ((tilted > 1e-200) | (k == target))
            scale = (log_expit(-odds) - log_expit(-odds - tilt)).sum()
            logs[found], todo = np.log(tilted[found]) + scale - tilt * k[found], todo & ~found
        return logs

    def _logcdf(self, x: Floats) -> Floats:
        return self._log_sum(self._cdf(x), x, -np.arange(_GROUP))

    def _logsf(self, x: Floats) -> Floats:
        return self._log_sum(self._sf(x), x, np.arange(1, _GROUP))

    def _log_sum(self, tails: Floats, x: Floats, steps: np.ndarray) -> Floats:
        """Where a tail underflows, its terms fall so fast that the first few are enough."""
        logs, far = np.log(np.maximum(tails, 1e-300)), tails < 1e-270
        logs[far] = logsumexp(self.logpmf(x[far, None] + steps), axis=1) if far.any() else 0
        return logs


def _convolve_trials(odds: Floats) -> Floats:
    """Return the probabilities of 0, 1, 2, ... successes in trials with these log odds."""
    success, failure = np.exp(log_expit(odds)), np.exp(log_expit(-odds))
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
    return np.pad(masses, (least, 0))
