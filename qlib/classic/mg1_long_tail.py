"""Relative accuracy in the tail of an M/G/1 time that falls more slowly than an exponential."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qlib.laws.general_transform import SumTransform
from qlib.numerics.inversion.tapered import TaperedInverse
from qlib.validation import Floats


class LongTail:
    """A wait or a response time, as the same time with capped services, and the difference.

    Inversion has an absolute error, unless an exponential tail can be tilted flat. The capped
    queue has such a tail, and the difference is so small throughout that its error is too.
    The caps lie just short of `start`, and suit the times from there to half as much again.
    """

    def __init__(self, law: Any, start: float) -> None:
        self.law, self.start = law, start
        cuts = {term: term.capped(0.85 * start) or (term, None) for term in set(law.service.terms)}
        terms, self._excesses = zip(*map(cuts.__getitem__, law.service.terms), strict=True)
        self.capped = type(law)(law.arrival_rate, SumTransform(terms))
        self._lost_load = law.arrival_rate * sum(excess.area for excess in self._excesses if excess)
        self._inverses = {
            kind: TaperedInverse(partial(self._difference, kind), law.decay_rate, law.smooth_cost)
            for kind in ("pdf", "sf")
        }

    def if_needed(self) -> Self | None:
        """Return this method if it gains some digits over plain inversion."""
        law = self.law
        rare = 0 < self._lost_load < 1e-3 * (1 - law.load) and self.start < 1e26 * law.service.mean
        return self if rare and (self.capped.decay_rate - law.decay_rate) * self.start > 8 else None

    def __call__(self, kind: str, t: Floats) -> Floats:
        """Return the "pdf" or "sf" at times t after the least possible, and their errors."""
        values, errors = self._inverses[kind](t)
        values, more = self.capped.invert("late pdf" if kind == "pdf" else kind, None, t, values)
        return np.array([values, errors + more])

    def _difference(self, kind: str, s: NDArray[Any]) -> NDArray[Any]:
        law, rate = self.law, self.law.arrival_rate
        # Restore the terms one by one. The service's transform then falls by s * lost.
        lost, service = 0 * s, 1 + 0 * s
        for term, excess in zip(self.capped.service.terms, self._excesses, strict=True):
            value = term.expand(s).value * np.exp(-s * term.delay)
            extra = excess.transform(s) if excess else 0
            lost, service = lost * (value - s * extra) + service * extra, service * value
        _, own, _, wait = self.capped.expand(s)
        more = rate * lost * wait
        drop = wait * (self._lost_load - more) / (1 - self.capped.load - more)
        if law.served:
            drop = drop * own.value + (wait - drop) * s * lost * np.exp(s * law.service.delay)
        return drop / s if kind == "sf" else -drop
