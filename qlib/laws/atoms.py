"""The atoms of a law, and of a sum of independent laws."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from qlib.laws.expansion import NEGLIGIBLE
from qlib.validation import Floats

_DIRECT_PAIRS = 2e8
_HEAD = 512
_LONGEST_LATTICE = 2**23


class Atoms(NamedTuple):
    """Rising values and their probabilities. Of an endless lattice only the start is listed."""

    values: Floats
    masses: Floats
    far_mass: float = 0.0  # the probability of the values that are not listed
    far_moment: float = 0.0  # and their part of the mean

    def plus(self, other: "Atoms", most_pairs: float, decay_rate: float = 0.0) -> "Atoms | None":
        """Return the atoms of the sum, or None if that means adding too many pairs.

        Two lattices are always added. If they are long, a probability that is far below
        ``exp(-decay_rate * x)`` at the value x may be lost, unless it is in a power tail.
        """
        pairs = len(self.values) * len(other.values)
        if pairs > 1000 and self._is_lattice() and other._is_lattice():
            rate = decay_rate if pairs > _DIRECT_PAIRS else 0.0
            masses = _convolve(self._tilted(rate), other._tilted(rate))
            masses *= np.exp(-rate * np.arange(len(masses)))
            values = self.values[0] + other.values[0] + np.arange(len(masses))
        elif pairs <= max(most_pairs, len(self.values), len(other.values)):
            sums = np.add.outer(self.values, other.values).ravel()
            order = np.argsort(sums)
            sums, products = sums[order], np.outer(self.masses, other.masses).ravel()[order]
            distinct = np.flatnonzero(np.diff(sums, prepend=-1) > 1e-14 * sums)
            values, masses = sums[distinct], np.add.reduceat(products, distinct)
        else:
            return None
        far_moment = sum(
            one.far_moment + two.far_mass * float(one.values @ one.masses)
            for one, two in ((self, other), (other, self))
        )
        far_mass = self.far_mass + (1 - self.far_mass) * other.far_mass
        return Atoms(values[masses > NEGLIGIBLE], masses[masses > NEGLIGIBLE], far_mass, far_moment)

    def closed(self) -> tuple[Floats, Floats]:
        """Return values and probabilities, with one atom at their mean for those not listed.

        That changes neither P(X > x) nor its integral from x on, while x is among those listed.
        """
        if self.far_mass <= NEGLIGIBLE:
            return self.values, self.masses
        at = self.values.searchsorted(mean := self.far_moment / self.far_mass)
        return np.insert(self.values, at, mean), np.insert(self.masses, at, self.far_mass)

    def _is_lattice(self) -> bool:
        steps = self.values - self.values[0]
        return bool(steps[-1] < min(_LONGEST_LATTICE, 1e3 * len(steps)) and (steps % 1 == 0).all())

    def _tilted(self, rate: float) -> Floats:
        steps = self.values - self.values[0]
        dense = np.zeros(int(steps[-1]) + 1)
        dense[steps.astype(int)] = np.exp(np.log(self.masses) + rate * steps)
        return dense


def _convolve(first: Floats, second: Floats) -> Floats:
    if len(first) * len(second) <= _DIRECT_PAIRS or min(len(first), len(second)) <= _HEAD:
        return np.convolve(first, second)
    # Rounding in the FFT follows the largest terms, and would swamp a power tail.
    rest = signal.fftconvolve(first[_HEAD:], second[_HEAD:])
    total = np.append(np.zeros(2 * _HEAD), rest * (rest > 2e-16 * rest.max()))
    total[: len(second) + _HEAD - 1] += np.convolve(first[:_HEAD], second)
    total[_HEAD : len(first) + _HEAD - 1] += np.convolve(first[_HEAD:], second[:_HEAD])
    return total


ZERO = Atoms(np.zeros(1), np.ones(1))
