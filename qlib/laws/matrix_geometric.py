"""The number of steps until a finite Markov chain exits: the matrix-geometric law of this book."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.laws.discrete import DiscreteLaw
from qlib.numerics.chains.powers import RADIX, UNDERFLOW, LogPowers, Powers
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

_PMF, _SF, _CDF = range(3)
_ENTRIES_AT_ONCE = 2**21
_TABLE = 2**12


class MatrixGeometric(DiscreteLaw):
    r"""The law with :math:`P(X = k) = \alpha T^{k-1} t` for :math:`k \ge 1`, and an atom at 0.

    Models build these, and the arguments are not checked. Nothing is truncated and nothing is
    subtracted: the mass function and both tails keep a relative error near 1e-12 until they
    underflow, where their logarithms go on. The cost of a point grows with its logarithm.

    Parameters
    ----------
    initial : ndarray
        The probabilities :math:`\alpha` of the first phase.
    moves : ndarray
        The probabilities :math:`T` of moving between phases in one step.
    exits : ndarray
        The probabilities :math:`t` of finishing from each phase. They are given, because a
        small one cannot be recovered from the row sums of :math:`T`.
    atom : float
        :math:`P(X = 0)`. It is scaled together with `initial`, so that they sum to 1.

    Examples
    --------
    >>> law = MatrixGeometric(np.array([1.0]), np.array([[0.75]]), np.array([0.25]))
    >>> law.mean(), float(law.sf(2))
    (4.0, 0.5625)
    """

    def __init__(self, initial: Floats, moves: Floats, exits: Floats, atom: float = 0.0) -> None:
        total = initial.sum() + atom
        self.initial, self.atom = initial / total, atom / total
        self.moves, self.exits = moves, exits

    def __setstate__(self, state: dict[str, object]) -> None:
        # The powers are rebuilt on demand.
        super().__setstate__({key: item for key, item in state.items() if key != "_powers"})

    @cached_property
    def _visits(self) -> Floats:
        return expected_visits(self.moves, self.exits)

    @cached_property
    def _powers(self) -> Powers:
        matrix = np.pad(self.moves, (0, 1))
        matrix[:, -1] = np.append(self.exits, 1)
        return Powers(matrix)

    @cached_property
    def _log_powers(self) -> LogPowers:
        with np.errstate(divide="ignore"):
            return LogPowers(np.log(self._powers.matrix))

    @cached_property
    def _readouts(self) -> Floats:
        """From each phase, the chances of finishing next, later and already, after a few steps."""
        size = len(self.exits)
        running = np.arange(size + 1) < size
        columns = [np.column_stack([np.append(self.exits, 0), running, ~running])]
        for _ in range(RADIX - 1):
            columns.append(self._powers.matrix @ columns[-1])
        return np.stack(columns).transpose(2, 1, 0).copy()

    @cached_property
    def _support(self) -> tuple[float, float]:
        if not self.initial.any():
            return 0.0, 0.0
        graph = sparse.csr_array(self.moves > 0)
        starts = np.flatnonzero(self.initial)
        steps = sparse.csgraph.dijkstra(graph, indices=starts, min_only=True, unweighted=True)
        low = 0.0 if self.atom else 1 + float(steps[self.exits > 0].min())
        reached = np.isfinite(steps)
        if not self.moves.diagonal()[reached].any():
            running = self.initial > 0
            # A path longer than the number of phases must hold a cycle.
            for high in range(1, reached.sum() + 1):
                if not (running := running @ graph).any():
                    return low, float(high)
        return low, math.inf

    @cached_property
    def _tail_table(self) -> Floats:
        return self.sf(np.arange(_TABLE))

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible value."""
        return self._support

    def time_in_phases(self) -> Floats:
        r"""Return the mean number of steps spent in each phase, :math:`\alpha (I - T)^{-1}`."""
        return self.initial @ self._visits

    def after(self, steps: Floats, readout: Floats, columns: NDArray[Any] | None = None) -> Floats:
        r"""Return :math:`\alpha T^k` times the matrix `readout`, one row for each k in `steps`.

        With `columns`, return only that one entry of each row.
        """
        return self._gather(steps, 0, np.pad(readout, [(0, 1), (0, 0)]), columns)

    def _gather(
        self, counts: Floats, rung: int, readout: Floats, columns: NDArray[Any] | None
    ) -> Floats:
        """Read out the chain's law after each count, a bounded number of counts at a time."""
        start = np.append(self.initial, self.atom)
        distinct, which = np.unique(counts, return_inverse=True)
        values = np.empty((len(counts), readout.shape[1]) if columns is None else len(counts))
        batch = max(1, _ENTRIES_AT_ONCE // max(readout.shape))
        for first in range(0, len(distinct), batch):
            table = self._powers.advance(start, distinct[first : first + batch], rung) @ readout
            here = (which >= first) & (which < first + batch)
            rows = which[here] - first
            values[here] = table[rows] if columns is None else table[rows, columns[here]]
        return values

    def _evaluate(self, k: Floats, kind: int) -> Floats:
        return self._gather(k // RADIX, 1, self._readouts[kind], (k % RADIX).astype(int))

    def _pmf(self, k: Floats) -> Floats:
        return np.where(k == 0, self.atom, self._evaluate(np.maximum(k - 1, 0), _PMF))

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x, _SF)

    def _cdf(self, x: Floats) -> Floats:
        # Near 1 the tail is the more accurate, and it makes the cdf reach 1 exactly.
        tail = self._sf(x)
        values = 1 - tail
        if (small := tail > 0.5).any():
            values[small] = self._evaluate(x[small], _CDF)
        return values

    def _logpmf(self, k: Floats) -> Floats:
        return self._logarithms(self._pmf(k), k - 1, _PMF)

    def _logsf(self, x: Floats) -> Floats:
        return self._logarithms(self._sf(x), x, _SF)

    def _logcdf(self, x: Floats) -> Floats:
        return self._logarithms(self._cdf(x), x, _CDF)

    def _logarithms(self, values: Floats, steps: Floats, kind: int) -> Floats:
        """Take logarithms, and find those of the values that underflow from logarithms alone."""
        with np.errstate(divide="ignore"):
            logs, start = np.log(values), np.log(np.append(self.initial, self.atom))
            readout = np.log(self._readouts[kind][:, :1])
        small = np.flatnonzero((values < UNDERFLOW) & (steps >= 0))
        for part in np.array_split(small, 1 + len(small) * len(start) // _ENTRIES_AT_ONCE):
            if part.size:
                rows = self._log_powers.advance(start, steps[part])
                logs[part] = self._log_powers.product(rows, readout)[:, 0]
        return logs

    def _moment(self, n: int) -> float:
        # X is 1 plus what remains. Units of the largest mean keep high moments from overflowing.
        means = self._visits.sum(axis=1)
        unit = np.float64(2.0 ** math.ceil(math.log2(means.max())))
        moment, remaining = means / unit, [np.ones(len(means))]
        for order in range(2, n + 1):
            remaining.append(self.moves @ moment)
            weights = [math.comb(order, k) * unit ** (k - order) for k in range(order)]
            moment = self._visits @ (np.array(weights) @ remaining)
        with np.errstate(over="ignore"):
            return float(np.ldexp(self.initial @ moment, n * round(math.log2(unit))))

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        between = self.moves - np.diag(self.moves.diagonal())
        leaving = between.sum(axis=1) + self.exits
        values = []
        for z, complement in zip(np.exp(-s), -np.expm1(-s), strict=True):
            matrix = np.diag(complement + z * leaving) - z * between
            values.append(self.atom + z * self.initial @ np.linalg.solve(matrix, self.exits))
        return np.array(values)

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        levels = 1 - rng.random(count)
        values = np.searchsorted(-self._tail_table, -levels, side="right").astype(float)
        beyond = np.flatnonzero(values == len(self._tail_table))
        start = np.append(self.initial, self.atom)
        batch = max(1, _ENTRIES_AT_ONCE // len(start))
        for first in range(0, len(beyond), batch):
            far = beyond[first : first + batch]
            values[far] = self._powers.steps_until(start, levels[far])
        return values.astype(np.int64) if values.max() < 2.0**63 else values
