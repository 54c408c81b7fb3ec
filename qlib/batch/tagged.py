"""The finite chain that follows one task through a discard queue.

Two things decide the task's fate, and they move independently. The tasks *ahead* of it fix when
it leaves. The tasks *behind* it fix whether its batch is full. So the chain is a Kronecker sum.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.batch.node import Node
from qlib.errors import ModelError
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.numerics.chains.markov import off_diagonal
from qlib.validation import Floats

MAX_TRANSITIONS = 20_000_000
_NONE = np.zeros(0)


class Supply(NamedTuple):
    """What joins the queue behind the task; every array lists rates by batch size.

    Batches come in Poisson streams (`direct`), and from an upstream discard queue whose full
    batches are either `fed` to us or `lost` elsewhere. That queue's length is followed exactly
    below `top`, and the top level stands for `top` plus a geometric count of ratio `rho`.
    """

    direct: Floats = _NONE
    arrivals: Floats = _NONE
    special_arrivals: Floats = _NONE
    fed: Floats = _NONE
    lost: Floats = _NONE
    top: int = 0
    rho: float = 0.0

    def moves(self) -> list[tuple[Any, ...]]:
        """List (levels before, levels after, tasks supplied, rate)."""
        levels, below = np.arange(self.top + 1), np.arange(self.top)
        moves: list[tuple[Any, ...]] = [(levels, levels, *batch) for batch in _batches(self.direct)]
        for rates, where in (self.arrivals, below), (self.special_arrivals, below[:1]):
            moves += [(where, np.minimum(where + k, self.top), 0, r) for k, r in _batches(rates)]
        for rates, feeds in (self.fed, True), (self.lost, False):
            for k, rate in _batches(rates):
                # From the top, only the first k values of the geometric count lead lower.
                before = np.append(below, np.full(k + 1, self.top))
                lengths = np.arange(self.top + k + 1)
                chances = self.rho ** (lengths - before)
                chances[self.top : -1] *= 1 - self.rho
                after = np.maximum(lengths - k, 0)
                moves.append((before, after, k * feeds * (lengths >= k), rate * chances))
        return moves


def _batches(rates: Floats) -> list[tuple[int, float]]:
    return [(k, rate) for k, rate in enumerate(rates.tolist(), 1) if rate]


def check_size(transitions: float) -> None:
    """Refuse a chain that would not fit in memory."""
    if transitions > MAX_TRANSITIONS:
        raise ModelError(
            f"the batches in arrivals and departures are too large for a sojourn time: its chain "
            f"would have {transitions:.1e} transitions, and the limit is {MAX_TRANSITIONS:.0e}"
        )


class TaggedTask:
    """A task at `node` with at most `most_ahead` tasks ahead of it, plus a geometric number.

    Without a `supply`, any way of leaving counts as success; with one, only a full batch does.
    Nothing is built until it is used, so `transitions` can be checked first.
    """

    def __init__(self, node: Node, most_ahead: int, supply: Supply | None = None) -> None:
        self.node, self.counts = node, most_ahead + 1
        self.supply = supply or Supply()
        self.enough = len(node.departures) - 1 if supply else 0
        self.levels = self.supply.top + 1
        self.width = self.enough * self.levels + 1  # once enough are behind, one state will do
        self.size = 2 * self.counts * self.width
        streams = sum(np.count_nonzero(rates) for rates in (node.departures, *self.supply[:5]))
        self.transitions = 2 * self.counts * self.width * int(streams)

    def state(self, ahead: Any, exact: Any, behind: Any, level: Any) -> NDArray[np.intp]:
        """Number a state. Unless `exact`, a geometric count is added to `ahead`."""
        supplied = np.where(behind < self.enough, behind * self.levels + level, self.width - 1)
        return (ahead + exact * self.counts) * self.width + supplied

    @cached_property
    def _ahead(self) -> tuple[sparse.csr_array, Floats]:
        """The rates between phases, and of leaving with a need for 0, 1, ... tasks behind."""
        departures, rho = self.node.departures, self.node.rho
        counts, largest = self.counts, len(departures)
        exact, geometric = np.zeros((2, counts, largest))
        stay = np.zeros(counts)
        for c in range(min(counts, largest)):
            exact[c, : largest - c] = departures[c:]
            stay[c] = departures[c:] @ rho ** np.arange(1, largest - c + 1)
        # Each task of the geometric count fills one more place in the batch.
        carried = np.zeros(counts)
        for need in reversed(range(largest)):
            carried = exact[:, need] + rho * carried
            geometric[:, need] = self.node.gap * carried
        steps = sparse.csr_array((counts, counts))
        for k, rate in _batches(departures[: counts - 1]):
            steps += rate * sparse.eye_array(counts, k=-k)
        restart = sparse.csr_array((stay, (np.arange(counts), np.zeros(counts, int))), steps.shape)
        rates = sparse.block_diag([steps + restart, steps])
        return off_diagonal(rates), np.vstack([geometric, exact])

    @cached_property
    def _behind(self) -> sparse.csr_array:
        rates = sparse.csr_array((self.width, self.width))
        behind = np.arange(self.enough)[:, None]
        for before, after, supplied, rate in self.supply.moves() if self.enough else ():
            sources = self.state(0, False, behind, before)
            targets = self.state(0, False, behind + supplied, after)
            values = np.broadcast_to(rate, sources.shape).ravel()
            rates += sparse.csr_array((values, (sources.ravel(), targets.ravel())), rates.shape)
        return off_diagonal(rates)

    def rates(self) -> sparse.csr_array:
        """Return the rates between all the states."""
        return sparse.kronsum(self._behind, self._ahead[0], format="csr")

    @cached_property
    def _phases(self) -> list[AbsorbingChain]:
        """Every departure changes the phase, except in phase 0. So two small chains serve all."""
        outflows = self._ahead[1][0].sum(), self.node.departures.sum()
        return [AbsorbingChain(self._behind, np.full(self.width, rate)) for rate in outflows]

    def solve(self, right: NDArray[Any], s: complex = 0.0, *, left: bool = False) -> NDArray[Any]:
        """Solve as `AbsorbingChain.solve` does, a phase at a time; phases only ever fall."""
        ahead = sparse.csr_array(self._ahead[0].T) if left else self._ahead[0]
        values = right.reshape(-1, self.width).astype(np.result_type(right, s))
        for phase in range(len(values))[:: -1 if left else 1]:
            row = slice(*ahead.indptr[phase : phase + 2])
            known = values[phase] + ahead.data[row] @ values[ahead.indices[row]]
            values[phase] = self._phases[phase > 0].solve(known, s, left=left)
        return values.ravel()

    @cached_property
    def successes(self) -> Floats:
        """The rate of leaving with success, from each state."""
        met = np.cumsum(self._ahead[1], axis=1)
        return met[:, np.append(np.repeat(np.arange(self.enough), self.levels), -1)].ravel()

    @cached_property
    def chances(self) -> Floats:
        """The probability of success, from each state."""
        return self.solve(self.successes)

    def law(self, weights: Floats) -> MatrixExponential:
        """Return the law of the time to leave, given success, from a weighted first state."""
        return MatrixExponential.from_weights(weights, self.rates(), self.successes, self.chances)
