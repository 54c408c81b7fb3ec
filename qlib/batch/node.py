"""One minimal discard queue in equilibrium: its ratio rho, special batches and reversed rates."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
    return np.arange(1.0, rates.shape[-1] + 1)


def tails(rates: Floats) -> Floats:
    """Return the rates of batches of size at least 1, 2, ..."""
    return np.cumsum(rates[..., ::-1], axis=-1)[..., ::-1]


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


def log_ratios(arrivals: Floats, departures: Floats) -> Floats:
    """Return log(rho) from Bor's (3.2), or 0 if the queue is unstable, for each row of rates.

    With the root 1 divided out and x = exp(-u), the equation says that a sum of rising terms,
    each zero at u = 0, equals the spare capacity. So 1 - rho keeps its digits in heavy load.
    """
    up, down = tails(arrivals), tails(departures)
    spare = np.array(
        [math.fsum(row) for row in np.hstack([_tasks(departures), -_tasks(arrivals)]).tolist()]
    )
    logs = np.where(up[:, 0] > 0, 0, -np.inf)
    stable = (up[:, 0] > 0) & (spare > 1e-15 * down.sum(axis=1))
    up, down, spare = up[stable], down[stable], spare[stable]
    j, k = sizes(up) * (up > 0), sizes(down) - 1
    # No single term can exceed the spare capacity, which bounds u before anything overflows.
    with np.errstate(divide="ignore"):
        u = (np.logaddexp(0, np.log(spare[:, None]) - np.log(up)) / j).min(axis=1)
    low, high = np.zeros(len(u)), u * (1 + 1e-9)
    for _ in range(200):  # Newton's steps, kept inside a bracket
        half = j * u[:, None] / 2  # in two factors, since a tiny rate may meet a huge power
        lifted, fallen = up * np.exp(half), down * np.expm1(-k * u[:, None])
        excess = 2 * (lifted * np.sinh(half)).sum(axis=1) - fallen.sum(axis=1) - spare
        step = excess / ((j * lifted * np.exp(half)).sum(axis=1) + (down + fallen) @ k)
        low, high = np.where(excess < 0, u, low), np.where(excess < 0, high, u)
        settled = abs(step) <= 1e-11 * u
        u = np.where(settled | ((low < u - step) & (u - step < high)), u - step, (low + high) / 2)
        if (settled | (high - low <= 1e-15 * u)).all():
            break
    logs[stable] = -u
    return logs


def _tasks(rates: Floats) -> Floats:
    """Return terms whose sum is exactly the rate of tasks: no product here is rounded."""
    mantissas, exponents = np.frexp(rates)
    leading = np.ldexp(np.round(mantissas * 2**26), exponents - 26)
    return np.hstack([leading * sizes(rates), (rates - leading) * sizes(rates)])


class Node(NamedTuple):
    """Rates by batch size, the ratio `rho` of the geometric queue length, and `gap` = 1 - rho."""

    arrivals: Floats
    departures: Floats
    rho: float
    gap: float

    @classmethod
    def solve(cls, arrivals: Floats, departures: Floats, name: str = "the queue") -> "Node":
        """Find the equilibrium, or raise an UnstableError that speaks of `name`."""
        exponent = float(log_ratios(arrivals[None], departures[None])[0])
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
