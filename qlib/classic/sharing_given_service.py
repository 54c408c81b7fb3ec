"""The processor-sharing response time of a customer whose service requirement is known.

Its transform (Prop. 2.3.3, corrected) is U e^(-sx) / (1 - V e^(-sx)), where U and V belong to
smooth functions. The powers of e^(-sx) put an atom, and a jump in the density, at every multiple
of x. Those defeat plain inversion, so they are dealt with first. Time is in mean service times.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import brentq

from qlib import validation
from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.inversion import laplace
from qlib.numerics.inversion.saddle import TwoTails
from qlib.validation import Floats

SERVICE_RANGE = 1e-12, 1e6
_LISTED_ATOMS = 10_000
_MOST_TERMS = 60
_CIRCLE = np.exp(2j * np.pi * (np.arange(256) + 0.5) / 256)


class SharedResponseGivenService(ContinuousLaw):
    """The law under processor sharing, given the service requirement.

    Values have a relative error near 1e-9, in both tails too, and warn where it may pass 1e-6.
    """

    def __init__(self, rho: float, gap: float, rate: float, service: float) -> None:
        self.rho, self.gap, self.rate, self.service = rho, gap, rate, service
        self._x = x = rate * service
        if not SERVICE_RANGE[0] <= x <= SERVICE_RANGE[1]:
            validation.refuse("service", service, "be 0, or 1e-12 to 1e6 mean service times")
        self._branch_point = (gap / (1 + math.sqrt(rho))) ** 2
        self._log_first_atom = math.log(gap) - rho * x
        self._log_atom_ratio = (math.log1p(-gap) if rho > 0.5 else math.log(rho)) - (1 + rho) * x

    def support(self) -> tuple[float, float]:
        return self.service, math.inf

    def atoms(self) -> tuple[Floats, Floats]:
        """Return the atoms, down to 1e-20 of the first one's mass, and at most 10,000."""
        n = np.arange(min(1 + 46 // -self._log_atom_ratio, _LISTED_ATOMS), dtype=float)
        return (n + 1) * self.service, np.exp(self._log_first_atom + n * self._log_atom_ratio)

    def var(self) -> float:
        return self.rho * self.service**2 * special.hyp1f1(1, 3, -self.gap * self._x) / self.gap**2

    def _scale(self) -> float:
        return self.std()

    def _moment(self, n: int) -> float:
        mean = self.service / self.gap
        if n <= 2:
            return mean if n == 1 else self.var() + mean**2
        # Cauchy's formula loses no digits on the circle through its saddle point.
        radii = self._decay * np.geomspace(1e-7, n / (n + 1), 1000)
        heights = self._log_delay_transform(0j - radii).real + radii * self._x - n * np.log(radii)
        s = -radii[heights.argmin()] * np.exp(2j * np.pi * (np.arange(64 * n) + 0.5) / (64 * n))
        logs = self._log_delay_transform(s) - s * self._x - n * np.log(-s) - heights.min()
        log_factor = heights.min() + math.lgamma(n + 1) - n * math.log(self.rate)
        with np.errstate(over="ignore"):
            return float(np.exp(log_factor) * np.exp(logs).mean().real)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return np.exp(self._log_delay_transform(s / self.rate + 0j) - s * self.service)

    def _pdf(self, x: Floats) -> Floats:
        return self.rate * self._evaluate("pdf", x)

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate("sf", x)

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate("cdf", x)

    def _roots(self, s: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return q, the proposition's root r, and 1 - r, each without cancellation."""
        near = s + self._branch_point
        q = np.sqrt(near) * np.sqrt(near + 4 * math.sqrt(self.rho))
        r = 2 / (1 + self.rho + s + q)
        return q, r, np.where(np.abs(1 - r) < 0.3, 2 * s / (self.gap + s + q), 1 - r)

    def _correction(self, s: NDArray[Any]) -> NDArray[Any]:
        """The transform's denominator, scaled to be 1 at s = 0, less 1."""
        q, r, g = self._roots(s)
        return -self.rho * g**2 * special.expm1(-q * self._x) / (self.gap * q * r)

    def _log_delay_transform(self, s: NDArray[Any]) -> NDArray[Any]:
        """The logarithm of the transform of T - x."""
        return -self.rho * self._x * self._roots(s)[2] - special.log1p(self._correction(s))

    def _log_u_and_v(self, s: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The logarithms of U and V, less their limits, which belong to the atoms."""
        _, r, g = self._roots(s)
        first = -2 * special.log1p(-self.rho * r) + self.rho * r * self._x
        log_g = np.where(np.abs(r) < 0.5, special.log1p(-r), np.log(g))
        return first + special.log1p(-self.rho * r**2), first + self.rho * r * self._x + 2 * log_g

    @cached_property
    def _decay(self) -> float:
        """The decay rate of the tail: the transform's first pole, just past the branch point."""

        def denominator(rate: Any) -> Any:
            s = 0j - np.asarray(rate)
            phase = np.exp(0.5j * self._x * self._roots(s)[0].imag)
            return ((1 + self._correction(s)) * phase).real

        reach = -self._log_atom_ratio / self._x * 1.01 - self._branch_point
        nearest = 1e-3 * min(reach, 1 / self._x**2, self.gap / self._x)
        rates = self._branch_point + np.geomspace(nearest, reach, 4000)
        with np.errstate(all="ignore"):
            past = np.argmax(denominator(rates) < 0)
        return float(brentq(denominator, rates[past - 1], rates[past], xtol=1e-300, rtol=1e-15))

    @cached_property
    def _tails(self) -> TwoTails:
        return TwoTails(self._log_delay_transform, self.rho * self._x / self.gap, self._decay)

    def _evaluate(self, kind: str, times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            multiples = np.minimum(times / self.service, 1e100)
            begun = np.floor(multiples * (1 + 4e-16))
            # Past this, a circle round the cut would come close to the transform's other poles.
            short = math.sqrt(self.rho) * self._x <= np.interp(self.rho, [0.1, 0.3], [2.25, 1.7])
            extra = np.maximum(multiples - begun, 0) * self._x
            values, errors = np.zeros(len(times)), np.full(len(times), np.inf)
            for route in [self._by_circle] * int(short) + [self._term_by_term, self._as_a_whole]:
                if (todo := np.flatnonzero(~(errors <= 1e-8 * np.abs(values) + 1e-300))).size:
                    found, gaps = route(kind, begun[todo], extra[todo])
                    better = gaps < errors[todo]
                    values[todo[better]], errors[todo[better]] = found[better], gaps[better]
        allowed = 1e-6 * np.abs(values) + 1e-290
        laplace.warn_if_inaccurate(times, errors, allowed, "The value is too small there.")
        return values

    def _by_circle(self, kind: str, begun: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """Sum the terms that have begun as one geometric series, on a circle round the cut.

        That leaves the residue at the first pole, if it is inside, and a ripple of period x.
        """
        x, centre, density = self._x, -1 - self.rho, kind == "pdf"
        distance = abs(self._decay + centre) * x
        wide = max(3.6, 2 * math.sqrt(self.rho) * x + 0.9)
        inside = distance < wide - 0.5
        values, errors = np.zeros(len(begun)), np.full(len(begun), np.inf)
        for radius in [wide] if inside else np.geomspace(2.75, 0.89 * distance, 4):
            steps = radius / x * _CIRCLE
            s = centre + steps
            fixed = self._log_delay_transform(s) + np.log(-steps if density else steps / s)
            log_v = self._log_atom_ratio + self._log_u_and_v(s)[1]
            for part in np.array_split(np.arange(len(begun)), 1 + len(begun) // 2000):
                terms = np.exp(fixed + np.outer(begun[part], log_v) + np.outer(extra[part] - x, s))
                error = 1e-14 * np.abs(terms).mean(axis=1)
                better = error < errors[part]
                values[part[better]] = terms.mean(axis=1).real[better]
                errors[part[better]] = error[better]
        if inside:
            steps = min(self._decay / 2, 0.2 / x) * _CIRCLE
            residue = (steps * np.exp(self._log_delay_transform(steps - self._decay))).mean().real
            decayed = np.exp(-self._decay * ((begun - 1) * x + extra))
            values += residue * decayed / (1 if density else self._decay)
        return (1 - values, errors + 1e-15) if kind == "cdf" else (values, errors)

    def _ripple(self, begun: Floats) -> Floats:
        """The relative size of what is left of the jumps."""
        x = self._x
        harmonics = -self._decay + 2j * np.pi / x * 2.0 ** np.arange(12)
        log_ripple = self._log_atom_ratio + self._log_u_and_v(harmonics)[1].real + self._decay * x
        ripple = np.exp(np.minimum((begun - 1) * log_ripple.max(), 0))
        if self._log_first_atom < -700:  # then there is no jump to make a ripple
            ripple[(begun == 1) | (begun < 1 / self.gap)] = 0
        return ripple

    def _as_a_whole(self, kind: str, begun: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """Invert the whole transform, which is right once the ripple has died out."""
        values, errors = self._tails(kind, (begun - 1) * self._x + extra)
        smaller = (
            np.abs(values) if kind == "pdf" else np.minimum(np.abs(values), np.abs(1 - values))
        )
        return values, errors + smaller * self._ripple(begun)

    def _term_by_term(self, kind: str, begun: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """Invert each power of exp(-sx) that has begun, while there are few and they ripple."""

        def term(s: NDArray[Any], k: int) -> NDArray[Any]:
            log_u, log_v = self._log_u_and_v(s)
            log_atom, log_rest = self._log_first_atom + k * self._log_atom_ratio, log_u + k * log_v
            full = np.exp(log_atom + log_rest)
            if kind == "pdf":
                return np.where(
                    log_rest.real > -30, -full * special.expm1(-log_rest), -np.exp(log_atom)
                )
            return (full if kind == "cdf" else (k == 0) - full) / s

        chosen = (begun <= _MOST_TERMS) & (self._ripple(begun) > 1e-11)
        values, errors = np.zeros(len(begun)), np.where(chosen, 0, np.inf)
        delay = np.maximum((begun - 1) * self._x + extra, 1e-30)
        shift = np.zeros(len(begun))
        if kind != "cdf":
            shift[chosen] = laplace.saddle_shifts(
                lambda s: np.exp(self._log_delay_transform(s)), delay[chosen], self._branch_point
            ).clip(0)
        for k in range(int(begun[chosen].max(initial=0))):
            on = chosen & (begun > k)
            since = np.maximum((begun[on] - 1 - k) * self._x + extra[on], 1e-30)
            value, error, _ = laplace.invert(partial(term, k=k), since, shift=shift[on])
            values[on] += value
            errors[on] += error
        return values, errors
