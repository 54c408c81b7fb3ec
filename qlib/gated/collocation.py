r"""The stage size of the synchronised gated queue, by collocation.

Time is in mean service times, and T_j is the sum of j gaps. The next stage has more than j
customers if the present one outlasts T_j. With chi(t) = exp(t) P(Y > t) this reads

    P(K > j) = (S^j chi)(0),    where (S chi)(t) = E[exp(-gap) chi(t + gap)],

and, since Y is the longest of K exponential times, chi(t) is the sum over j of
P(K > j) (1 - exp(-t))^j. chi is smooth and rises from 1 to E[K], so a few hundred of its values
fix it at any load.
"""

import math

import numpy as np
from scipy import linalg

from qlib.numerics.chebyshev import interpolation, panel_points
from qlib.validation import Floats


def size_probabilities(gaps: Floats, masses: Floats) -> Floats:
    """Return P(K = 1), P(K = 2), ... until they underflow, from a rule for the law of a gap.

    Those to the right of the mode have relative accuracy, and those to its left absolute.
    """
    damped = masses * np.exp(-gaps)
    if (ratio := damped.sum()) < 1e-300:
        return np.ones(1)
    decay = -math.log(ratio)
    bend = math.ceil(math.log(20 + 50 / decay)) + 4
    edges = np.concatenate([[0, 0.5], np.arange(1, bend), np.arange(bend, bend + 31, 3)])
    times = panel_points(edges)
    felt = damped > 1e-20 * ratio
    shift = np.array([damped[felt] @ interpolation(edges, t + gaps[felt]) for t in times])
    chi = _solve(shift, times, terms=20 + 60 / decay)
    masses = _orbit(shift, chi - shift @ chi, math.ceil(2 + 720 / decay))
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
