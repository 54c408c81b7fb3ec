"""The atoms of a law, and of a sum of independent laws."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from qlib.laws.expansion import NEGLIGIBLE
from qlib.validation import Floats

_DIRECT_PAIRS = 2e8
_LONGEST_LATTICE = 2**23


class Atoms(NamedTuple):
    """Rising values and their probabilities. Of an endless lattice only the start is listed."""

    values: Floats
    masses: Floats
    far_mass: float = 0.0  # the probability of the values that are not listed
    far_moment: float = 0.0  # and their part of the mean

    def plus(self, other: "Atoms", most_pairs: float, decay_rate: float = 0.0) -> "Atoms | None":
        """Return the atoms of the sum, or None if that means adding too many pairs.

        Two lattices are always added. If they are long, the probability of the value x has an
        error near ``1e-16 * exp(-decay_rate * x)``.
        """
        pairs = len(self.values) * len(other.values)
        if pairs > 1000 and self._is_lattice() and other._is_lattice():
            rate = decay_rate if pairs > _DIRECT_PAIRS else 0.0
            first, second = self._tilted(rate), other._tilted(rate)
            direct = len(first) * len(second) <= _DIRECT_PAIRS
            masses = signal.convolve(first, second, method="direct" if direct else "fft")
            masses[masses < (0 if direct else 2e-16 * masses.max())] = 0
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


ZERO = Atoms(np.zeros(1), np.ones(1))
