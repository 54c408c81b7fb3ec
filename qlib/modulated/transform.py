"""The transform of the sojourn time when nobody is killed from the tail.

Only the place then matters. Let g_p hold the transforms of the remaining time just after each
downward flow has brought the customer to place p, with a last entry 1 for having left. It obeys
g_p = H_p g_{p-1}, so products of the H_p can be doubled along with the blocks of levels.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.modulated.blocks import Joined, fold
from qlib.modulated.doubling import Rules, Solution
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Complexes, Floats

_CHUNK_ENTRIES = 4_000_000


class _Scaled(NamedTuple):
    """A stack of matrices, each row of which is to be multiplied by exp(`logs`)."""

    rows: Complexes
    logs: Floats


class Passage(NamedTuple):
    """A block's effect, for each s along the first axis, on the vector g just beneath it."""

    transfer: _Scaled  # gives g at its top; the rows share one scale
    defect: Complexes  # 1 minus the row sums of `transfer`, found without subtraction
    joining: _Scaled  # the summed transforms of the customers who join it during one stay

    @staticmethod
    def of_place(transfer: Complexes, defect: Complexes, joining: Complexes) -> "Passage":
        """Return the passage of a single place."""
        return Passage(_Scaled(transfer, np.zeros((len(transfer), 1, 1))), defect, scaled(joining))


class SojournTransform:
    """The function E[exp(-sT)], at a cost that grows as the logarithm of the capacity."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def __call__(self, s: NDArray[Any]) -> Complexes:
        return np.exp(self.log(s))

    def log(self, s: NDArray[Any]) -> Complexes:
        """Return a logarithm of the transform, which can overflow for Re s < 0."""
        flat = np.ravel(s).astype(complex)
        count = min(len(flat), 1 + len(flat) * self._entries() // _CHUNK_ENTRIES)
        chunks = np.array_split(flat, count or 1)
        with np.errstate(divide="ignore"):
            return np.concatenate([self._log(chunk) for chunk in chunks]).reshape(np.shape(s))

    def bound(self) -> float:
        """Return the decay rate of the time at the front. No singularity lies nearer to 0."""
        return self._decay_at_front(self.solution.rules)

    @staticmethod
    def _decay_at_front(rules: Rules) -> float:
        leaving = np.zeros(len(rules.switching))
        for flow in rules.downward:
            leaving[flow.phase] += flow.rate
        return float(1 / np.abs(np.linalg.eigvals(expected_visits(rules.switching, leaving))).max())

    def _entries(self) -> int:
        """Count the numbers that are held for each s."""
        rules = self.solution.rules
        blocks = 2 * int(min(max(rules.servers), rules.capacity or np.inf)) + 40
        return blocks * (len(rules.upward) + len(rules.downward)) ** 2

    def _sides(self, s: Complexes) -> list[Passage]:
        return [
            fold(block, lambda level: self._place(level.number, s), merge)
            for block, _ in self.solution.sides
        ]

    def _log(self, s: Complexes) -> Complexes:
        (_, falling), (_, rising) = self.solution.sides
        below, above = self._sides(s)
        weights = np.append(falling, rising)[None] / self.solution.throughput
        total = _mix(weights, below, above)
        return np.log(total.rows.sum(axis=(1, 2))) + total.logs[:, 0, 0]

    def _place(self, place: int, s: Complexes) -> Passage:
        rules = self.solution.rules
        transfer, defect, settled = at_place(rules, place, s)
        joining = settled[:, [flow.phase for flow in rules.upward + rules.downward]]
        joining[:, len(rules.upward) :] = 0
        return Passage.of_place(transfer, defect, joining)


def at_place(rules: Rules, place: int, s: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """Return H_p, its defect, and rows like its own for a customer at rest in each phase."""
    downs = len(rules.downward)
    transfer = np.zeros((len(s), downs + 1, downs + 1), dtype=complex)
    transfer[:, -1, -1] = 1
    defect = np.zeros((len(s), downs + 1, 1), dtype=complex)
    if place == 0:
        transfer[:, :, -1] = 1
        return transfer, defect, np.zeros((len(s), len(rules.switching), downs + 1), dtype=complex)
    # The columns are the downward flows, leaving the queue, and the passing of time.
    moves = np.zeros((len(rules.switching), downs + 2))
    moves[:, -1] = 1
    for d, flow in enumerate(rules.downward):
        servers = flow.floor + 1
        moves[flow.phase, d] = flow.rate * (servers if place > servers else place - 1)
        moves[flow.phase, -2] += flow.rate * (place <= servers)
    outflow = np.diag(rules.switching.sum(axis=1) + moves[:, :-1].sum(axis=1))
    system = outflow - rules.switching + s[:, None, None] * np.eye(len(moves))
    settled = np.linalg.solve(system, moves)
    settled[:, :, -1] *= s[:, None]
    # Each row sums to 1. Saying so restores the digits that fast switching rounds away.
    settled /= settled.sum(axis=2, keepdims=True)
    for d, flow in enumerate(rules.downward):
        passing = flow.batch * (place > flow.floor)
        transfer[:, d] = (1 - passing) * settled[:, flow.phase, :-1]
        defect[:, d] = (1 - passing) * settled[:, flow.phase, -1:]
        transfer[:, d, d if place > flow.floor + 1 else -1] += passing
    return transfer, defect, settled[:, :, :-1]


def scaled(rows: Complexes, logs: Any = 0.0) -> _Scaled:
    """Move the size of each row into its logarithm."""
    sizes = np.abs(rows).max(axis=2, keepdims=True)
    kept = sizes > 1e-300
    return _Scaled(rows / np.where(kept, sizes, 1), np.where(kept, logs + np.log(sizes), -1e300))


def _mix(weights: Floats, lower: Passage, upper: Passage) -> _Scaled:
    """Total the customers who join two blocks, given rows of entries to the lower, then upper."""
    joining, transfer = upper.joining, lower.transfer
    onward = scaled(joining.rows @ transfer.rows, joining.logs + transfer.logs)
    pairs = zip(lower.joining, onward, strict=True)
    parts = _Scaled(*(np.concatenate(pair, axis=1) for pair in pairs))
    logs = np.log(weights) + parts.logs.transpose(0, 2, 1)
    tops = np.maximum(logs.max(axis=2, keepdims=True), -1e300)
    # The weights are real, so the real and imaginary parts go through as columns of their own.
    return _Scaled((np.exp(logs - tops) @ parts.rows.view(float)).view(complex), tops)


def merge(block: Joined, lower: Passage, upper: Passage) -> Passage:
    """Return the passage of two joined blocks."""
    transfer = upper.transfer.rows @ lower.transfer.rows
    sizes = np.abs(transfer).max(axis=(1, 2), keepdims=True)
    sizes[sizes < 1e20] = 1
    logs = upper.transfer.logs + lower.transfer.logs + np.log(sizes)
    defect = np.where(logs > 0, 1, upper.defect + upper.transfer.rows @ lower.defect)
    # Otherwise the rounding error of a row sum near 1 would double with each squaring.
    near_one = np.abs(defect) < 0.5
    sums = transfer.sum(axis=2, keepdims=True)
    transfer *= np.divide(1 - defect, sums, out=np.ones_like(sums) / sizes, where=near_one)
    weights = np.hstack(block.split(np.eye(len(block.time))))
    return Passage(_Scaled(transfer, logs), defect, _mix(weights, lower, upper))
