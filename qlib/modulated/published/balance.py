"""The balance equations of a modulated queue, raw and localized, in numbers or symbols."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlib import validation
from qlib.errors import ModelError
from qlib.modulated.description import Description
from qlib.modulated.published.elimination import PhaseEquations, Weights
from qlib.modulated.published.equation import Equation, tidy
from qlib.modulated.stream import is_symbolic

MAX_REACH = 2000
MAX_PASSES = 30
MAX_SYMBOLIC_PASSES = 6


class _Field(NamedTuple):
    """Exact arithmetic: the way into it from a parameter, and out of it to a matrix."""

    element: Callable[[Any], Any]
    matrix: Callable[[list[list[Any]]], Any]


class BalanceEquations(Description):
    r"""The equilibrium equations of a `ModulatedQueue`, derived by machine.

    Level :math:`j` has the equation :math:`r_j = \sum_i v_i A_{ij} = 0` (Sec. 2.6), in which
    batches bring in every other level. Subtracting a multiple of a neighbouring equation cancels
    one stream's whole sum (Eq. (2)), and doing so for each stream leaves a few nearby levels.

    The parameters are those of `ModulatedQueue`, at any load. Rates, batch parameters and entries
    of the generator may be sympy expressions. If one is, the results are sympy matrices, and
    otherwise numpy arrays. The arithmetic is exact either way, and reads 0.1 as 1/10.

    Notes
    -----
    Every matrix but :math:`Q` is diagonal. So one phase with the generator ``[[Q]]``, for a
    symbol Q, gives the formulas for any number of phases, if Q is read as the leftmost factor.

    Distinct symbols are taken to be unequal and not zero. Which streams need eliminating depends
    on that, so for a case such as :math:`\phi = r` derive the equations again; do not substitute.

    A phase may have 30 distinct batch parameters to eliminate, or 6 with symbols.

    Examples
    --------
    >>> from sympy import symbols
    >>> from qlib import Stream
    >>> lam, mu, theta = symbols("lambda mu theta")
    >>> equations = BalanceEquations([[0]], [Stream(lam, theta)], [Stream(mu)])
    >>> [matrix[0] for matrix in equations.recurrence()]
    [lambda + mu*theta, -lambda - mu*(theta + 1), mu]
    """

    def _prepare(self) -> None:
        self._symbolic = any(is_symbolic(x) for terms in self._terms().values() for x in terms)

    def __getstate__(self) -> dict[str, object]:
        cached = ("_field", "_switching", "_phases")  # sympy's fields cannot be pickled
        return {name: value for name, value in vars(self).items() if name not in cached}

    def raw(self, level: int, levels: Iterable[int] | None = None) -> Equation:
        r"""Return the terms of the raw equation :math:`r_j` of a level (Sec. 2.6).

        Parameters
        ----------
        level : int
        levels : iterable of int
            The levels whose terms are wanted, within 2000 of `level`. With a finite capacity
            the default is all of them.

        Returns
        -------
        dict
            From each level :math:`i` to the matrix that multiplies :math:`v_i`.
        """
        level = validation.integer("level", level, 0, self.capacity)
        if levels is None and self.capacity is not None:
            levels = range(self.capacity + 1)
        if not isinstance(levels, Iterable):
            validation.refuse("levels", levels, "be a list of levels")
        lowest = max(level - MAX_REACH, 0)
        highest = min(level + MAX_REACH, self.capacity or level + MAX_REACH)
        sources = [validation.integer("levels", source, lowest, highest) for source in levels]
        weights = [{level: phase.one} for phase in self._phases]
        return Equation(
            {i: self._field.matrix(self._coefficient(self._phases, weights, i)) for i in sources}
        )

    def localized(self, level: int) -> Equation:
        """Return the equation of a level with every stream eliminated (Sec. 3.3).

        Upward streams go first, by the level below, and then downward ones, by the level above.
        Streams with equal batch parameters go together. Where the neighbour has lost a stream
        that the target still has, the two equations change places.

        Returns
        -------
        dict
            From each level :math:`i` with a non-zero term to the matrix that multiplies
            :math:`v_i`.
        """
        return self._localize(self._phases, validation.integer("level", level, 0, self.capacity))

    def recurrence(self) -> list[Any]:
        r"""Return the matrices :math:`Q_0, Q_1, \ldots` of the repeating region (Sec. 3.5).

        Far from both boundaries, :math:`\sum_k v_{j+k} Q_k = 0`. In each phase the raw equation
        has been differenced once for each distinct batch parameter, with no other scaling.
        """
        phases = self._by_phase(capacity=None)
        level = max(self.servers) + max(len(phase.passes) for phase in phases) + 2
        terms = self._localize(phases, level)
        zero = 0 * terms[min(terms)]
        return [terms.get(i, zero) for i in range(min(terms), max(terms) + 1)]

    def _localize(self, phases: list[PhaseEquations], level: int) -> Equation:
        passes = max(len(phase.passes) for phase in phases)
        if passes > (limit := MAX_SYMBOLIC_PASSES if self._symbolic else MAX_PASSES):
            raise ModelError(
                f"arrivals, services and negatives must have at most {limit} distinct batch "
                f"parameters in a phase; got {passes}"
            )
        weights = [phase.weights(level) for phase in phases]
        used = [j for equation in weights for j in equation]
        # Close to either end a stream is left in place, and its sum runs to that end.
        lowest = 0 if level <= passes else max(min(used) - 1, 0)
        top = phases[0].top
        highest = top if top - level <= passes else min(max(used) + 1, top)
        terms = {i: self._coefficient(phases, weights, i) for i in range(lowest, int(highest) + 1)}
        return Equation({i: self._field.matrix(a) for i, a in terms.items() if any(map(any, a))})

    def _coefficient(
        self, phases: list[PhaseEquations], weights: list[Weights], source: int
    ) -> list[list[Any]]:
        """Return the matrix that multiplies one level, given each phase's mix of raw equations."""
        own = [equation.get(source, 0) for equation in weights]
        matrix = [[q * w for q, w in zip(row, own, strict=True)] for row in self._switching]
        for m, (phase, equation) in enumerate(zip(phases, weights, strict=True)):
            matrix[m][m] += sum(weight * phase.raw(j, source) for j, weight in equation.items())
        return matrix

    @cached_property
    def _phases(self) -> list[PhaseEquations]:
        return self._by_phase(self.capacity)

    def _by_phase(self, capacity: int | None) -> list[PhaseEquations]:
        upward, downward = self._flows(self._field.element)
        return [
            PhaseEquations(
                [flow for flow in upward if flow.phase == phase],
                [flow for flow in downward if flow.phase == phase],
                capacity,
                self._field.element(1),
            )
            for phase in range(len(self.generator))
        ]

    @cached_property
    def _switching(self) -> list[list[Any]]:
        rows = [[self._field.element(q) for q in row] for row in self.generator]
        for m, row in enumerate(rows):
            if not is_symbolic(self.generator[m, m]):  # a rounded diagonal would not balance
                row[m] -= sum(row)
        return rows

    @cached_property
    def _field(self) -> _Field:
        if not self._symbolic:
            return _Field(_fraction, lambda rows: np.array(rows, dtype=float))
        import sympy

        def exact(value: Any) -> Any:
            if not is_symbolic(value):
                return sympy.Rational(_fraction(value))
            return value.xreplace({x: exact(float(x)) for x in value.atoms(sympy.Float)})

        values = [exact(term) for terms in self._terms().values() for term in terms]
        domain = sympy.construct_domain(values, field=True)[0]
        streams = self.arrivals + self.services + self.negatives
        batches = sympy.Tuple(*(stream.batch for stream in streams))
        rates = sympy.Tuple(*values).free_symbols - batches.free_symbols
        return _Field(
            lambda value: domain.from_sympy(exact(value)),
            lambda rows: sympy.Matrix([[tidy(domain.to_sympy(x), rates) for x in r] for r in rows]),
        )


def _fraction(value: Any) -> Fraction:
    return value if isinstance(value, Fraction) else Fraction(repr(float(value)))
