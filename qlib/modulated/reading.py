"""The probabilities of given levels, found by following each down the tree of blocks."""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.modulated.blocks import Block, Joined, Level, count_crossings, fold
from qlib.validation import Floats

_CHUNK_ENTRIES = 500_000

Sides = list[tuple[Block, Floats]]


class Reading(NamedTuple):
    """What is known of some levels, with a row for each."""

    phases: Floats  # the probability of the level, by phase
    inflow: Floats  # the rate at which each flow enters it
    below: Floats  # the probability of all lower levels
    above: Floats  # and of all higher ones


class Reader:
    """Reads the two `sides` of a solution."""

    _zero, _one = 0.0, 1.0
    _add: np.ufunc = np.add

    def __init__(self, sides: Sides, phases: int) -> None:
        self._sides, self._phases = sides, phases

    def _times(self, flows: Floats, matrix: Floats) -> Floats:
        return flows @ matrix

    def _split(self, block: Joined, inflow: Floats) -> tuple[Floats, Floats]:
        return block.split(inflow)

    def read(self, levels: NDArray[Any]) -> Reading:
        """Describe the given levels, a one-dimensional array of whole numbers from 0 up."""
        width = len(self._sides[0][1])
        chunks = np.array_split(levels, 1 + len(levels) * width // _CHUNK_ENTRIES)
        return Reading(*map(np.concatenate, zip(*map(self._descend, chunks), strict=True)))

    def _descend(self, levels: NDArray[Any]) -> Reading:
        """Add up the blocks that are passed on each side, on the way to each level."""
        (lower, into_lower), (upper, into_upper) = self._sides
        count, end, zero = len(levels), lower.size + upper.size, self._zero
        phases, inflow = (np.full((count, n), zero) for n in (self._phases, len(into_lower)))
        below, above = np.where(levels >= end, self._one, zero), np.full(count, zero)
        offsets = np.minimum(levels, 2.0**62).astype(np.int64)
        waiting: dict[Block, list[NDArray[np.intp]]] = {}
        largest_first: list[tuple[int, int, Block]] = []
        order = itertools.count()

        def branch(rows: NDArray[np.intp], parts: tuple[Block, Block], *flows: Floats) -> None:
            high = offsets[rows] >= parts[0].size
            for total, passed, part, flow in zip(
                (below, above), (high, ~high), parts, flows, strict=True
            ):
                mass = self._times(flow, part.time[:, None])[..., 0]
                total[rows] = self._add(total[rows], np.where(passed, mass, zero))
            inflow[rows] = np.where(high[:, None], flows[1], flows[0])
            offsets[rows] -= high * parts[0].size
            for part, chosen in zip(parts, (rows[~high], rows[high]), strict=True):
                if chosen.size:
                    if part not in waiting:
                        heapq.heappush(largest_first, (-part.size, next(order), part))
                    waiting.setdefault(part, []).append(chosen)

        branch(np.flatnonzero(levels < end), (lower, upper), into_lower, into_upper)
        # Largest first, so that a block which recurs takes all its rows in one product.
        while largest_first:
            block = heapq.heappop(largest_first)[2]
            rows = np.concatenate(waiting.pop(block))
            if isinstance(block, Joined):
                branch(rows, (block.lower, block.upper), *self._split(block, inflow[rows]))
            elif isinstance(block, Level):
                phases[rows] = self._times(inflow[rows], block.phase_time)
        return Reading(phases, inflow, below, above)


class LogReader(Reader):
    """Reads logarithms. Only the chances of getting through a block can underflow.

    So those are found again, upwards and downwards, each as a matrix and the logarithm of a factor.
    """

    _zero, _one, _add = -np.inf, 0.0, np.logaddexp

    def __init__(self, sides: Sides, phases: int) -> None:
        with np.errstate(divide="ignore"):
            super().__init__([(block, np.log(inflow)) for block, inflow in sides], phases)
        self._crossings: dict[Block, tuple[Floats, float, float]] = {}
        self._ways = up, down = slice(sides[0][0].ups), slice(sides[0][0].ups, None)
        for block, _ in sides:
            fold(block, lambda x: [(x.exits[up, up], 0.0), (x.exits[down, down], 0.0)], self._merge)

    def _merge(self, block: Joined, lower: Any, upper: Any) -> list[tuple[Floats, float]]:
        crossings = count_crossings(block.lower, block.upper, lower[0][0], upper[1][0])
        self._crossings[block] = crossings, lower[0][1], upper[1][1]
        through = []
        for k, (way, last) in enumerate(zip(self._ways, (upper, lower), strict=True)):
            matrix = crossings[way, way] @ last[k][0]
            size = matrix.max(initial=0) or 1.0
            through.append((matrix / size, lower[k][1] + upper[k][1] + np.log(size)))
        return through

    def _times(self, flows: Floats, matrix: Floats) -> Floats:
        tops = flows.max(axis=-1, keepdims=True, initial=-1e308)
        with np.errstate(divide="ignore"):
            return np.log(np.exp(flows - tops) @ matrix) + tops

    def _split(self, block: Joined, inflow: Floats) -> tuple[Floats, Floats]:
        crossings, up_factor, down_factor = self._crossings[block]
        upward = np.arange(len(crossings)) < block.ups
        crossing = self._times(inflow + np.where(upward, up_factor, down_factor), crossings)
        return np.where(upward, inflow, crossing), np.where(upward, crossing, inflow)
