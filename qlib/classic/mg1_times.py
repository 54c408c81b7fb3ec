"""The waiting and response times of one station, which on its own is an M/G/1 queue."""

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from qlib.errors import ModelError
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.general import quietly
from qlib.laws.general_transform import Expansion, SumTransform
from qlib.numerics.inversion.laplace import warn_if_inaccurate
from qlib.numerics.inversion.tapered import TaperedInverse
from qlib.validation import Floats

MAX_RESPONSE_ATOMS = 50_000
_TOLERANCE = 1e-6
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
    """What the two laws share: the Pollaczek-Khinchine transform, and its inversion."""

    def __init__(self, arrival_rate: float, service: SumTransform) -> None:
        self.arrival_rate, self.service = arrival_rate, service
        self.load = arrival_rate * service.mean
        self._inverses: dict[str, TaperedInverse] = {}

    @abstractmethod
    def _estimate(self, kind: str, x: Floats) -> tuple[Floats, Floats]:
        """Return the "pdf", "cdf" or "sf", and the part of its error that matters."""

    @abstractmethod
    def _transform(self, kind: str, s: NDArray[Any]) -> NDArray[Any]:
        """Return the Laplace transform that `_invert` needs for this kind."""

    def _pdf(self, x: Floats) -> Floats:
        return self._checked("pdf", x)

    def _cdf(self, x: Floats) -> Floats:
        return self._checked("cdf", x)

    def _sf(self, x: Floats) -> Floats:
        return self._checked("sf", x)

    def _scale(self) -> float:
        return self.service.mean / (1 - self.load)

    def _checked(self, kind: str, x: Floats) -> Floats:
        values, errors = self._estimate(kind, x)
        for term in self.service.terms:
            errors += self._lumping_error(kind, *term.lumps(np.maximum(x - self.service.delay, 0)))
        warn_if_inaccurate(x, errors, _TOLERANCE * np.abs(values) + 1e-200, _ADVICE)
        return values

    def _lumping_error(self, kind: str, masses: Floats, gaps: Floats) -> Floats:
        """The error where a long lattice tail is replaced by fewer, heavier atoms."""
        return self.arrival_rate / (1 - self.load) * masses * (1 if kind == "pdf" else gaps / 8)

    def _terms(self, s: NDArray[Any]) -> tuple[Expansion, NDArray[Any], NDArray[Any]]:
        """Return the service's expansion, the wait's transform W, and 1 - W."""
        largest = 1e290 / self.service.mean  # beyond it, products overflow
        s = np.where(np.abs(s) > largest, largest, s)
        service, spare = self.service.expand(s), 1 - self.load
        excess = self.arrival_rate * service.remainder / s
        return service, spare / (spare + excess), excess / (spare + excess)

    @cached_property
    def _decay_rate(self) -> float:
        """The rate at which the tail falls, where the transform first blows up; 0 if heavy."""
        rates = np.geomspace(1e-21, 1e3, 64) / self.service.mean
        for _ in range(6):
            with np.errstate(all="ignore"):
                wait = self._terms(-rates)[1]
            last = np.append(((wait >= 1) & (wait < np.inf))[1:-1], False).argmin()
            rates = np.linspace(rates[last], rates[last + 1], 64)
        return float(rates[0]) if rates[0] * self.service.mean > 1e-20 else 0.0

    def _invert(self, kind: str, t: Floats, known: Floats | float = 0.0) -> tuple[Floats, Floats]:
        decays = kind != "cdf"
        if kind not in self._inverses:
            self._inverses[kind] = TaperedInverse(
                partial(self._transform, kind),
                shift=self._decay_rate * decays,
                cost=self.service.cost,
            )
        # A heavy tail is tabulated only so far.
        horizon = 1e3 / self._decay_rate if self._decay_rate else 1e27 * self.service.mean
        times = np.clip(t, 1e-280 * max(self.service.mean, 1), horizon)
        values, errors = self._inverses[kind](times, known)
        errors[t > horizon / 2] += np.abs(values[t > horizon / 2] - (not decays))
        values[t > horizon] = not decays
        if kind == "sf":
            errors += self.service.noise * self.load / (1 if self._decay_rate else 1 - self.load)
        return values, errors

    def _invert_density(self, t: Floats, typical: float) -> tuple[Floats, Floats]:
        """Invert the transform early on, and the transform less 1 later, when it rounds less."""
        values, errors = np.empty((2, len(t)))
        early = t < self._scale()
        for chosen, kind in ((early, "pdf"), (~early, "late pdf")):
            values[chosen], errors[chosen] = self._invert(kind, t[chosen])
        return values, np.where(early & (errors < 1e-9 * typical), 0, errors)


class WaitingTime(_StationTime):
    r"""The wait in an M/G/1 queue, and equally its workload at a random instant.

    Its transform is :math:`(1-\rho)s / (s - \lambda + \lambda B^*(s))`, and it is zero with
    probability :math:`1-\rho`. Values have a relative error near 1e-9, far into a light tail too.
    An `AccuracyWarning` comes where it may pass 1e-6. Within 0.01% of a time at which a density
    bends sharply, that estimate can fall short, and the density may have only five digits.
    """

    def atoms(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([1 - self.load])

    def _moment(self, n: int) -> float:
        return station_moment(self.arrival_rate, self.service.moments(n + 1), served=False)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._terms(s)[1]

    def _transform(self, kind: str, s: NDArray[Any]) -> NDArray[Any]:
        service, wait, complement = self._terms(s)
        # The wait is a geometric sum of residual services, and this is one term's transform.
        residual = self.arrival_rate * service.complement / s
        if kind == "cdf":
            return wait / s
        if not self.service.is_atomic:
            return {"sf": complement / s, "pdf": wait * residual, "late pdf": -complement}[kind]
        # The first residual services have the sharpest kinks, so `_estimate` adds them exactly.
        if kind == "sf":
            return complement * (self.load + (1 - self.load) * residual) / s
        return wait * residual ** (3 if self._two_services else 2)

    def _estimate(self, kind: str, x: Floats) -> tuple[Floats, Floats]:
        idle_arrivals = (1 - self.load) * self.arrival_rate
        if kind == "cdf" and self.load < 0.99:
            values, errors = self._estimate("sf", x)
            return 1 - values, errors
        if kind != "cdf" and self.service.is_atomic:
            values, errors = self._invert(kind, x, idle_arrivals * self._first_residuals(kind, x))
        elif kind == "pdf":
            values, errors = self._invert_density(x, idle_arrivals)
        else:
            values, errors = self._invert(kind, x)
        instant = math.prod(term.chance_of_zero for term in self.service.terms)
        at_zero = {"sf": self.load, "cdf": 1 - self.load, "pdf": idle_arrivals * (1 - instant)}
        values[x == 0], errors[x == 0] = at_zero[kind], 0
        return values, errors

    @cached_property
    def _two_services(self) -> SumTransform | None:
        """The sum of two discrete service times, if it has few values and so sharp kinks."""
        few = len(self.service.atoms[0]) <= 100
        return SumTransform(self.service.terms * 2) if few else None

    def _first_residuals(self, kind: str, x: Floats) -> Floats:
        """Return the terms that `_transform` leaves out, over the rate of arrivals to no queue."""
        tail, area = _tail_and_area(*self.service.atoms, x)
        if kind == "sf":
            return area
        if not self._two_services:
            return tail
        return tail + self.arrival_rate * (
            _tail_and_area(*self._two_services.atoms, x)[1] - 2 * area
        )


def _tail_and_area(values: Floats, masses: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return P(B > x) and its integral from x on, for a discrete B."""
    tail = np.append(np.cumsum(masses[::-1])[::-1], 0)
    area = np.append(np.cumsum((tail[1:-1] * np.diff(values))[::-1])[::-1], [0, 0])
    following = values.searchsorted(x, side="right")
    return tail[following], area[following] + tail[following] * (
        np.append(values, 0)[following] - x
    )


class ResponseTime(_StationTime):
    """The wait plus the service time in an M/G/1 queue, as accurate as `WaitingTime`.

    Close to the shortest possible time, where the cdf and density are tiny, the error is absolute.
    A discrete service time may have at most 50,000 values with a probability above 1e-16.
    """

    def __init__(self, arrival_rate: float, service: SumTransform) -> None:
        super().__init__(arrival_rate, service)
        self._wait = WaitingTime(arrival_rate, service)
        if (count := len(self.atoms()[0])) > MAX_RESPONSE_ATOMS:
            raise ModelError(
                f"increments must add up to at most {MAX_RESPONSE_ATOMS} likely values for the "
                f"law of the response time; got {count}"
            )

    def support(self) -> tuple[float, float]:
        return self.service.delay, math.inf

    def atoms(self) -> tuple[Floats, Floats]:
        if not self.service.is_atomic:
            return super().atoms()
        values, masses = self.service.atoms
        kept = masses > 1e-16
        for term in self.service.terms:
            kept &= term.lumps(values - self.service.delay)[0] == 0
        return values[kept], (1 - self.load) * masses[kept]

    def _lumping_error(self, kind: str, masses: Floats, gaps: Floats) -> Floats:
        return super()._lumping_error(kind, masses, gaps) + masses / (gaps if kind == "pdf" else 2)

    def _moment(self, n: int) -> float:
        return station_moment(self.arrival_rate, self.service.moments(n + 1), served=True)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        service, wait, _ = self._terms(s)
        return wait * service.value

    def _transform(self, kind: str, s: NDArray[Any]) -> NDArray[Any]:
        """Time is counted from the end of the service's fixed delay, which removes a kink."""
        own, wait, complement = self._terms(s)
        residual = self.arrival_rate * own.complement / s
        if self.service.delay:
            own = self.service.expand(s, delayed=False)
        if kind == "pdf after a wait":
            return wait * residual * own.value
        value, complement = wait * own.value, complement + wait * own.complement
        return {"cdf": value / s, "sf": complement / s, "pdf": value, "late pdf": -complement}[kind]

    def _estimate(self, kind: str, x: Floats) -> tuple[Floats, Floats]:
        if self.service.is_atomic:
            chunks = np.array_split(x, 1 + len(x) * len(self.service.atoms[0]) // 4_000_000)
            values, errors = np.hstack([self._mix(kind, chunk) for chunk in chunks])
            return values, errors
        t = x - self.service.delay
        varying = [term for term in self.service.terms if term.shape != 0]
        if kind == "pdf" and len(varying) == 1 and varying[0].law.support()[1] < math.inf:
            # A customer who does not wait brings the density's jumps, and is added exactly.
            with quietly():
                unhindered = (1 - self.load) * varying[0].law.pdf(t + varying[0].delay)
            values, errors = self._invert("pdf after a wait", t, unhindered)
            errors[(t < self._scale()) & (errors < 1e-9 / self._scale())] = 0
        elif kind == "pdf":
            values, errors = self._invert_density(t, 1 / self._scale())
        else:
            values, errors = self._invert(kind, t)
        if (t == 0).any():
            values[t == 0] = self._first_density() if kind == "pdf" else kind == "sf"
        errors[(t == 0) | ((kind == "cdf") & (errors < 1e-9))] = 0
        return values, errors

    def _rvs(self, count: int, rng: np.random.Generator) -> Floats:
        if not self.service.is_atomic:
            return super()._rvs(count, rng)
        values, masses = self.service.atoms
        return self._wait.rvs(count, rng) + rng.choice(values, count, p=masses / masses.sum())

    def _first_density(self) -> float:
        powers, factors = zip(*(term.onset() for term in self.service.terms), strict=True)
        finite = (1 - self.load) * math.prod(factors)
        return 0.0 if sum(powers) > 1 else finite if sum(powers) == 1 else math.inf

    def _mix(self, kind: str, x: Floats) -> Floats:
        """Average a function of the wait over a discrete service time, so jumps stay exact."""
        values, masses = self.service.atoms
        reached = values <= x.max()
        waits, where = np.unique(x[:, None] - values[reached], return_inverse=True)
        table = np.zeros((2, len(waits)))
        table[0, waits < 0] = kind == "sf"
        table[:, waits >= 0] = self._wait._estimate(kind, waits[waits >= 0])
        mixed = table[:, where.reshape(len(x), -1)] @ masses[reached]
        mixed[0] += (kind == "sf") * masses[~reached].sum()
        return mixed
