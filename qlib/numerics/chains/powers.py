"""The law of an absorbing chain after any number of steps, by repeated squaring."""

import numpy as np
from numpy.typing import NDArray

from qlib.validation import Floats

_SQUARINGS = 4
RADIX = 2**_SQUARINGS
UNDERFLOW = 1e-280  # a smaller probability may have lost terms, and is left to logarithms
_LIFT = 2.0**498  # about exp(345)


def log_product(left: Floats, right: Floats) -> Floats:
    """Return ``log(exp(left) @ exp(right))``, with every entry accurate however small it is.

    The factors are scaled and multiplied as usual. Entries that underflow even so are found
    again from fewer columns, whose scaling then fits better; for one column it is exact.

    Examples
    --------
    >>> log_product(np.array([[0, -5000.0]]), np.array([[0, -np.inf], [0, -3000.0]]))
    array([[    0., -8000.]])
    """
    inner = right.max(axis=1, keepdims=True)
    first, row_scales = _scaled(left + inner.T, axis=1)
    second, column_scales = _scaled(right - np.where(inner > -np.inf, inner, 0), axis=0)
    product = first @ second
    with np.errstate(divide="ignore"):
        logs = np.log(product / _LIFT**2) + row_scales + column_scales
    lost = (product > 0) & (product < 1e22)
    if right.shape[1] > 1 and lost.any():
        for columns in np.array_split(np.flatnonzero(lost.any(axis=0)), 2):
            if (rows := np.flatnonzero(lost[:, columns].any(axis=1))).size:
                used = (right[:, columns] > -np.inf).any(axis=1) & first[rows].any(axis=0)
                factors = left[np.ix_(rows, used)], right[np.ix_(used, columns)]
                logs[np.ix_(rows, columns)] = log_product(*factors)
    return logs


def _scaled(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """Exponentiate. A floor keeps rare entries apart from zeros, and their products normal."""
    scales = logs.max(axis=axis, keepdims=True)
    scales[scales == -np.inf] = 0
    return np.exp(np.maximum(logs - scales, -690)) * _LIFT * (logs > -np.inf), scales


class Powers:
    """The powers 1, 16, 256, ... of a stochastic matrix whose last state is absorbing.

    They are formed on demand. Keeping one square in four saves memory, at the price of up to 15
    vector products for each hexadecimal digit of a number of steps. With ``squarings=1`` every
    square is kept.
    """

    def __init__(self, matrix: Floats, squarings: int = _SQUARINGS) -> None:
        self.matrix, self._squarings = self._normalised(matrix), squarings
        self._ladder = [self.matrix]

    def advance(self, start: Floats, counts: Floats, rung: int = 0) -> Floats:
        """Return a row ``start @ matrix ** (count * radix ** rung)`` for each whole count."""
        # Counts that begin with the same digits share the work.
        places: list[tuple[Floats, Floats, NDArray[np.intp]]] = []
        while counts.any():
            power = self.power(rung + len(places))
            counts = np.minimum(counts, 1) if self._absorbs_all(power) else counts
            prefixes, digits = np.divmod(counts, 2**self._squarings)
            counts, parent = np.unique(prefixes, return_inverse=True)
            places.append((power, digits, parent))
        rows = np.tile(start, (len(counts), 1))
        for power, digits, parent in reversed(places):
            current, rows = rows, rows[parent]
            for digit in range(1, int(digits.max()) + 1):
                current = self.product(current, power)
                rows[digits == digit] = current[parent[digits == digit]]
        return rows

    def steps_until(self, start: Floats, levels: Floats) -> Floats:
        """Return the first step at which the chance of not being absorbed is below each level.

        The levels are positive, and at most that chance at the start. The answers are found a
        digit at a time, from the highest.
        """
        top, radix = 0, 2**self._squarings
        while (start @ self.power(top + 1))[:-1].sum() >= levels.min():
            top += 1
        rows, steps = np.tile(start, (len(levels), 1)), np.ones(len(levels))
        for rung in range(top, -1, -1):
            power, going = self.power(rung), np.arange(len(levels))
            surviving = power[:, :-1].sum(axis=1)
            for _ in range(radix - 1):
                going = going[rows[going] @ surviving >= levels[going]]
                rows[going] = rows[going] @ power
                steps[going] += float(radix) ** rung
        return steps

    def power(self, rung: int) -> Floats:
        """Return ``matrix ** radix ** rung``."""
        while len(self._ladder) <= rung:
            power = self._ladder[-1]
            for _ in range(self._squarings):
                power = self._square(power)
            self._ladder.append(power)
        return self._ladder[rung]

    def product(self, left: Floats, right: Floats) -> Floats:
        """Multiply two matrices that are held as this one is."""
        return left @ right

    def _square(self, power: Floats) -> Floats:
        return self._normalised(self.product(power, power))

    def _normalised(self, power: Floats) -> Floats:
        # Otherwise each squaring would double the rounding error in the row sums.
        power /= power.sum(axis=1, keepdims=True)
        power[power < 2.3e-308] = 0  # subnormal numbers are very slow
        return power

    def _absorbs_all(self, power: Floats) -> bool:
        return not (power.diagonal()[:-1].any() or power[:-1, :-1].any())


class LogPowers(Powers):
    """The same powers, with the matrix and the rows held as logarithms."""

    def product(self, left: Floats, right: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return log_product(left, right)

    def _square(self, power: Floats) -> Floats:
        if power[:-1, :-1].max() > -1e17:
            return super()._square(power)
        with np.errstate(over="ignore"):  # all but the rate of decay is now lost in rounding
            return 2 * power

    def _normalised(self, power: Floats) -> Floats:
        return power - np.log(np.exp(power).sum(axis=1, keepdims=True))

    def _absorbs_all(self, power: Floats) -> bool:
        return False
