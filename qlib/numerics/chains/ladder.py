"""Linear systems on a ladder of levels, which exchange flows only with their neighbours.

A level is known by its scattering matrix, which takes a row vector of inflows to the outflows.
The rows are the flows from below, from above and from the level's own sources. The columns are
the flows upward, downward and to its own sinks. The work is linear in the number of levels, and
every array has a leading axis, so that many systems are solved at once.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from qlib.validation import Floats

Batch = NDArray[Any]


def converges(systems: Batch) -> Batch:
    """Tell for which of the matrices I - P, with P non-negative, the powers of P have a sum."""
    result = np.array(np.isfinite(systems).all(axis=(1, 2)))
    result[result] = np.linalg.slogdet(systems[result]).sign > 0
    result[result] = (np.linalg.solve(systems[result], np.ones(systems.shape[1])) > 0).all(axis=1)
    return result


def inverse(systems: Batch, row_sums: Batch, tight: Batch) -> Batch:
    """Invert matrices I - P. For the `tight` ones, P is nearly substochastic, though complex.

    Their diagonals are taken from `row_sums`, as in the elimination of Grassmann, Taksar and
    Heyman. Rounding would otherwise act as a loss of flow, which heavy load multiplies.
    """
    if not tight.any():
        return np.linalg.inv(systems)
    result = np.empty_like(systems)
    result[tight] = _by_row_sums(systems[tight], row_sums[tight])
    result[~tight] = np.linalg.inv(systems[~tight])
    return result


def _by_row_sums(systems: Batch, sums: Batch) -> Batch:
    if (size := systems.shape[1]) == 1:
        return 1 / sums
    head, tail = slice(size // 2), slice(size // 2, size)
    out, into = -systems[:, head, tail], -systems[:, tail, head]
    within = _by_row_sums(systems[:, head, head], sums[:, head] + out.sum(axis=2, keepdims=True))
    onward, back = within @ out, into @ within
    last = _by_row_sums(
        systems[:, tail, tail] - into @ onward, sums[:, tail] + back @ sums[:, head]
    )
    lower = np.concatenate([last @ back, last], axis=2)
    upper = onward @ lower
    upper[:, :, head] += within
    return np.concatenate([upper, lower], axis=1)


class Rung(NamedTuple):
    """One level of a ladder."""

    matrix: Batch
    lost: Batch  # the share of each flow from a neighbour that goes on to neither, as a column


class Ladder:
    """A bottom level, `count` copies of a middle one, and a top level: the three `rungs`.

    A rising flow has `rising` entries, and a falling one has `falling`. Each level is measured in
    a unit that is `scale` times smaller than the one below. For `tight`, see `inverse`.
    """

    def __init__(
        self, rungs: list[Rung], count: int, rising: int, falling: int, scale: float, tight: Batch
    ) -> None:
        self.tight = tight
        self.rungs = [rungs[0], *[rungs[1]] * count, rungs[2]]
        self.levels = [rung.matrix for rung in self.rungs]
        self.count, self.rising, self.falling, self.scale = count, rising, falling, scale
        self.up, self.down = slice(rising), slice(rising, rising + falling)
        self.ends, self.own = slice(rising + falling), slice(rising + falling, None)

    def log_transmission(self) -> Floats:
        """Return the logarithm of the flow that reaches the top for a unit sent up from below.

        The levels must be real. The result is nan where the flows do not die away, and so sum to
        infinity. Equal levels are joined by doubling, and the work is logarithmic in their number.
        """
        up, down, ends, identity = self.up, self.down, self.ends, np.eye(self.falling)

        def join(lower: tuple[Batch, Floats], upper: tuple[Batch, Floats]) -> tuple[Batch, Floats]:
            (first, first_log), (second, second_log) = lower, upper
            system = identity - first[:, down, up] @ second[:, up, down]
            finite = converges(system)
            system[~finite] = identity
            echo = second[:, up, down] @ np.linalg.inv(system)
            both = first + first[:, :, up] @ echo @ first[:, down]
            both[:, :, up] = both[:, :, up] @ second[:, up, up]
            both[:, down] = second[:, down, down] @ both[:, down]
            both[:, down, up] += second[:, down, up]
            # A round trip is unchanged if the way up shrinks as the way down grows.
            size = np.maximum(both[:, up, up].max(axis=(1, 2), keepdims=True), 1e-100)
            both[:, up, up] /= size
            both[:, down, down] *= size
            finite &= np.isfinite(both).all(axis=(1, 2))
            both[~finite] = 0
            return both, np.where(finite, first_log + second_log + np.log(size.ravel()), np.nan)

        zero = np.zeros(len(self.levels[0]))
        joined, run = ((level[:, ends, ends], zero) for level in (self.levels[0], self.levels[1]))
        logs, count = zero, self.count
        while count:
            if count % 2:
                joined, logs = join(joined, run), logs + run[1]
            if count := count // 2:
                run = join(run, run)
        return logs + 0 * join(joined, (self.levels[-1][:, ends, ends], zero))[1]

    def inflows(self, sources: list[Floats]) -> tuple[Batch, Batch]:
        """Return the flows into each level from below and from above, given its own sources."""
        up, down, echoes = self.up, self.down, self._echoes
        shape = len(self.levels) + 1, len(echoes[0]), 1
        from_below = np.zeros((*shape, self.rising), complex)
        from_above = np.zeros((*shape, self.falling), complex)
        sent = np.empty_like(from_below)
        # First as if nothing came from below. Level -1 is a spare place at the end.
        for j in reversed(range(len(self.levels))):
            level = self.levels[j][:, :, self.ends]
            out = sources[j][None] @ level[:, self.own] + from_above[j] @ level[:, down]
            sent[j] = out[..., up]
            from_above[j - 1] = out[..., down] + sent[j] @ echoes[j] @ level[:, down, down]
        for j, level in enumerate(self.levels):
            rising = sent[j] + from_below[j] @ level[:, up, up]
            echo = rising @ echoes[j]
            from_above[j] += echo
            from_below[j + 1] = rising + echo @ level[:, down, up]
        return from_below[:-1, :, 0], from_above[:-1, :, 0]

    def balance(self, staying: list[Floats], dropping: list[Floats]) -> list[Floats]:
        """Return real sources p, up to a factor, that the sinks of all the systems make good.

        For each level j, ``p[j] @ staying[j] + p[j + 1] @ dropping[j + 1]`` and the real parts
        of what reaches its sinks, summed over the systems, add up to zero. The matrix of these
        equations is quasiseparable, and it is eliminated from the top without being formed.
        """
        up, down, own, ends = self.up, self.down, self.own, self.ends
        systems, size = len(self.levels[0]), len(self.levels)
        # The flow that rises into a level for a unit that it sends down, with every echo counted.
        returns = [np.zeros((systems, self.falling, self.rising), complex)]
        for j in range(size - 1):
            level = self._with_all_above(j, ends)
            returns.append(
                level[:, down, up] + level[:, down, down] @ returns[j] @ level[:, up, up]
            )

        # What falls back, in any system, by way of the sinks and sources that are eliminated.
        coupling = np.zeros((2 * systems * self.rising, 2 * systems * self.falling))
        halfway = np.empty_like(coupling)
        steps: list[tuple[Floats, Batch, Batch]] = []
        for j in reversed(range(size)):
            level = self._with_all_above(j, slice(None))
            whole = level + level[:, :, down] @ returns.pop() @ level[:, up]
            rise, fall = _real(level[:, up, up]), _real(level[:, down, down])
            launched = _rows(whole[:, own, up])
            sunk = coupling @ _columns(whole[:, down, own])
            if steps:
                sunk += steps[-1][0] @ dropping[j + 1]
            pivot = staying[j] + whole[:, own, own].real.sum(axis=0) + launched @ sunk
            if j == 0:
                break
            passed = (rise @ sunk.reshape(systems, -1, len(pivot))).reshape(sunk.shape)
            ratio = (_columns(level[:, up, own]) + passed) @ np.linalg.inv(-pivot)
            steps.append((ratio, level[:, up, up].copy(), launched))
            by_column = len(coupling), systems, -1
            np.matmul(
                coupling.reshape(by_column).swapaxes(0, 1),
                fall,
                out=halfway.reshape(by_column).swapaxes(0, 1),
            )
            by_row = systems, 2 * self.rising, -1
            np.matmul(rise, halfway.reshape(by_row), out=coupling.reshape(by_row))
            dropped = _rows(level[:, own, down]) + launched @ halfway
            blas.dgemm(1, dropped.T, ratio.T, beta=1, c=coupling.T, overwrite_c=True)

        sources = [np.linalg.svd(pivot)[0][:, -1]]
        flow = sources[0] @ launched
        for ratio, rise, launched in reversed(steps):
            sources.append(flow @ ratio)
            flow = (flow.view(complex).reshape(systems, 1, -1) @ rise).ravel().view(float)
            flow += sources[-1] @ launched
        return sources

    @cached_property
    def _echoes(self) -> list[Batch]:
        """For a unit that a level sends up, all that falls back into it from the levels above."""
        up, down, identity = self.up, self.down, np.eye(self.falling)
        echoes, reflection = [], np.zeros_like(self.levels[-1][:, up, down])
        lost_above = reflection[:, :, :1]
        for level, lost_here in reversed(self.rungs):
            lost = lost_here + level[:, self.ends, up] @ lost_above / self.scale
            exits = lost[:, down] + level[:, down, down].sum(axis=2, keepdims=True) * self.scale
            system = identity - level[:, down, up] @ reflection
            echoes.append(reflection @ inverse(system, exits, self.tight))
            back = level[:, up, up] @ echoes[-1]
            reflection = level[:, up, down] + back @ level[:, down, down]
            lost_above = lost[:, up] + back @ lost[:, down]
        return echoes[::-1]

    def _with_all_above(self, j: int, ports: slice) -> Batch:
        level = self.levels[j][:, ports, ports]
        return level + level[:, :, self.up] @ (self._echoes[j] @ level[:, self.down])


def _real(matrices: Batch) -> Floats:
    """Return the real matrices that act in the same way on rows of (real, imaginary) pairs."""
    systems, _, width = matrices.shape
    return np.stack([matrices, 1j * matrices], axis=2).reshape(systems, -1, width).view(float)


def _rows(matrices: Batch) -> Floats:
    """Put the systems side by side, so that a product with `_columns` sums the real parts."""
    return matrices.swapaxes(0, 1).copy().reshape(matrices.shape[1], -1).view(float)


def _columns(matrices: Batch) -> Floats:
    return np.stack([matrices.real, -matrices.imag], axis=2).reshape(-1, matrices.shape[2])
