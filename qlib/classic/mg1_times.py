"""The waiting and response times of one station, which on its own is an M/G/1 queue."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import comb, expit

from qlib.classic.mg1_long_tail import LongTail
from qlib.errors import warn_accuracy
from qlib.frozen import read_only
from qlib.laws.atoms import ZERO
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.expansion import Expansion, expand_exponential
from qlib.laws.general import quietly
from qlib.laws.general_transform import LISTED_ATOMS, SumTransform
from qlib.laws.quantiles import with_fast_quantiles
from qlib.laws.sum_tails import SumTails, Weights, weighted_transform
from qlib.numerics.inversion.laplace import warn_if_inaccurate
from qlib.numerics.inversion.tapered import TaperedInverse
from qlib.numerics.quadrature import gauss_panels
from qlib.validation import Floats

_MOST_PAIRS = 10_000_000
_ADVICE = "Usual causes are a time very near a kink or a jump, or far out in a heavy tail."


def waiting_moments(arrival_rate: float, service_moments: Floats) -> Floats:
    """Return moments 0 to n of the wait, from moments 0 to n + 1 of the service, by Takács."""
    gain = arrival_rate / (1 - arrival_rate * service_moments[1])
    moments = np.ones(len(service_moments) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        for n in range(1, len(moments)):
            k = np.arange(1, n + 1)
            moments[n] = gain * (comb(n, k) * service_moments[k + 1] / (k + 1)) @ moments[n - k]
    return np.where(np.isnan(moments), np.inf, moments)


def station_moment(arrival_rate: float, service_moments: Floats, served: bool) -> float:
    """Return the highest such moment of the wait, or if `served` of the wait plus the service."""
    wait, n = waiting_moments(arrival_rate, service_moments), len(service_moments) - 2
    if not served or wait[n] == math.inf:
        return float(wait[n])
    with np.errstate(over="ignore"):
        return float(comb(n, np.arange(n + 1)) * wait @ service_moments[n::-1])


class _StationTime(ContinuousLaw):
    """The wait plus a time Y, which is a service time B if `served`, and otherwise 0.

    With r = λ(1 - B*(s)) / s, the transform is (1 - ρ)(1 + r + r² + ...) Y*(s). Each power of r
    is smoother than the last, so only the first two or three bend too sharply to be inverted.
    Those come from the tails of Y, Y + B and Y + B + B, which `SumTails` gives.
    """

    served: bool
    _inverters: dict[object, TaperedInverse]
    _sums: dict[tuple[int, int], SumTails]
    _long_tails: dict[float, LongTail | None]

    def __init__(self, arrival_rate: float, service: SumTransform) -> None:
        self.arrival_rate, self.service = arrival_rate, service
        self.load = arrival_rate * service.mean
        self.__setstate__({})

    def __setstate__(self, state: dict[str, object]) -> None:
        """Begin with empty caches, which the earliest pickles lack."""
        super().__setstate__({"_inverters": {}, "_sums": {}, "_long_tails": {}, **state})

    def support(self) -> tuple[float, float]:
        return self.service.delay * self.served, math.inf

    def _pdf(self, x: Floats) -> Floats:
        return self._checked("pdf", x)

    def _cdf(self, x: Floats) -> Floats:
        return self._checked("cdf", x)

    def _sf(self, x: Floats) -> Floats:
        return self._checked("sf", x)

    def _moment(self, n: int) -> float:
        return station_moment(self.arrival_rate, self.service.moments(n + 1), self.served)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self.expand(s)[3] * (self.service.value(s) if self.served else 1)

    def _scale(self) -> float:
        return self.service.mean / (1 - self.load)

    def _checked(self, kind: str, x: Floats) -> Floats:
        values, errors = self.estimate(kind, x)
        is_small = np.abs(values) * (self._scale() if kind == "pdf" else 1) < 1e-5
        allowed = np.where(is_small, 1e-6, 1e-7) * np.abs(values) + 1e-200
        warn_if_inaccurate(x, errors, allowed, _ADVICE)
        return values

    def estimate(self, kind: str, x: Floats) -> Floats:
        """Return the "pdf", "cdf" or "sf" at finite times in the support, and their errors."""
        t, terms = x - self.support()[0], self.service.terms
        results, todo = np.zeros((2, len(x))), t > 0
        if not todo.all():
            results[0, ~todo] = self._at_start(kind)
        for listed in LISTED_ATOMS if any(term.is_endless for term in terms) else LISTED_ATOMS[:1]:
            if (near := todo & (x <= self._sharp_until(listed))).any():
                results[:, near] = self._near_bends(kind, x[near], listed)
                todo &= ~near
        far = todo & (t > 20 * self._scale()) & (kind != "cdf")
        starts = 2 ** (np.floor(2 * np.log2(np.where(far, t, 1))) / 2)
        for start in np.unique(starts[far]):
            if start not in self._long_tails:
                self._long_tails[start] = LongTail(self, start).if_needed()
            if long_tail := self._long_tails[start]:
                chosen = far & (starts == start)
                results[:, chosen], todo[chosen] = long_tail(kind, t[chosen]), False
        if todo.any():
            late = (t >= self._scale()) & (kind == "pdf")  # there, the transform less 1 rounds less
            for chosen, form in (todo & ~late, kind), (todo & late, "late pdf"):
                results[:, chosen] = self.invert(form, None, t[chosen])
            for term in (term for term in terms if term.is_endless):
                # No inversion sees the steps of a lattice so far along it.
                with quietly():
                    steps = term.law.pmf(term.delay + np.floor(x[todo] - self.service.delay))
                steps *= self.arrival_rate if kind == "pdf" else 1 - self.load
                results[1, todo] += np.nan_to_num(steps) * (1 + self.served)
        if kind == "sf":
            results[1] += self.service.noise * self.load / (1 if self.decay_rate else 1 - self.load)
        elif self.served:
            self._mend_start(kind, x, results)
        return results

    def _at_start(self, kind: str) -> float:
        """The value at the least possible time."""
        spare, terms = 1 - self.load, self.service.terms
        # The chance that a service takes the least possible time.
        least = math.prod(0.0 if term.onset[0] else term.onset[1] for term in terms)
        atom = spare * (least if self.served else 1)
        if kind != "pdf":
            return atom if kind == "cdf" else 1 - atom if self.served else self.load
        waiting = atom * self.arrival_rate * (1 if self.service.delay else 1 - least)
        return waiting + (spare * self.service.first_density if self.served else 0)

    def _mend_start(self, kind: str, x: Floats, results: Floats) -> None:
        """Improve the tiny values that come early in a response, where inversion has few digits."""
        rate, spare = self.arrival_rate, 1 - self.load
        t = x - self.service.delay
        poor = (t < self._scale()) & (results[1] > 1e-8 * np.abs(results[0]))
        varying = [term for term in self.service.terms if term.shape != 0]
        if len(varying) == 1 and not varying[0].is_atomic:
            term = varying[0]
            halving = 0.5 ** np.arange(50)
            for k in np.flatnonzero(poor & (rate * t < 50)):
                # While two services are unlikely to fit in, the wait's cdf grows as exp(rate t).
                cuts = np.concatenate([t[k] * halving, t[k] * (1 - halving), term.edges])
                y, weights = gauss_panels(np.unique(np.minimum(cuts, t[k])), 12)
                below = term.cdf(np.append(y, [t[k] / 2, t[k]]))
                value = below[-1] + rate * weights @ (np.exp(rate * (t[k] - y)) * below[:-2])
                error = 2 * rate * t[k] * np.exp(rate * t[k]) * below[-2] * below[-1]
                if kind == "pdf":
                    value = term.weighted(1, 0, t[k]) + rate * value
                    error = rate * (error + 2 * below[-2] * below[-1])
                if spare * error < results[1, k]:
                    results[:, k] = spare * value, spare * error
        if kind == "pdf":  # a plot begins here, and needs no warning
            results[1, poor & (results[1] < 1e-9 / self._scale())] = 0

    def _sharp_until(self, listed: int) -> float:
        """The time up to which the first powers of r are taken apart."""
        ends = [term.listed(listed).values[-1] for term in self.service.terms if term.is_endless]
        bends = sum(term.last_bend for term in self.service.terms)
        return min(self.service.delay + min(ends, default=math.inf), 4 * bends)

    def _weights(self, kind: str) -> list[Weights]:
        """The first powers of r, as weights for `SumTails` on Y, Y + B and Y + B + B."""
        spare, rate = 1 - self.load, (1 - self.load) * self.arrival_rate
        if kind == "pdf":
            return [(spare, -rate, rate), (0, rate, -2 * rate), (0, 0, rate)]
        return [(0, spare, -spare), (0, 0, spare)]

    def _near_bends(self, kind: str, x: Floats, listed: int) -> Floats:
        results, apart = np.zeros((2, len(x))), []
        # Each part need only be accurate beside a first guess at their total.
        size = np.exp(-self.decay_rate * x) * self.load**2 / (self._scale() if kind == "pdf" else 1)
        size *= 1e-2 * (1 - self.load) * bool(self.decay_rate)
        for copies, weights in enumerate(self._weights(kind), self.served):
            if copies and (copies, listed) not in self._sums:
                total = SumTransform(self.service.terms * copies)
                self._sums[copies, listed] = SumTails(
                    total, self.arrival_rate, self.decay_rate, listed
                )
            apart.append(not copies or self._sums[copies, listed].is_feasible)
            if copies and apart[-1]:
                results += self._sums[copies, listed](weights, x, size)
        if kind == "cdf":
            results[0] = (1 - self.load) * (1 + self.load) - results[0]
            results[1] += 1e-15 * (1 - self.load)
        values, errors = self.invert(kind, tuple(apart), x - self.support()[0], results[0])
        return np.array([values, errors + results[1]])

    def expand(self, s: NDArray[Any]) -> tuple[Expansion, Expansion, NDArray[Any], NDArray[Any]]:
        """Return the expansions of a service and of Y less its delay, ρ - r, and the wait's."""
        largest = 1e290 / self.service.mean  # beyond it, products overflow
        s = np.where(np.abs(s) > largest, largest, s)
        own = self.service.expand(s, delayed=False)
        service = expand_exponential(s * self.service.delay).plus(own)
        excess = service.remainder * (self.arrival_rate / s)
        own = own if self.served else Expansion(1 + 0 * s, 0 * s, 0 * s)
        return service, own, excess, (1 - self.load) / (1 - self.load + excess)

    def _transform(
        self, kind: str, apart: tuple[bool, ...] | None, s: NDArray[Any]
    ) -> NDArray[Any]:
        """The transform, counted from the least time, without the sums that are taken `apart`."""
        service, own, excess, wait = self.expand(s)
        r = service.complement * (self.arrival_rate / s)
        waited = wait * excess / (1 - self.load)  # this is 1 - wait
        if apart is None:
            value, complement = wait * own.value, waited + wait * own.complement
            density = value if self.served else wait * r
            forms = {"cdf": value / s, "sf": complement / s, "pdf": density}
            return forms.get(kind, -complement)
        if kind == "sf":
            rest = excess * (self.load + r) + r**2 * own.complement
            rest = (self.load**2 * waited + wait * rest) / s
        else:
            rest = wait * own.value * r**2 * (r if kind == "pdf" else 1 / s)
        for is_apart, weights in zip(apart, self._weights(kind), strict=True):
            if not is_apart:
                term = weighted_transform(own, s, weights, self.arrival_rate)
                rest = rest - term if kind == "cdf" else rest + term
            own = own.plus(service)
        return rest

    @cached_property
    def decay_rate(self) -> float:
        """The rate at which the tail falls, where the transform first blows up; 0 if heavy."""
        low, high = 1e-21 / self.service.mean, 1e3 / self.service.mean
        for _ in range(24 + 24 * (self.load > 0.9)):
            middle = math.sqrt(low) * math.sqrt(high)
            with np.errstate(all="ignore"):
                wait = self.expand(np.array([-middle]))[3][0]
            low, high = (middle, high) if 1 <= wait < math.inf else (low, middle)
        return low if low * self.service.mean > 1e-20 else 0.0

    def invert(
        self, kind: str, apart: tuple[bool, ...] | None, t: Floats, known: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return `known` plus the inverse of `_transform`, and its error."""
        decays = kind != "cdf"
        if (kind, apart) not in self._inverters:
            transform = partial(self._transform, kind, apart)
            shift = self.decay_rate * decays
            self._inverters[kind, apart] = TaperedInverse(transform, shift, self.service.cost)
        # A heavy tail is tabulated only so far.
        horizon = 1e3 / self.decay_rate if self.decay_rate else 1e27 * self.service.mean
        times = np.clip(t, 1e-280 * max(self.service.mean, 1), horizon)
        values, errors = self._inverters[kind, apart](times, known)
        errors[t > horizon / 2] += np.abs(values[t > horizon / 2] - (not decays))
        values[t > horizon] = not decays
        return values, errors


class WaitingTime(_StationTime):
    r"""The wait in an M/G/1 queue, and equally its workload at a random instant.

    Its transform is :math:`(1-\rho)s / (s - \lambda + \lambda B^*(s))`, and it is zero with
    probability :math:`1-\rho`. Values have a relative error near 1e-9, at bends and far into a
    light tail too. An `AccuracyWarning` comes where it may pass 1e-7, or 1e-6 in a far tail.
    """

    served = False

    def atoms(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([1 - self.load])

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        if count < 5000:
            return super()._rvs(count, rng)
        # The quantile function to about six digits, which no simulation can tell from exact.
        waits, z = np.zeros(count), rng.logistic(size=rng.binomial(count, self.load))
        if len(z):
            grid = np.linspace(z.min() - 0.01, z.max() + 0.01, 2000)
            quantiles = self.isf(self.load * expit(-grid))
            waits[: len(z)] = PchipInterpolator(grid, quantiles)(z)
        return rng.permutation(waits)


class ResponseTime(_StationTime):
    """The wait plus the service time in an M/G/1 queue, as accurate as `WaitingTime`.

    `atoms` leaves out those of probability below 1e-16, and lists only the start of a power tail.
    """

    served = True

    @cached_property
    def wait(self) -> WaitingTime:
        """The law of the wait that is part of this time."""
        return WaitingTime(self.arrival_rate, self.service)

    def atoms(self) -> tuple[Floats, Floats]:
        return self._atoms

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        if not all(len(term.listed().values) for term in self.service.terms):
            return super().atoms()
        total = ZERO
        for term in self.service.terms:
            short = term.listed().far_mass < 1e-16 or not self.decay_rate
            more = total.plus(term.listed(LISTED_ATOMS[0 if short else -1]), _MOST_PAIRS)
            if more is None:
                warn_accuracy("increments add up to too many values to list, so none is listed")
                return super().atoms()
            total = more
        likely = total.masses > 1e-16
        values = self.service.delay + total.values[likely]
        return read_only((values, (1 - self.load) * total.masses[likely]))

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        total = self.wait.rvs(count, rng)
        for term in self.service.terms:
            total += with_fast_quantiles(term.law).rvs(size=count, random_state=rng)
        return total
