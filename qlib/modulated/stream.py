"""A stream of geometric batches, whose parameters may be numbers or sympy expressions."""

import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qlib import validation
from qlib.frozen import Frozen

MAX_PHASES = 500


class Stream(Frozen):
    r"""Batches that occur as a Poisson process and have geometric sizes (Sec. 2.2).

    A batch holds :math:`s \ge 1` customers with probability :math:`(1-b)\,b^{s-1}`. The rate
    counts batches, so customers flow at ``rate / (1 - batch)``.

    Parameters
    ----------
    rate : float or list of float
        Batches per unit of time: one value, or one for each phase. For a service stream it is
        the rate of one server.
    batch : float or list of float
        The parameter :math:`b` in [0, 1), likewise. With 0, customers come singly.

    Notes
    -----
    For `BalanceEquations`, any value may be a sympy expression.

    Examples
    --------
    >>> Stream([1, 4], batch=0.5)
    Stream(rate=[1, 4], batch=0.5)
    """

    def __init__(self, rate: Any, batch: Any = 0.0) -> None:
        self.rate = _parameter("rate", rate)
        self.batch = _parameter("batch", batch)
        for value in self.batch if isinstance(self.batch, tuple) else [self.batch]:
            if (value - 1).is_nonnegative if is_symbolic(value) else value >= 1:
                validation.refuse("batch", value, "be less than 1")


def is_symbolic(value: object) -> bool:
    """Say whether a value is a sympy expression, without importing sympy."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Expr)


def is_list(value: object) -> bool:
    """Say whether a value is meant to hold one entry for each phase."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def non_negative_term(name: str, value: Any) -> Any:
    """Return a number that is not negative, or an expression that need not be."""
    if not is_symbolic(value):
        number = validation.non_negative(name, value)
        return value if isinstance(value, Fraction) else number
    if value.is_negative or (value.is_number and not value.is_nonnegative):
        validation.refuse(name, value, "be finite and not negative")
    return value


def _parameter(name: str, value: object) -> Any:
    if not is_list(value):
        return non_negative_term(name, value)
    items = validation.sequence(name, value, MAX_PHASES)
    return tuple(non_negative_term(f"{name}[{i}]", item) for i, item in enumerate(items))
