"""The weights v R^n of the repeating levels of an automaton, at any height n."""

import math
from functools import cached_property

import numpy as np

from qlib.numerics.chains.markov import reachable
from qlib.validation import Floats

RELIABLE = 1e-120  # a smaller share of a level may have been raised to the floor
_FLOOR = 1e-150  # its square is still positive, so a rare phase is never mistaken for none
_CONSECUTIVE = 2**12
_HIGHEST = 2**40
_STEPS_PER_DOUBLING = 32


class Levels:
    """The sequence that starts at ``exp(logs)`` and is multiplied by `ratio` at each level."""

    def __init__(self, logs: Floats, ratio: Floats) -> None:
        used = np.isfinite(logs)
        self._log_scale = logs.max() if used.any() else -math.inf
        self._start = np.zeros(len(logs))
        self._start[used] = np.maximum(np.exp(logs[used] - self._log_scale), _FLOOR)
        if used.any() and not used.all():
            used = reachable(ratio > 0, used)
        # A phase that is never entered must not set the scale of the powers.
        self.ratio = ratio * used[:, None]
        self._powers = [_rescaled(self.ratio)]

    def at(self, height: int) -> tuple[Floats, float]:
        """Return the weights of a level, scaled to a maximum of 1, and the scale's logarithm."""
        weights, log_scale = self._start, self._log_scale
        for bit in range(height.bit_length()):
            if height >> bit & 1:
                power, log_power = self._power(bit)
                weights, log_step = _rescaled(weights @ power)
                log_scale += log_power + log_step
        return weights, log_scale

    def log_total(self, values: Floats) -> float:
        """Return the logarithm of the sum, over all levels, of the weights times `values`."""
        total = self._start @ np.linalg.solve(np.eye(len(values)) - self.ratio, values)
        return self._log_scale + math.log(total) if total > 0 else -math.inf

    def gap(self) -> float:
        """Return the distance of the decay rate from 1."""
        return float(1 - abs(np.linalg.eigvals(self.ratio)).max())

    @cached_property
    def survey(self) -> tuple[list[int], Floats]:
        """Heights in order, and their scaled weights, until the mix of phases has settled.

        A supremum over levels is often reached only in the limit. Every level is taken up to
        4096. A mix that is still changing then changes slowly, or cycles, and is sampled at
        heights 2 to 3 per cent apart.
        """
        rows, bit = self._start[None], 0
        while len(rows) < _CONSECUTIVE:
            rows = np.vstack([rows, self._advance(rows, bit)])
            bit += 1
            if bit > 2 and _alike(rows[len(rows) // 2 - 1 :], rows[-1]):
                return list(range(len(rows))), rows
        heights, pieces = list(range(len(rows))), [rows]
        while heights[-1] < _HIGHEST and not _alike(pieces[-1][0], pieces[-1][-1]):
            stride = bit - _STEPS_PER_DOUBLING.bit_length() + 1
            piece = [pieces[-1][-1:]]
            for _ in range(_STEPS_PER_DOUBLING):
                piece.append(self._advance(piece[-1], stride))
                heights.append(heights[-1] + 2**stride)
            pieces.append(np.vstack(piece[1:]))
            bit += 1
        return heights, np.vstack(pieces)

    def _advance(self, rows: Floats, bit: int) -> Floats:
        """Move each row up by 2**bit levels."""
        moved = rows @ self._power(bit)[0]
        tops = moved.max(axis=1, keepdims=True)
        return np.where(moved > 0, np.maximum(moved / np.where(tops > 0, tops, 1), _FLOOR), 0)

    def _power(self, bit: int) -> tuple[Floats, float]:
        while len(self._powers) <= bit:
            power, log_scale = self._powers[-1]
            square, log_step = _rescaled(power @ power)
            self._powers.append((square, 2 * log_scale + log_step))
        return self._powers[bit]


def _rescaled(weights: Floats) -> tuple[Floats, float]:
    if not (top := weights.max()):
        return weights, -math.inf
    return np.where(weights > 0, np.maximum(weights / top, _FLOOR), 0), math.log(top)


def _alike(rows: Floats, last: Floats) -> bool:
    return bool((abs(rows - last) <= 1e-14 * last + RELIABLE).all())
