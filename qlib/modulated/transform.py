"""The transform of the sojourn time when nobody is killed from the tail.

Only the place then matters. Let g_p hold the transforms of the remaining time just after each
downward flow has brought the customer to place p, with a last entry 1 for having left. It obeys
g_p = H_p g_{p-1}, so products of the H_p can be doubled along with the blocks of levels.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.modulated.blocks import Joined, fold
from qlib.modulated.doubling import Solution
from qlib.validation import Complexes

_CHUNK_ENTRIES = 4_000_000


class _Passage(NamedTuple):
    """A block's effect, for each s along the first axis, on the vector g just beneath it."""

    transfer: Complexes  # gives g at its top
    defect: Complexes  # 1 minus the row sums of `transfer`, found without subtraction
    joining: Complexes  # the summed transforms of the customers who join it during one stay


class SojournTransform:
    """The function E[exp(-sT)], at a cost that grows as the logarithm of the capacity."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def __call__(self, s: NDArray[Any]) -> Complexes:
        rules, flat = self.solution.rules, np.ravel(s).astype(complex)
        blocks = 2 * int(min(max(rules.servers), rules.capacity or np.inf)) + 40
        entries = blocks * (len(rules.upward) + len(rules.downward)) ** 2
        chunks = np.array_split(
            flat, min(len(flat), 1 + len(flat) * entries // _CHUNK_ENTRIES) or 1
        )
        return np.concatenate([self._evaluate(chunk) for chunk in chunks]).reshape(np.shape(s))

    def _evaluate(self, s: Complexes) -> Complexes:
        (lower, falling), (upper, rising) = self.solution.sides
        below, above = (
            fold(block, lambda level: self._place(level.number, s), _merge)
            for block in (lower, upper)
        )
        total = falling @ below.joining + rising @ (above.joining @ below.transfer)
        return total.sum(axis=1) / self.solution.throughput

    def _place(self, place: int, s: Complexes) -> _Passage:
        rules = self.solution.rules
        ups, downs = len(rules.upward), len(rules.downward)
        transfer = np.zeros((len(s), downs + 1, downs + 1), dtype=complex)
        transfer[:, -1, -1] = 1
        defect = np.zeros((len(s), downs + 1, 1), dtype=complex)
        joining = np.zeros((len(s), ups + downs, downs + 1), dtype=complex)
        if place == 0:
            transfer[:, :, -1] = 1
            return _Passage(transfer, defect, joining)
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
        joining[:, :ups] = settled[:, [flow.phase for flow in rules.upward], :-1]
        return _Passage(transfer, defect, joining)


def _merge(block: Joined, lower: _Passage, upper: _Passage) -> _Passage:
    transfer = upper.transfer @ lower.transfer
    defect = upper.defect + upper.transfer @ lower.defect
    # Otherwise the rounding error of a row sum near 1 would double with each squaring.
    near_one = np.abs(defect) < 0.5
    sums = transfer.sum(axis=2, keepdims=True)
    transfer *= np.divide(1 - defect, sums, out=np.ones_like(sums), where=near_one)
    return _Passage(transfer, defect, block.gather(lower.joining, upper.joining @ lower.transfer))
