r"""The stage size of the synchronised gated queue, by collocation.

Time is in mean service times, and T_j is the sum of j gaps. The next stage has more than j
customers if the present one outlasts T_j. With chi(t) = exp(t) P(Y > t) this reads

    P(K > j) = (S^j chi)(0),    where (S chi)(t) = E[exp(-gap) chi(t + gap)],

and, since Y is the longest of K exponential times, chi(t) is the sum over j of
P(K > j) (1 - exp(-t))^j. chi is smooth and rises from 1 to E[K], so a few hundred of its values
fix it at any load.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from qlib.numerics.chebyshev import interpolation, panel_points
from qlib.validation import Floats


class Collocation:
    """The function chi, from a rule for the law of a gap that someone may outlast.

    Attributes
    ----------
    edges, times, chi : arrays
        Panels, their Chebyshev points, and the values of chi there.
    shift : array
        The matrix of S.
    decay : float
        In the end, P(K > j) falls like ``exp(-decay * j)``.
    """

    def __init__(self, gaps: Floats, masses: Floats) -> None:
        self.decay = -math.log(max(float(masses @ np.exp(-gaps)), 1e-305))
        bend = math.ceil(math.log(20 + 50 / self.decay)) + 4
        self.edges = np.concatenate([[0, 0.5], np.arange(1, bend), np.arange(bend, bend + 31, 3)])
        self.times = panel_points(self.edges)
        self.shift = self.shifts(gaps, masses[None])[0]
        self.chi = _solve(self.shift, self.times, terms=20 + 60 / self.decay)

    def shifts(self, gaps: Floats, masses: NDArray[Any]) -> NDArray[Any]:
        """Return the matrix of S for each row of masses, which need not be probabilities."""
        damped = masses * np.exp(-gaps)
        felt = (abs(damped) > 1e-20 * abs(damped).sum(axis=1, keepdims=True)).any(axis=0)
        rows = [damped[:, felt] @ interpolation(self.edges, t + gaps[felt]) for t in self.times]
        return np.stack(rows, axis=1)

    def size_probabilities(self) -> Floats:
        """Return P(K = 1), P(K = 2), ... until they underflow.

        Those to the right of the mode have relative accuracy, and those to its left absolute.
        """
        start = self.chi - self.shift @ self.chi
        masses = _orbit(self.shift, start, math.ceil(2 + 720 / self.decay))
        # Rounding leaves noise on the far left, which may be negative.
        noisy = np.flatnonzero(masses[: masses.argmax()] < 1e-15)
        masses[: noisy.max(initial=-1) + 1] = 0
        return np.maximum(masses, 0)


def _solve(shift: Floats, times: Floats, terms: float) -> Floats:
    """Find chi, summing its series by doubling the number of terms."""
    size = len(times)
    log_done = np.log1p(-np.exp(-times[1:, None]))
    series = np.eye(1, size).repeat(size - 1, axis=0)
    power, summed = shift, 1
    while summed < terms:
        series += np.exp(summed * log_done) * (series @ power)
        power, summed = _square(power), 2 * summed
    return np.append(1, linalg.solve(np.eye(size - 1) - series[:, 1:], series[:, 0]))


def _orbit(shift: Floats, start: Floats, count: int) -> Floats:
    """Return the first entry of ``shift**j @ start`` for j < count, in short and long strides."""
    rows, power = np.eye(1, len(start)), shift
    while len(rows) ** 2 < count:
        rows, power = np.vstack([rows, rows @ power]), _square(power)
    columns = [start]
    while len(columns) * len(rows) < count:
        columns.append(power @ columns[-1])
    return (np.array(columns) @ rows.T).ravel()[:count]


def _square(matrix: Floats) -> Floats:
    product = matrix @ matrix
    # Subnormal numbers make the next product many times slower.
    return np.where(abs(product) > 1e-100 * abs(product).max(), product, 0)
