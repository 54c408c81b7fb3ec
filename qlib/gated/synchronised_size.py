"""The law of a stage's size in the synchronised gated queue."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import warn_accuracy
from qlib.gated.collocation import Collocation
from qlib.gated.left_tail import sharpen
from qlib.laws.base import logarithm
from qlib.laws.counts import Counts
from qlib.laws.grid import Grid
from qlib.validation import Floats


class SynchronisedSize(Counts):
    """The collocation's probabilities. Small ones left of the mode are refined when first used."""

    _grid: Grid | None = None
    _decay = math.inf

    def __init__(self, stages: Collocation, grid: Grid, service_rate: float) -> None:
        super().__init__(1, stages.size_probabilities())
        self._grid, self._rate, self._decay = grid, service_rate, stages.decay

    @cached_property
    def _small(self) -> int:
        """The sizes up to this one have only absolute accuracy, of about 1e-15."""
        return int(np.argmax(self._masses > max(1e-3 * self._masses.max(), 1e-6)))

    @cached_property
    def _rough(self) -> Counts:
        return Counts(1, self._masses[:-1])

    @cached_property
    def _sharp(self) -> Counts:
        if self._grid is None:
            warn_accuracy("this stored law has an inexact left tail: build its model again")
            return self._rough
        return Counts(1, sharpen(self._masses[:-1], self._small, self._grid, self._rate))

    def _table(self, reaches_left: Any) -> Counts:
        return self._sharp if self._small and np.any(reaches_left) else self._rough

    def _pmf(self, k: Floats) -> Floats:
        return self._table(k <= self._small).pmf(k)

    def _cdf(self, x: Floats) -> Floats:
        return self._table(x <= self._small).cdf(x)

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        return self._table(below < 1e-8)._quantile(below, above)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        values = self._rough._lst(s)
        doubt = 1e-15 * np.exp(-s.real) * np.minimum(self._small, 1 + 1 / (s.real + 1e-300))
        return self._table(doubt > 1e-9 * abs(values))._lst(s)

    def _logsf(self, x: Floats) -> Floats:
        # Beyond underflow, just one of a stage's customers outlasts all the gaps.
        logs, near = math.log(self.mean()) - self._decay * x, self._is_near(x)
        logs[near] = logarithm(self._sf(x[near]))
        return logs

    def _logpmf(self, k: Floats) -> Floats:
        logs, near = np.full(len(k), math.log(-math.expm1(-self._decay))), self._is_near(k - 1)
        logs[~near] += self._logsf(k[~near] - 1)
        logs[near] = super()._logpmf(k[near])
        return logs

    def _is_near(self, k: Floats) -> np.ndarray:
        return (self._decay > 600) | (k < 640 / self._decay)
