import cmath
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from qlib import AccuracyWarning, ModelError, invert_laplace
from qlib.numerics.inversion.tapered import TaperedInverse

T = np.linspace(0.05, 8, 40)
PAIRS = {
    "gamma": (lambda s: (2 / (2 + s)) ** 2.5, stats.gamma(2.5, scale=0.5).pdf),
    "Levy": (lambda s: np.exp(-np.sqrt(2 * s)), stats.levy.pdf),
    "Bessel": (lambda s: 1 / (np.sqrt(s) * np.sqrt(s + 2)), special.i0e),
}


@pytest.mark.parametrize("method", ["euler", "talbot"])
@pytest.mark.parametrize("name", PAIRS)
def test_smooth_functions_have_nine_digits(name, method):
    transform, function = PAIRS[name]
    assert_allclose(invert_laplace(transform, T, method), function(T), atol=1e-9, rtol=0)


@pytest.mark.parametrize("module", [cmath, mpmath, math])
def test_a_transform_may_be_written_for_scalars(module):
    found = invert_laplace(lambda s: module.exp(-2 * module.log(1 + s)), T[::8])
    assert_allclose(found, stats.gamma(2).pdf(T[::8]), atol=1e-9, rtol=0)


@given(st.floats(1, 30), st.floats(-12, 12))
def test_the_unit_of_time_does_not_matter(shape, exponent):
    unit = 10**exponent
    law = stats.gamma(shape, scale=unit)
    t = law.ppf([0.1, 0.5, 0.99])
    assert_allclose(invert_laplace(lambda s: (1 + s * unit) ** -shape, t), law.pdf(t), rtol=1e-7)


@pytest.mark.parametrize(("shape", "start"), [(0.5, np.inf), (1, 3), (2, 0)])
def test_time_zero_is_the_limit(shape, start):
    assert invert_laplace(lambda s: (3 / (3 + s)) ** shape, 0) == pytest.approx(start)


def test_edges_and_shapes():
    found = invert_laplace(lambda s: 1 / s / (1 + s), [[-1, np.inf], [np.nan, 1]])
    assert_allclose(found, [[0, 1], [np.nan, 1 - np.exp(-1)]], rtol=1e-9)
    assert invert_laplace(lambda s: 1 / s, []).shape == (0,)


@pytest.mark.parametrize("method", ["euler", "talbot"])
def test_a_jump_warns(method):
    with pytest.warns(AccuracyWarning, match="jump"):
        invert_laplace(lambda s: (1 - np.exp(-s)) / s, [0.99, 1.01], method)


@pytest.mark.parametrize("method", ["euler", "talbot"])
def test_noise_warns_and_the_estimate_has_its_size(method):
    rng = np.random.default_rng(0)
    with pytest.warns(AccuracyWarning):
        found, estimate = invert_laplace(
            lambda s: rng.normal(1, 1e-8, s.shape) / (1 + s), T, method, return_error=True
        )
    assert 0.1 < abs(found - np.exp(-T)).max() / estimate.max() < 10


HIDDEN = {
    "sine": (lambda s: 1 / (s * s + 1), np.sin, [33, 200, 1e4]),
    "Bessel": (lambda s: 1 / np.sqrt(s * s + 1), special.j0, [300]),
    "square wave": (lambda s: np.tanh(s / 2) / s, lambda t: 1, [200.5]),
    "exponential": (lambda s: 1 / (s - 1), np.exp, [25, 60, 600]),
    "growing Bessel": (lambda s: 1 / np.sqrt(s - 1) / np.sqrt(s + 1), special.i0, [60]),
    "faint growth": (lambda s: 1 / (s + 1) + 1e-4 / (s - 1), lambda t: 1e-4 * np.exp(t), [60]),
    "growing sine": (
        lambda s: 1 / ((s - 0.01) ** 2 + 1),
        lambda t: np.exp(t / 100) * np.sin(t),
        [2000],
    ),
    "high power": (lambda s: math.factorial(20) / s**21, lambda t: t**20, [1e-3, 7.0]),
    "delay": (lambda s: np.exp(-s) / s, lambda t: t > 1, [0.5, 0.9, 1.3, 3, 1e6]),
    "late sine": (lambda s: np.exp(-1000 * s) / (s * s + 1), lambda t: np.sin(t - 1000), [3000]),
    "faint late sine": (
        lambda s: 1 / s + np.exp(-0.7 * s) / (s * s + 9e6),
        lambda t: 1 + np.sin(3000 * (t - 0.7)) / 3000,
        [1],
    ),
    "delayed sine": (lambda s: cmath.exp(-s) / (s * s + 1), lambda t: np.sin(t - 1), [200]),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_what_a_fixed_rule_cannot_see_is_found(name):
    transform, function, times = HIDDEN[name]
    for t in times:
        assert_allclose(invert_laplace(transform, t), function(t), rtol=1e-8, atol=1e-30)


def test_talbots_rule_follows_growth_and_warns_of_an_oscillation():
    assert invert_laplace(lambda s: 1 / (s - 1), 60, "talbot") == pytest.approx(np.exp(60), 1e-9)
    with pytest.warns(AccuracyWarning, match="euler"):
        invert_laplace(lambda s: 1 / (s * s + 1), 33, "talbot")


@pytest.mark.parametrize(
    ("transform", "t"),
    [
        (lambda s: 1 / (s * s + 1), 1e9),
        (lambda s: 1 / (s - 1), 1e4),
        (lambda s: math.atan(1 / s), 200),
        (lambda s: math.pow(s - 1, -1), 60),
    ],
)
def test_growth_or_oscillation_out_of_reach_warns(transform, t):
    with pytest.warns(AccuracyWarning):
        invert_laplace(transform, t)


def test_an_abscissa_gives_a_far_tail_its_digits():
    found = invert_laplace(lambda s: (1 + s) ** -3, 200, abscissa=-1)
    assert_allclose(found, stats.gamma(3).pdf(200), rtol=1e-9)
    found = invert_laplace(lambda s: math.pow(s - 2, -2), 30, abscissa=2)
    assert_allclose(found, 30 * np.exp(60), rtol=1e-8)


def test_the_tapered_estimate_holds_beside_a_bend():
    near = np.geomspace(1e-9, 0.3, 100)
    t = np.concatenate([1 - near, 1 + near, [1]])
    values, errors = TaperedInverse(lambda s: (np.expm1(-s) / s) ** 2, 0.0, lambda _: 1)(t)
    assert (abs(values - stats.triang(0.5, scale=2).pdf(t)) < errors + 1e-10).all()
    assert errors[-1] < 1e-9


def test_refusals():
    for name, arguments in [
        ("transform", ("1/s", 1)),
        ("transform", (lambda s: s * np.nan, 1)),
        ("transform", (lambda s: np.sqrt((1 + s) ** -5), 1)),  # the root jumps between branches
        ("t", (lambda s: 1 / s, "soon")),
        ("t", (lambda s: 1 / (s - 1), np.inf)),
        ("t", (lambda s: 1 / (s * s + 1), np.inf)),
        ("method", (lambda s: 1 / s, 1, "stehfest")),
    ]:
        with pytest.raises(ModelError, match=f"^{name}"):
            invert_laplace(*arguments)
