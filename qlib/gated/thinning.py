"""The transitions of the synchronised gated queue, Eq. (3.15), as sums of positive terms."""

import numpy as np
from scipy.special import gammaln, xlogy

from qlib.laws.grid import Grid
from qlib.validation import Floats


def transitions(gaps: Grid, service_rate: float, rows: int, columns: int) -> Floats:
    """Return P(next size = j | size = i), for i up to `rows` and j up to `columns`, from 1.

    Each gap thins the customers in service. The next size is j if some of them outlast
    j - 1 gaps and none outlasts the next. Entries below 1e-140 are not accurate.

    Examples
    --------
    >>> from scipy import stats
    >>> transitions(Grid("interarrival", stats.expon()), 1.0, rows=1, columns=3)
    array([[0.5  , 0.25 , 0.125]])
    """
    survivors = _survivors(gaps, service_rate, rows)
    found = np.empty((columns, rows))
    column, staying = survivors[1:, 0], np.ascontiguousarray(survivors[1:, 1:])
    for j in range(columns):
        found[j] = column
        column = staying @ np.where(column > 1e-150, column, 0)
    return found.T


def _survivors(gaps: Grid, service_rate: float, size: int) -> Floats:
    """Return the probability that j of i customers outlast one gap, for i, j up to `size`."""

    def ruler(x: Floats) -> Floats:
        # On this scale a binomial probability has the same width wherever its peak is.
        return np.sqrt(size) * np.arcsin(np.exp(-service_rate * x / 2)) / 2

    values, masses = gaps.rule(ruler)
    felt = masses > 1e-150
    times, masses = np.minimum(service_rate * values[felt], 1e3), masses[felt]
    gone = -np.expm1(-times)
    j = np.arange(size + 1)
    ways = gammaln(size + 1) - gammaln(j + 1) - gammaln(size - j + 1)
    table = np.zeros((size + 1, size + 1))
    table[size] = [masses @ np.exp(ways[n] - n * times + xlogy(size - n, gone)) for n in j]
    table[size] /= table[size].sum()
    for i in range(size, 0, -1):  # forget one of the i customers, chosen at random
        table[i - 1, :i] = ((i - j[:i]) * table[i, :i] + j[1 : i + 1] * table[i, 1 : i + 1]) / i
    table[table < 1e-150] = 0
    return table
