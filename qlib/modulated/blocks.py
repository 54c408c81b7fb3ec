"""Blocks of consecutive levels, and the joining of two blocks into one.

A batch is moved one customer at a time. In transit it is a state of no duration, named by its
flow, which enters a level and either passes on or settles. Seen from outside, any run of levels
then does one thing: a batch enters from below or above, and later one leaves at the top or bottom.

Every vector and matrix here lists the upward flows first, then the downward ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

Value = TypeVar("Value")

_UNDERFLOW = 1e-305  # subnormal numbers are very slow


@dataclass(frozen=True, eq=False)
class Block:
    """A run of `size` levels, with `ups` upward flows.

    ``exits[a, b]`` is the chance that a stay which flow a begins is ended by flow b, and
    ``time[a]`` is its mean length.
    """

    size: int
    ups: int
    exits: Floats
    time: Floats


@dataclass(frozen=True, eq=False)
class Level(Block):
    """One level. ``phase_time[a, m]`` is the part of ``time[a]`` spent in phase m."""

    number: int
    phase_time: Floats


@dataclass(frozen=True, eq=False)
class Joined(Block):
    """Two blocks. ``crossings[a, b]`` counts the passages of flow b between them in one stay."""

    lower: Block
    upper: Block
    crossings: Floats

    def split(self, inflow: Floats) -> tuple[Floats, Floats]:
        """Turn rows of flows into this block into the flows into its lower and upper parts."""
        upward, crossing = np.arange(len(self.time)) < self.ups, inflow @ self.crossings
        return np.where(upward, inflow, crossing), np.where(upward, crossing, inflow)

    def gather(self, lower: NDArray[Any], upper: NDArray[Any]) -> NDArray[Any]:
        """Total the rewards of a stay, given those of each part with a row for each entry."""
        return _gather(self.crossings, self.ups, lower, upper)


def _gather(crossings: Floats, ups: int, lower: NDArray[Any], upper: NDArray[Any]) -> NDArray[Any]:
    upward = np.arange(len(crossings))[:, None] < ups
    return np.where(upward, lower, upper) + crossings @ np.where(upward, upper, lower)


def stochastic(exits: Floats) -> Floats:
    """Rescale rows to sum to 1, so that their rounding error does not double with each join."""
    return np.where(exits < _UNDERFLOW, 0, exits / exits.sum(axis=1, keepdims=True))


def count_crossings(lower: Block, upper: Block, up_lower: Floats, down_upper: Floats) -> Floats:
    """Count the crossings between two blocks, given the chances of getting through to the joint.

    One inverse sums over any number of bounces between them.
    """
    up, down = slice(lower.ups), slice(lower.ups, None)
    a, b = lower.exits, upper.exits
    escape = b[up, up].sum(axis=1) + b[up, down] @ a[down, down].sum(axis=1)
    bounces = expected_visits(b[up, down] @ a[down, up], escape)
    rising = np.vstack([up_lower, down_upper @ a[down, up]]) @ bounces
    falling = rising @ b[up, down]
    falling[down] += down_upper
    return np.hstack([rising, falling])


def join(lower: Block, upper: Block) -> Joined:
    """Stack two blocks."""
    up, down = slice(lower.ups), slice(lower.ups, None)
    a, b = lower.exits, upper.exits
    crossings = count_crossings(lower, upper, a[up, up], b[down, down])
    exits = np.hstack([crossings[:, up] @ b[up, up], crossings[:, down] @ a[down, down]])
    exits[down, up] += b[down, up]
    exits[up, down] += a[up, down]
    crossings[crossings < _UNDERFLOW] = 0
    time = _gather(crossings, lower.ups, lower.time[:, None], upper.time[:, None])[:, 0]
    size = lower.size + upper.size
    return Joined(size, lower.ups, stochastic(exits), time, lower, upper, crossings)


def join_all(blocks: Sequence[Block]) -> Block:
    """Stack blocks, lowest first, as a balanced tree."""
    half = len(blocks) // 2
    return join(join_all(blocks[:half]), join_all(blocks[half:])) if half else blocks[0]


def count_entries(block: Block, marks: Floats) -> Floats:
    """Count, over one stay, the entries to a level of the flows that each column marks."""
    return fold(block, lambda _: marks, Joined.gather)


def fold(
    block: Block, leaf: Callable[[Level], Value], merge: Callable[[Joined, Value, Value], Value]
) -> Value:
    """Compute a value for a block from those of its parts, visiting a repeated part once."""
    known: dict[Block, Value] = {}

    def value(part: Any) -> Value:
        if part not in known:
            joined = isinstance(part, Joined)
            known[part] = (
                merge(part, value(part.lower), value(part.upper)) if joined else leaf(part)
            )
        return known[part]

    result = value(block)
    known.clear()  # `value` refers to itself, so these would wait for the garbage collector
    return result
