import cmath
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from qlib import AccuracyWarning, ModelError, invert_laplace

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


def test_refusals():
    for name, arguments in [
        ("transform", ("1/s", 1)),
        ("transform", (lambda s: s * np.nan, 1)),
        ("t", (lambda s: 1 / s, "soon")),
        ("method", (lambda s: 1 / s, 1, "stehfest")),
    ]:
        with pytest.raises(ModelError, match=f"^{name}"):
            invert_laplace(*arguments)
