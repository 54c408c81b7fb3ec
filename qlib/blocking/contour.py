"""The tandem's equilibrium in time linear in its buffer, from generating functions on circles.

Only p, the law of the line while the first queue is empty, is unknown (see `pencils`). A customer
who leaves server 1 at age i empties that queue if nobody has come in those i slots. Summed over i,
that is the mean of Y(s) (U ⊗ M (Γ - I)) over a circle between 1 and the first pole of Y. With a
quadrature rule for that mean, the balance of p is a `Ladder`'s. Unlike doubling, this subtracts.
So it is solved with two rules, and every answer comes with an estimate of its error.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.blocking.factors import ArrivalFactors
from qlib.blocking.pencils import Counting, Line, Pencil, by_age, complement
from qlib.blocking.servers import Servers
from qlib.classic.phase_type import DiscretePhaseType
from qlib.laws.series import NEARNESS, TOLERANCE, UNDERFLOW
from qlib.numerics.chains.ladder import Batch
from qlib.numerics.circle import FARTHEST, first_pole
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

MAX_SECONDS = 200
MAX_BYTES = 2e9
_RULES = (30, 40, 54, 72, 96, 128, 170, 226, 300)
_ENTRIES_AT_ONCE = 2**21

Readout = Callable[[Batch, Pencil, Batch], Batch]


def cost(
    arrivals: ArrivalFactors,
    first: DiscretePhaseType,
    second: DiscretePhaseType,
    buffer: int,
    nodes: int = _RULES[2],
) -> float:
    """Return rough seconds for two solutions with so many nodes; inf if out of reach."""
    (phases, kinds), m1, m2 = arrivals.L.shape, len(first.exits), len(second.exits)
    falling, rising, own, block = m1 * kinds, m2 * kinds, m2 * phases, m1 * m2 * kinds
    ports = rising + falling + own
    level = 8e-4 + nodes * (nodes * rising * falling * ports / 6e8 + ports**2 * rising / 5e8)
    seconds = 0.03 + (buffer + 2) * level + 10 * nodes * block**3 / 1e9
    size = (
        16 * nodes * ((buffer + 2) * (rising * (ports + own + falling) + 3 * block) + 4 * block**2)
    )
    return seconds if buffer and seconds <= MAX_SECONDS and size <= MAX_BYTES else math.inf


class Solution(NamedTuple):
    """What one quadrature rule gives, as shares of all slots."""

    empty: list[Floats]  # p, in the units of each level
    busy: Floats
    idle_lengths: Floats
    second_lengths: Floats
    blocking: Floats  # the flow into each blocked state
    means: Floats  # of the response time and the first one; and the share who find node 1 empty


class Contour:
    """The solution for p, by ever finer rules until two agree.

    Attributes
    ----------
    fine, errors : Solution
        The last rule's results, and their differences from the one before.
    error : float
        The relative error of the means, which is inf if the method has failed.
    bounded : bool
        Whether it failed because Y has no pole, as when the times are bounded.
    drift : float
        The error in the logarithm of the first pole, which far tails multiply.
    rate : float
        The flow of customers that this solution gives.
    scale : float
        How much smaller each level's unit is than the last. It keeps the generating function of
        the whole response time from being a product of an underflow and an overflow.
    """

    def __init__(
        self,
        arrivals: ArrivalFactors,
        first: DiscretePhaseType,
        second: DiscretePhaseType,
        servers: Servers,
        rho: float,
    ) -> None:
        self.arrivals, self.first, self.second = arrivals, first, second
        self.servers, self.line = servers, Line(servers, first.initial, second.initial)
        self.error, self.bounded = math.inf, False
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            pole = self.pole(by_age, 1e-4)
            self.bounded = pole > 0.99 * FARTHEST
            # The search for the pole sees only rounding when this product is near it.
            if pole * max(first.mean(), second.mean()) * (1 - rho) > 1e-13 and not self.bounded:
                self._solve(pole, rho)

    def _solve(self, pole: float, rho: float) -> None:
        nearest = np.array([pole * (1 - NEARNESS[0])])
        self.scale = self.rest_of_service(nearest)[0] @ self.second.initial
        radius, worst = self._saddle(pole), math.inf
        self.fine = self._by_rule(radius, pole, _RULES[0])
        for nodes in _RULES[1:]:
            coarse, self.fine = self.fine, self._by_rule(radius, pole, nodes)
            self.errors = Solution(
                [], *(abs(a - b) for a, b in zip(self.fine[1:], coarse[1:], strict=True))
            )
            relative = [
                np.max(error / np.maximum(abs(value), UNDERFLOW))
                for error, value in zip(self.errors[3:], self.fine[3:], strict=True)
            ]
            before, worst, error = worst, np.max(relative), relative[-1]
            stalled = worst > before / 2 and error < TOLERANCE**0.5
            larger = cost(self.arrivals, self.first, self.second, self.line.buffer, 4 * nodes // 3)
            if worst < TOLERANCE / 4 or stalled or larger == math.inf:
                break
        self.rate = self.fine.busy @ self.servers.U.sum(axis=1)
        # Both rules share the rounding of the load, and that of the first pole with it.
        shared = 16 * np.finfo(float).eps / (1 - rho)
        self.error, self.drift = error + shared, shared * pole

    def pole(self, counting: Counting, precision: float) -> float:
        """Return the logarithm of the first pole of Y."""
        return first_pole(lambda w: ~np.isnan(self._log_reach(counting, w)), precision)

    def _log_reach(self, counting: Counting, w: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.line.log_reach(counting(self.arrivals, w))

    def _saddle(self, pole: float) -> float:
        """Return the log radius at which the top level is least, and so loses the fewest digits."""
        shares = 1 / (1 + np.geomspace(1e-3, 1e2, 32))
        logs = self._log_reach(by_age, shares * pole) - 3 * np.log(shares * (1 - shares))
        return pole * shares[np.nan_to_num(logs, nan=np.inf).argmin()]

    def _by_rule(self, log_radius: float, pole: float, nodes: int) -> Solution:
        nearest, servers = min(log_radius, pole - log_radius, 1), self.servers
        u, weights = gauss_panels([0, np.arcsinh(np.pi / nearest)], nodes)
        w, weights = log_radius + 1j * nearest * np.sinh(u), weights * nearest * np.cosh(u) / np.pi
        pencil, L = by_age(self.arrivals, w), self.arrivals.L
        pencil = pencil._replace(emptying=pencil.emptying * weights[:, None, None])
        ladder, visits = self.line.ladder(pencil, self.scale)
        empty = self.line.empty_states(ladder, self.arrivals, self.scale)
        Y = self.line.solve(ladder, visits, empty).sum(axis=2)

        # Cauchy's formula gives the value at 1, and the derivative there.
        value = weights / np.expm1(w)
        slope = value / -np.expm1(-w)
        units = self.units(np.arange(len(empty)))
        busy = (value @ Y).real * units[servers.busy_length]
        idle = np.array([level.sum() for level in empty]) * units
        total = busy.sum() + idle.sum()
        busy, idle = busy / total, idle / total
        ages = (slope @ Y).real * units[servers.busy_length] / total
        departing, serving = servers.U.sum(axis=1), slice(servers.BL.start)
        rate, lengths = busy @ departing, idle + np.bincount(servers.busy_length, busy)
        means = ages @ departing + np.array([lengths @ np.arange(len(lengths)), 0])  # by Little
        blocking = busy[serving] @ servers.K0[serving, servers.BL]
        unhindered = (
            units @ [level.reshape(-1, len(L)).sum(axis=0) for level in empty] @ L.sum(axis=1)
        )
        means = np.append(means, unhindered / total)
        return Solution(
            [level / total for level in empty], busy, idle, lengths, blocking, means / rate
        )

    def units(self, lengths: NDArray[Any]) -> Floats:
        """Return the unit of p and of Y at these lengths of the second queue."""
        return np.exp(-math.log(self.scale) * lengths)

    def rest_of_service(self, w: Batch) -> Batch:
        """Return the generating function of what is left of a service at server 2, by phase."""
        moves, exits = self.second.moves, self.second.exits
        shift = np.expm1(-w)[:, None, None] * np.eye(len(exits))
        return np.linalg.solve(complement(moves, exits) + shift, exits)

    def read(self, counting: Counting, readout: Readout, w: Batch) -> Batch:
        """Return `readout` of the points, their pencil and Y, for a bounded number at a time."""
        size = self.servers.K0.shape[0] + self.line.kinds[2].K0.size
        size *= counting(self.arrivals, w[:1]).X1.size
        rows = []
        for part in np.array_split(w, min(len(w), 1 + len(w) * size // _ENTRIES_AT_ONCE)):
            pencil = counting(self.arrivals, part)
            Y = self.line.solve(*self.line.ladder(pencil, self.scale), self.fine.empty)
            rows.append(readout(part, pencil, Y))
        return np.concatenate(rows)
