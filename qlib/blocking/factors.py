"""The arrival process in the factored form that the solvers use."""

from typing import NamedTuple

import numpy as np

from qlib.classic.arrivals import DiscreteMAP
from qlib.numerics.chains.markov import closed_classes
from qlib.validation import Floats


class ArrivalFactors(NamedTuple):
    """An arrival process without its transient phases, and with D1 = L M.

    An arrival is of one of r kinds, chosen by L. The stochastic matrix M then draws the next
    phase from the kind alone, so that a solver need remember only the kind.
    """

    D0: Floats
    L: Floats
    M: Floats


def factorise(arrivals: DiscreteMAP) -> ArrivalFactors:
    """Take as kinds the non-zero rows of D1, or its non-zero columns if they are fewer."""
    both = arrivals.D0 + arrivals.D1
    (kept,) = closed_classes(both)
    scale = both.sum(axis=1, keepdims=True)
    D0, D1 = ((matrix / scale)[np.ix_(kept, kept)] for matrix in (arrivals.D0, arrivals.D1))
    rows, columns = D1.any(axis=1), D1.any(axis=0)
    if columns.sum() <= rows.sum():
        return ArrivalFactors(D0, D1[:, columns], np.eye(len(kept))[columns])
    chances = D1.sum(axis=1)
    return ArrivalFactors(D0, np.diag(chances)[:, rows], D1[rows] / chances[rows, None])
