"""The response time of the gated M/G/infinity queue: the rest of a stage, and then a service."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from qlib.gated.profile import Profile
from qlib.gated.stage_chain import StageChain
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.general import quietly
from qlib.laws.quantiles import with_fast_quantiles
from qlib.numerics.piecewise import Piecewise
from qlib.validation import Floats


class GatedResponseTime(ContinuousLaw):
    """A service time, after a wait that is zero or has a density proportional to P(Y > r).

    Every value is a sum of positive terms, so both tails keep their relative accuracy.
    """

    def __init__(self, chain: StageChain) -> None:
        self._chain, self._grid = chain, chain.grid
        size = chain.arrival_rate * self._grid.moment(1, chain.weights) + chain.idle
        # The share of customers who do not wait, and the rate at which stages begin.
        self._unhindered, self._stage_rate = chain.idle / size, chain.arrival_rate / size

    def support(self) -> tuple[float, float]:
        low, high = self._grid.law.support()
        return float(low), 2 * float(high)

    def atoms(self) -> tuple[Floats, Floats]:
        masses = self._unhindered * self._service.masses
        return self._service.places[masses > 0], masses[masses > 0]

    def var(self) -> float:
        if (second := self._wait_moment(2)) == math.inf:
            return second
        masses = self._grid.nodes.masses
        own = self._grid.moment(2, masses, about=self._grid.moment(1, masses))
        return second - self._wait_moment(1) ** 2 + own

    @cached_property
    def _service(self) -> Profile:
        return Profile(self._grid)

    @cached_property
    def _wait(self) -> dict[str, Piecewise]:
        """P(Y > r), and its integrals up to r and from r on."""
        service = self._service

        def longer(r: Floats) -> Floats:
            return self._chain.longer(service.sf(r).ravel()).reshape(r.shape)

        edges = np.union1d([0, service.start], service.places[service.places < service.start])
        terms = longer(edges)[:-1, None]
        if service.density:
            smooth = service.fit(longer)
            steps = terms * np.eye(1, smooth.coefficients.shape[1])
            edges, terms = (
                np.append(edges[:-1], smooth.edges),
                np.vstack([steps, smooth.coefficients]),
            )
        density, end = Piecewise(edges, terms), edges[-1:]
        rest = float((end * longer(end))[0]) / (self._index - 1)
        return {
            "pdf": density,
            "cdf": density.integral(),
            "sf": density.integral(rest, onwards=True),
        }

    @property
    def _index(self) -> float:
        return self._grid.tail.index if self._grid.tail else math.inf

    def _after_waiting(self, kind: str, t: Floats) -> Floats:
        """Average a function of the wait over the service times up to t."""
        wait, values = self._wait[kind], np.empty(len(t))
        end = wait.edges[-1]
        # A power tail goes on as it is, once it has left the table.
        inside = np.minimum(t, end / 2) if self._index < math.inf else t
        for i, time in enumerate(inside):
            waits, masses = self._service.rule(time, wait.edges)
            values[i] = masses @ (wait(waits) * ((waits < end) | (kind == "cdf")))
        if self._index < math.inf and kind != "cdf":
            far = t > inside
            values[far] *= (inside[far] / t[far]) ** (self._index - (kind == "sf"))
        return self._stage_rate * values

    def _pdf(self, x: Floats) -> Floats:
        if not self._service.is_discrete:
            with quietly():
                own = np.nan_to_num(self._unhindered * self._grid.law.pdf(x), posinf=np.inf)
            return own + self._after_waiting("pdf", x)
        if tail := self._grid.tail:  # the density is flat on each step of the lattice
            x = np.where(
                x > self._service.start, np.floor(x - 2 * tail.loc) + 2 * tail.loc + 0.5, x
            )
        return self._after_waiting("pdf", x)

    def _cdf(self, x: Floats) -> Floats:
        return self._unhindered * self._grid.levels(x)[0] + self._after_waiting("cdf", x)

    def _sf(self, x: Floats) -> Floats:
        own = self._unhindered * self._grid.levels(x)[1]
        return own + (1 - self._unhindered) * self._service.sf(x) + self._after_waiting("sf", x)

    def _scale(self) -> float:
        middle = np.searchsorted(np.cumsum(self._chain.weights), 0.5)
        return float(self._grid.nodes.values[middle]) or self._grid.moment(1, self._chain.weights)

    def _wait_moment(self, n: int) -> float:
        return (
            self._stage_rate * self._grid.moment(n + 1, self._chain.weights) / (n + 1) if n else 1
        )

    def _moment(self, n: int) -> float:
        if self._wait_moment(n) == math.inf:
            return math.inf
        own = [self._grid.moment(k, self._grid.nodes.masses) if k else 1 for k in range(n + 1)]
        return sum(comb(n, k) * self._wait_moment(k) * own[n - k] for k in range(n + 1))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        def transform(at: Any) -> Any:
            lengths, weights, ruler = self._chain.oscillating_rule(complex(at))
            services, masses = self._grid.rule(ruler)
            waiting = self._stage_rate * weights @ -np.expm1(-at * lengths) / at
            return (self._unhindered + waiting) * (masses @ np.exp(-at * services))

        with quietly():
            return np.array([transform(at) for at in s])

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        # The wait's tail is inverted by bisection. A level above it gives no wait.
        tail = self._wait["sf"]
        levels = (1 - rng.random(count)) / self._stage_rate
        panel = np.maximum((-tail(tail.edges[:-1])).searchsorted(-levels) - 1, 0)
        waits, step = np.zeros(count), np.diff(tail.edges)[panel]
        for _ in range(30):
            step /= 2
            waits += step * (tail.within(panel, waits + step) > levels)
        services = with_fast_quantiles(self._grid.law).rvs(size=count, random_state=rng)
        return tail.edges[panel] + waits + services
