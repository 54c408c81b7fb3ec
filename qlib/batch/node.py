"""One minimal discard queue in equilibrium: its ratio rho, special batches and reversed rates."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from qlib import validation
from qlib.errors import ModelError, UnstableError
from qlib.validation import Floats

MAX_BATCH = 1000
POSITIONS = ("random", "first", "last")
_RATE_RANGE = 1e-100, 1e100
_RAREST = 1e-250


def batch_rates(name: str, value: object, *, allow_none: bool = False) -> Floats:
    """Check rates listed by batch size, and drop trailing zeros."""
    rates = validation.non_negative_array(name, value, 1, MAX_BATCH)
    if not rates.any():
        return np.zeros(1) if allow_none else validation.refuse(name, value, "hold a positive rate")
    if not _RATE_RANGE[0] <= rates.max() <= _RATE_RANGE[1]:
        validation.refuse(name, value, "have its largest rate between 1e-100 and 1e100")
    return np.trim_zeros(rates, "b")


def check_not_too_rare(chance: float, event: str) -> None:
    """Refuse to condition on an event whose probability is close to underflow."""
    if not chance >= _RAREST:
        raise ModelError(
            f"arrivals and departures must give {event} a chance of at least {_RAREST:g}; got "
            f"{chance:.1e}, because the queue so seldom holds enough tasks"
        )


def sizes(rates: Floats) -> Floats:
    """Return the batch sizes 1, 2, ... that `rates` lists."""
    return np.arange(1.0, len(rates) + 1)


def tails(rates: Floats) -> Floats:
    """Return the rates of batches of size at least 1, 2, ..."""
    return np.cumsum(rates[::-1])[::-1]


def tilted(rates: Floats, ratio: float) -> Floats:
    """Return rates[k] * ratio**k, the coefficients of R(ratio z)."""
    return rates * np.power(ratio, sizes(rates), where=rates > 0, out=np.zeros(len(rates)))


def combined(first: Floats, second: Floats) -> Floats:
    """Add two lists of rates, which may differ in length."""
    return np.polynomial.polynomial.polyadd(first, second).astype(float)


def places(rates: Floats, position: str) -> Iterator[tuple[int, int, float]]:
    """Yield the numbers ahead of and behind a task in its own batch, and their probability."""
    total = rates @ sizes(rates) if position == "random" else rates.sum()
    for others in np.flatnonzero(rates).tolist():
        choices = {"random": range(others + 1), "first": [0], "last": [others]}[position]
        for ahead in choices:
            yield ahead, others - ahead, rates[others] / total


def log_ratio(arrivals: Floats, departures: Floats) -> float:
    """Return log(rho) from Bor's (3.2), or 0 if the queue is unstable.

    With the root 1 divided out and x = exp(-u), the equation says that a sum of rising terms,
    each zero at u = 0, equals the spare capacity. So 1 - rho keeps its digits in heavy load.
    """
    if not arrivals.any():
        return -math.inf
    up, down = tails(np.trim_zeros(arrivals, "b")), tails(departures)
    spare = float(_task_rate(departures) - _task_rate(arrivals))
    if spare <= 1e-15 * down.sum():
        return 0.0

    def excess(u: float) -> float:
        half = sizes(up) * u / 2  # in two factors, since a tiny rate may meet a huge power
        rising = 2 * (up * np.exp(half)) @ np.sinh(half) - down @ np.expm1((1 - sizes(down)) * u)
        return float(rising / spare - 1)

    # No single term can exceed the spare capacity, which bounds u before anything overflows.
    limit = (np.logaddexp(0, math.log(spare) - np.log(up)) / sizes(up)).min()
    return -brentq(excess, 0, limit * (1 + 1e-9), xtol=1e-300, rtol=1e-15)


def _task_rate(rates: Floats) -> Fraction:
    return sum((Fraction(rate) * k for k, rate in enumerate(rates.tolist(), 1)), Fraction())


class Node(NamedTuple):
    """Rates by batch size, the ratio `rho` of the geometric queue length, and `gap` = 1 - rho."""

    arrivals: Floats
    departures: Floats
    rho: float
    gap: float

    @classmethod
    def solve(cls, arrivals: Floats, departures: Floats, name: str = "the queue") -> "Node":
        """Find the equilibrium, or raise an UnstableError that speaks of `name`."""
        exponent = log_ratio(arrivals, departures)
        node = cls(arrivals, departures, math.exp(exponent), -math.expm1(exponent))
        if exponent == 0:
            raise UnstableError(
                f"{name} is unstable: its load is {node.load:.6g} and must be below 1 (arrivals "
                f"bring {arrivals @ sizes(arrivals):.6g} tasks per unit time, and departures "
                f"take at most {departures @ sizes(departures):.6g})"
            )
        return node

    @property
    def load(self) -> float:
        """The normal arrivals' tasks, as a share of what the departures can take."""
        return float(tails(self.arrivals).sum() / tails(self.departures).sum())

    @property
    def decay_rate(self) -> float:
        """D(1) - D(rho), formed without subtraction."""
        down = tails(self.departures)
        return float(self.gap * down @ self.rho ** np.arange(len(down)))

    @property
    def special_arrivals(self) -> Floats:
        """The rates of the batches that arrive only at an empty queue, by Prop. 3.2.2."""
        rates, carried = np.zeros(len(self.arrivals) - 1), 0.0
        for j in reversed(range(len(rates))):
            rates[j] = carried = (carried + self.arrivals[j + 1]) / self.rho
        return rates

    @property
    def full_departures(self) -> Floats:
        """The rates at which full batches leave."""
        return tilted(self.departures, self.rho)

    @property
    def special_departures(self) -> Floats:
        """The rates at which queues of each length are discarded."""
        return tails(self.departures)[1:]

    def reversed(self) -> "Node":
        """Return the same queue with time running backward, by Prop. 3.2.4."""
        arrivals = np.trim_zeros(self.full_departures, "b")
        return Node(arrivals, tilted(self.arrivals, 1 / self.rho), self.rho, self.gap)
