import pickle

import numpy as np
import pytest
import sympy
from hypothesis import example, given, settings
from numpy.testing import assert_allclose

from qlib import (
    AccuracyWarning,
    BalanceEquations,
    ModelError,
    ModulatedQueue,
    Stream,
    UnstableError,
)
from qlib.modulated import referee
from qlib.modulated.published.spectral import SpectralExpansion
from tests.modulated import strategies
from tests.modulated.examples import BREAKDOWNS, TEN_SERVERS

Q, lam, mu, k, theta, phi, r = SYMBOLS = sympy.symbols("Q lambda mu k theta phi r")
ONE_PHASE = {"generator": [[0]], "servers": 3, "capacity": 12}
EQUAL_BATCHES = ONE_PHASE | {
    "arrivals": [Stream(1, 0.5)],
    "services": [Stream(1, 0.3)],
    "negatives": [Stream(1, 0.3)],
}
VANISHING = ONE_PHASE | {"arrivals": [Stream(1, 0.25)], "services": [Stream(1, 0.8)]}


def matrix(equation, model):
    levels, zero = range(model.capacity + 1), np.zeros(model.generator.shape)
    columns = [equation(j) for j in levels]
    return np.block([[column.get(i, zero) for column in columns] for i in levels])


@settings(max_examples=4 * settings().max_examples)
@given(strategies.models())
@example(EQUAL_BATCHES)
@example(VANISHING)
def test_chain_localized_equations_and_solver_agree(arguments):
    equations = BalanceEquations(**arguments)
    assert_allclose(matrix(equations.raw, equations), referee.generator(equations), atol=1e-13)
    local = matrix(equations.localized, equations)
    left, singular, _ = np.linalg.svd(local / np.abs(local).max(axis=0))
    assert singular[-2] > 1e-9  # elimination has lost no equation
    exact = referee.equilibrium(equations)
    assert_allclose(left[:, -1] / left[:, -1].sum(), exact.ravel(), atol=1e-14 / singular[-2])
    solved = ModulatedQueue(**arguments).probabilities(range(equations.capacity + 1))
    assert_allclose(solved, exact, rtol=1e-11)


@pytest.mark.parametrize(("arguments", "widest"), [(EQUAL_BATCHES, 4), (VANISHING, 4)])
def test_degenerate_streams_are_eliminated_at_the_boundary(arguments, widest):
    equations = [BalanceEquations(**arguments).localized(j) for j in range(13)]
    assert max(max(terms) - min(terms) + 1 for terms in equations) <= widest


def symbolic(**options):
    return BalanceEquations(
        [[Q]], [Stream(lam, theta)], [Stream(mu, phi)], [Stream(k, r)], **options
    )


def test_the_worked_example():
    c = 10 * mu
    expected = [
        lam - (Q - k - c) * theta,
        Q * (1 + theta * (phi + r))
        - lam * (1 + phi + r)
        - k * (1 + theta * (1 + phi))
        - c * (1 + theta * (1 + r)),
        -Q * (phi + r + theta * phi * r)
        + lam * (phi + r + phi * r)
        + k * (1 + phi * (1 + theta))
        + c * (1 + r * (1 + theta)),
        Q * phi * r - lam * phi * r - k * phi - c * r,
    ]
    equations = symbolic(servers=10)
    assert list(equations.localized(11)) == [10, 11, 12, 13]
    for found in (equations.recurrence(), equations.localized(11).values()):
        assert [sympy.expand(a[0] - b) for a, b in zip(found, expected, strict=True)] == [0] * 4
    assert pickle.loads(pickle.dumps(equations)).recurrence() == equations.recurrence()


@pytest.mark.parametrize("killing", strategies.MODES)
def test_symbols_specialise_to_numbers_at_the_boundaries(killing):
    options = {"servers": 2, "capacity": 6, "killing": killing}
    numeric = BalanceEquations(
        [[0]], [Stream(2, 0.5)], [Stream(3, 0.2)], [Stream(1, 0.3)], **options
    )
    values = dict(zip(SYMBOLS, [0, 2, 3, 1, 0.5, 0.2, 0.3], strict=True))
    for level in (0, 1, 6):
        found = {
            i: float(a[0].subs(values)) for i, a in symbolic(**options).localized(level).items()
        }
        assert found == pytest.approx({i: a.item() for i, a in numeric.localized(level).items()})


def test_a_symbolic_generator_stands_on_the_left():
    a, b, t0, t1 = sympy.symbols("a b t0 t1")
    generator = sympy.Matrix([[-a, a], [b, -b]])
    first = BalanceEquations(generator, [Stream(1, [t0, t1])], [Stream(2)]).recurrence()[0]
    identity = sympy.eye(2)
    assert (
        (first - identity + (generator - 2 * identity) * sympy.diag(t0, t1)).expand().is_zero_matrix
    )


def test_exact_numbers_stay_exact_and_levels_may_be_huge():
    third = sympy.Rational(1, 3)
    equations = BalanceEquations([[0]], [Stream(1, third)], [Stream(0.1)])
    assert equations.localized(10**12)[10**12 - 1][0] == 1 + third / 10


def test_equations_display_as_latex():
    assert r"v_{0} \bigl[\lambda (1 - \theta)\bigr]" in symbolic().raw(1, [0])._repr_latex_()
    numeric = BalanceEquations([[0]], [Stream(1e-7)], [Stream(1)]).raw(1, [0])
    assert r"1 \times 10^{-7}" in numeric._repr_latex_()


@pytest.mark.parametrize(
    "call",
    [
        lambda: symbolic().raw(3),
        lambda: symbolic().raw(3, range(10**12)),
        lambda: symbolic(capacity=4).localized(5),
        lambda: Stream(-sympy.Symbol("a", positive=True)),
        lambda: Stream(1, sympy.Integer(1)),
        lambda: Stream(sympy.oo),
        lambda: BalanceEquations([[-k, k + 1], [1, -1]], [Stream(1)], [Stream(1)]),
        lambda: BalanceEquations(
            [[0]], [Stream(1, b) for b in sympy.symbols("b:9")], [Stream(1)]
        ).recurrence(),
    ],
)
def test_bad_requests_are_refused(call):
    with pytest.raises(ModelError):
        call()


@pytest.mark.parametrize("capacity", [None, 5, 60, 10**6])
@pytest.mark.parametrize(
    "arguments",
    [TEN_SERVERS, BREAKDOWNS, BREAKDOWNS | {"arrivals": [Stream([0, 1, 0])]}, VANISHING],
)
def test_spectral_expansion_agrees_with_doubling(arguments, capacity):
    arguments = arguments | {"capacity": capacity}
    levels = np.minimum([0, 1, 3, 14, 30, 59, 60], capacity or 60)
    assert_allclose(
        SpectralExpansion(BalanceEquations(**arguments)).probabilities(levels),
        ModulatedQueue(**arguments).probabilities(levels),
        atol=1e-10,
    )


@pytest.mark.parametrize(("rate", "capacity"), [(4, 450), (4, 3000), (7, 450)])
def test_spectral_expansion_keeps_the_digits_of_the_rarer_end(rate, capacity):
    arrivals = [Stream([rate, 2 * rate], [0.5, 0.3])]
    arguments = TEN_SERVERS | {"arrivals": arrivals, "capacity": capacity}
    levels = np.r_[:20, 20:capacity:40, capacity - 9 : capacity + 1]
    exact = ModulatedQueue(**arguments).probabilities(levels)
    assert exact.min() < 1e-17
    expansion = SpectralExpansion(BalanceEquations(**arguments))
    assert_allclose(expansion.probabilities(levels), exact, rtol=1e-8)


def test_spectral_expansion_warns_of_a_double_root_and_refuses_overload():
    with pytest.warns(AccuracyWarning):
        SpectralExpansion(BalanceEquations([[0]], [Stream(1)], [Stream(1)], capacity=50))
    with pytest.raises(UnstableError):
        SpectralExpansion(BalanceEquations([[0]], [Stream(2)], [Stream(1)]))
