"""The law of an absorbing chain after any number of steps, by repeated squaring."""

import numpy as np

from qlib.validation import Floats

_SQUARINGS = 4
RADIX = 2**_SQUARINGS


class Powers:
    """The powers 1, 16, 256, ... of a stochastic matrix whose last state is absorbing.

    They are formed on demand. Keeping one square in four saves memory, at the price of up to 15
    vector products for each hexadecimal digit of a number of steps.
    """

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._ladder = {0: matrix}

    def advance(self, start: Floats, counts: Floats, rung: int = 0) -> Floats:
        """Return a row ``start @ matrix ** (count * RADIX ** rung)`` for each whole count."""
        if not counts.any():
            return np.tile(start, (len(counts), 1))
        power = self._power(rung)
        if not power[:-1, :-1].diagonal().any() and not power[:-1, :-1].any():
            return np.where(counts[:, None] > 0, start @ power, start)
        prefixes, parent = np.unique(counts // RADIX, return_inverse=True)
        digits = (counts % RADIX).astype(int)
        current = self.advance(start, prefixes, rung + 1)
        rows = current[parent]
        for digit in range(1, digits.max() + 1):
            current = current @ power
            rows[digits == digit] = current[parent[digits == digit]]
        return rows

    def steps_until(self, start: Floats, levels: Floats) -> Floats:
        """Return the first step at which the chance of not being absorbed is below each level.

        The levels are positive, and at most that chance at the start. The answers are found a
        digit at a time, from the highest.
        """
        top = 0
        while (start @ self._power(top + 1))[:-1].sum() >= levels.min():
            top += 1
        rows, steps = np.tile(start, (len(levels), 1)), np.ones(len(levels))
        for rung in range(top, -1, -1):
            power, going = self._power(rung), np.arange(len(levels))
            surviving = power[:, :-1].sum(axis=1)
            for _ in range(RADIX - 1):
                going = going[rows[going] @ surviving >= levels[going]]
                rows[going] = rows[going] @ power
                steps[going] += float(RADIX) ** rung
        return steps

    def _power(self, rung: int) -> Floats:
        if rung not in self._ladder:
            power = self._power(rung - 1)
            for _ in range(_SQUARINGS):
                power = power @ power
                # Otherwise each squaring would double the rounding error in the row sums.
                power /= power.sum(axis=1, keepdims=True)
            self._ladder[rung] = power
        return self._ladder[rung]
