"""The waiting and response times of one station, which on its own is an M/G/1 queue."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from qlib.classic.mg1_long_tail import LongTail
from qlib.classic.mg1_moments import station_moment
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

_Left = tuple[Weights, ...] | None
_MOST_PAIRS = 10_000_000
_ADVICE = "Usual causes are a time very near a kink or a jump, or far out in a heavy tail."


def _is_poor(results: Floats) -> NDArray[np.bool_]:
    return results[1] > 1e-8 * np.abs(results[0])


def _keep_better(results: Floats, chosen: Any, found: Any) -> None:
    """Take other values and errors for the chosen columns, wherever their errors are less."""
    results[:, chosen] = np.where(found[1] < results[1, chosen], found, results[:, chosen])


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
        bends = sum(term.last_bend for term in terms)
        for listed in LISTED_ATOMS if any(term.is_endless for term in terms) else LISTED_ATOMS[:1]:
            if (near := todo & (x <= min(self._listed_until(listed), 4 * bends))).any():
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
        late = (t >= self._scale()) & (kind == "pdf")  # there, the transform less 1 rounds less
        for chosen, form in (todo & ~late, kind), (todo & late, "late pdf"):
            if chosen.any():
                results[:, chosen] = self.invert(form, None, t[chosen])
        if self.served and kind != "sf":
            self._mend_start(kind, t, results)
        # A bend may show only by the error that it causes.
        reach = min(20 * self.service.mean, self._listed_until(LISTED_ATOMS[0]))
        if (poor := todo & (x <= reach) & _is_poor(results)).any():
            _keep_better(results, poor, self._near_bends(kind, x[poor], LISTED_ATOMS[0]))
        for term in (term for term in terms if term.is_endless):
            # No inversion sees the steps of a lattice so far along it.
            with quietly():
                steps = term.law.pmf(term.delay + np.floor(x[todo] - self.service.delay))
            steps *= self.arrival_rate if kind == "pdf" else 1 - self.load
            results[1, todo] += np.nan_to_num(steps) * (1 + self.served)
        if kind == "sf":
            results[1] += self.service.noise * self.load / (1 if self.decay_rate else 1 - self.load)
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

    def _mend_start(self, kind: str, t: Floats, results: Floats) -> None:
        """Improve the tiny values that come early in a response, where inversion has few digits."""
        rate, spare = self.arrival_rate, 1 - self.load
        poor = (t > 0) & (t < self._scale()) & _is_poor(results)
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
                _keep_better(results, k, [spare * value, spare * error])
        # Where the law rises steeply, later times leak into the series unless it is damped more.
        tops = 2 ** np.ceil(np.log2(np.where(poor, t, 1)))
        for damping in 8, 32:
            poor &= _is_poor(results)
            for top in np.unique(tops[poor]):
                chosen = poor & (tops == top)
                _keep_better(results, chosen, self.invert(kind, None, t[chosen], 0, -damping / top))
        if kind == "pdf":  # a plot begins here, and needs no warning of so small an error
            results[1, poor & (results[1] < 1e-11 / self._scale())] = 0

    def _listed_until(self, listed: int) -> float:
        """The time up to which so many atoms of each endless lattice are enough."""
        ends = [term.listed(listed).values[-1] for term in self.service.terms if term.is_endless]
        return self.service.delay + min(ends, default=math.inf)

    def _weights(self, kind: str) -> list[Weights]:
        """The first powers of r, as weights for `SumTails` on Y, Y + B and Y + B + B."""
        spare, rate = 1 - self.load, (1 - self.load) * self.arrival_rate
        if kind == "pdf":
            return [(spare, -rate, rate), (0, rate, -2 * rate), (0, 0, rate)]
        return [(0, spare, -spare), (0, 0, spare)]

    def _near_bends(self, kind: str, x: Floats, listed: int) -> Floats:
        results = np.zeros((2, len(x)))
        left: list[Weights] = []
        # Each part need only be accurate beside a first guess at their total.
        size = np.exp(-self.decay_rate * x) * self.load**2 / (self._scale() if kind == "pdf" else 1)
        size *= 1e-2 * (1 - self.load) * bool(self.decay_rate)
        for copies, weights in enumerate(self._weights(kind), self.served):
            if copies and (copies, listed) not in self._sums:
                total = SumTransform(self.service.terms * copies)
                self._sums[copies, listed] = SumTails(
                    total, self.arrival_rate, self.decay_rate, listed
                )
            taken, rest = self._sums[copies, listed].divide(weights) if copies else [(0, 0, 0)] * 2
            left.append(rest)
            if any(taken):
                results += self._sums[copies, listed](taken, x, size)
        if kind == "cdf":
            results[0] = (1 - self.load) * (1 + self.load) - results[0]
            results[1] += 1e-15 * (1 - self.load)
        elif kind == "pdf":  # the areas cancel until a service can have ended
            results[1] += (
                1e-15 * self.load**2 / self._scale() * (x < self.service.mean) * self.served
            )
        values, errors = self.invert(kind, tuple(left), x - self.support()[0], results[0])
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

    def _transform(self, kind: str, left: _Left, s: NDArray[Any]) -> NDArray[Any]:
        """The transform, counted from the least time: whole, or with only the weights `left`."""
        service, own, excess, wait = self.expand(s)
        r = service.complement * (self.arrival_rate / s)
        waited = wait * excess / (1 - self.load)  # this is 1 - wait
        if left is None:
            value, complement = wait * own.value, waited + wait * own.complement
            density = value if self.served else wait * r
            forms = {"cdf": value / s, "sf": complement / s, "pdf": density}
            return forms.get(kind, -complement)
        if kind == "sf":
            rest = excess * (self.load + r) + r**2 * own.complement
            rest = (self.load**2 * waited + wait * rest) / s
        else:
            rest = wait * own.value * r**2 * (r if kind == "pdf" else 1 / s)
        for weights in left:
            if any(weights):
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

    def smooth_cost(self, t: float) -> float:
        """A cost that keeps a series short where no bend is near, lest it chase rounding."""
        return max(self.service.cost(t), 1000)

    def invert(
        self, kind: str, left: _Left, t: Floats, known: Floats | float = 0.0, shift: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return `known` plus the inverse of `_transform`, and its error."""
        decays = kind != "cdf"
        if (key := (kind, left, shift)) not in self._inverters:
            transform = partial(self._transform, kind, left)
            shift = shift or self.decay_rate * decays
            cost = self.service.cost if left else self.smooth_cost
            self._inverters[key] = TaperedInverse(transform, shift, cost)
        # A heavy tail is tabulated only so far.
        horizon = 1e3 / self.decay_rate if self.decay_rate else 1e27 * self.service.mean
        times = np.clip(t, 1e-280 * max(self.service.mean, 1), horizon)
        values, errors = self._inverters[key](times, known)
        errors[t > horizon / 2] += np.abs(values[t > horizon / 2] - (not decays))
        values[t > horizon] = not decays
        return values, errors


class WaitingTime(_StationTime):
    r"""The wait in an M/G/1 queue, and equally its workload at a random instant.

    Its transform is :math:`(1-\rho)s / (s - \lambda + \lambda B^*(s))`, and it is zero with
    probability :math:`1-\rho`. Values have a relative error near 1e-9, at bends and far into
    the tail too. An `AccuracyWarning` comes where it may pass 1e-7, or 1e-6 in a far tail.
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

    A density that is still below 1e-5 of its usual size may have only an absolute error, of 1e-11
    of that size. `atoms` leaves out those below 1e-16, and lists only the start of a power tail.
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
