"""A balance equation as a mapping from levels to matrices, and its display."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

_LINE_LENGTH = 24  # in plain characters; a longer sum is broken, to fit a narrow page


class Equation(dict[int, Any]):
    r"""The left side of :math:`\sum_i v_i A_i = 0`, as a dict from each level i to :math:`A_i`.

    Jupyter shows it as mathematics, with a line for each level.
    """

    def __init__(self, terms: Mapping[int, Any]) -> None:
        super().__init__(sorted(terms.items()))

    def _repr_latex_(self) -> str:
        rows = [rf"& v_{{{level}}} {_latex(matrix)}" for level, matrix in self.items()]
        return r"$$\begin{aligned}" + r" \\ {}+{} ".join(rows or ["0"]) + r"\end{aligned}$$"


def tidy(expression: Any, rates: Collection[Any]) -> Any:
    """Group a sympy expression by the symbols in `rates`, with factors such as (1 - θ)."""
    import sympy

    def factored(term: Any) -> Any:
        sign, factors = 1, []
        for factor in sympy.Mul.make_args(sympy.factor(term)):
            base, power = factor.as_base_exp()
            if base.is_Add and power.is_Integer and base.as_coeff_Add()[0] < 0:
                sign, base = sign * (-1) ** abs(power), -base
            factors.append(base**power)
        return [sign, *factors]

    numerator, denominator = sympy.fraction(expression)
    symbols = sorted(numerator.free_symbols & set(rates), key=str)
    groups = sympy.collect(sympy.expand(numerator), symbols, evaluate=False)
    return sympy.Add(
        *(sympy.Mul(rate, *factored(weight / denominator)) for rate, weight in groups.items())
    )


def _latex(matrix: Any) -> str:
    if isinstance(matrix, np.ndarray):
        rows = r" \\ ".join(" & ".join(map(_number, row)) for row in matrix)
        return rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}"
    import sympy

    if matrix.shape != (1, 1):
        return str(sympy.latex(matrix, mat_delim="(", mat_str="matrix"))
    text, used = "", 0
    for term in matrix[0].as_ordered_terms():
        negative = term.could_extract_minus_sign()
        length = len(sympy.pretty(term, use_unicode=True).splitlines()[-1].replace(" ", ""))
        if used and used + length > _LINE_LENGTH:
            text, used = text + r" \\ & \qquad {}", 0
        body = sympy.latex(-term if negative else term, order="rev-grlex")
        text += (" - " if negative else " + " if text else "") + body
        used += length + 2
    return r"\bigl[" + text.replace(r"\left(", "(").replace(r"\right)", ")") + r"\bigr]"


def _number(value: float) -> str:
    digits, _, exponent = f"{value + 0:.5g}".partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits
