"""The transform that stored sojourn times of overloaded queues hold. Nothing builds a new one."""

import math

import numpy as np

from qlib.modulated.transform import SojournTransform
from qlib.validation import Complexes, Floats


class OverloadedTransform(SojournTransform):
    """A walk through the top places, and then the passage of a queue with no tail killing.

    `_logs` holds the log-chance that the walk is still on at each jump, and `_outcomes` the chances
    that each serving flow then ends it, or last that the tail does.
    """

    _rate: float
    _logs: Floats
    _outcomes: Floats

    def bound(self) -> float:
        """Return a distance from 0 within which the jumps left out do not matter."""
        decay = -self._rate * math.expm1((self._logs[-1] + 25) / len(self._logs))
        return min(super().bound(), decay)

    def _entries(self) -> int:
        return super()._entries() + len(self._logs)

    def _log(self, s: Complexes) -> Complexes:
        below, above = (side.transfer for side in self._sides(s))
        scale = (below.logs + above.logs)[:, 0, 0]
        onward = (above.rows @ below.rows).sum(axis=2)
        onward[:, -1] = np.exp(-scale)
        jumps = np.arange(1, len(self._logs) + 1)
        exponents = self._logs - np.outer(np.log1p(s / self._rate), jumps)
        tops = exponents.real.max(axis=1)
        ends = np.exp(exponents - tops[:, None]) @ self._outcomes
        return np.log((ends * onward).sum(axis=1)) + tops + scale
