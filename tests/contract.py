"""The promises that every law and every constructor keeps, as checks that any test can call."""

import pickle
import re
from fractions import Fraction

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qlib import ModelError
from qlib.numerics.quadrature import gauss_panels

LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])


def is_discrete(law):
    return hasattr(law, "pmf")


def density(law):
    return law.pmf if is_discrete(law) else law.pdf


def log_density(law):
    return law.logpmf if is_discrete(law) else law.logpdf


def check_edges(law):
    low, high = law.support()
    x = [-np.inf, -1, np.inf, np.nan]
    assert_array_equal(law.cdf(x), [0, 0, 1, np.nan])
    assert_array_equal(law.sf(x), [1, 1, 0, np.nan])
    assert_array_equal(density(law)(x), [0, 0, 0, np.nan])
    assert density(law)(0) >= 0
    assert_array_equal(law.logcdf(x), [-np.inf, -np.inf, 0, np.nan])
    assert_array_equal(law.logsf(x), [0, 0, -np.inf, np.nan])
    assert_array_equal(log_density(law)(x), [-np.inf, -np.inf, -np.inf, np.nan])
    assert law.cdf(0) + law.sf(0) == pytest.approx(1, abs=1e-9)
    bottom = low - is_discrete(law)
    levels = [-0.1, 0, 1, 1.1, np.nan]
    assert_array_equal(law.ppf(levels), [np.nan, bottom, high, np.nan, np.nan])
    assert_array_equal(law.isf(levels), [np.nan, high, bottom, np.nan, np.nan])
    assert_array_equal(law.interval([1, np.nan]), [[bottom, np.nan], [high, np.nan]])
    assert law.moment(0) == 1
    assert law.lst(0) == 1
    with pytest.raises(ModelError):
        law.cdf("soon")


def check_shapes(law):
    middle = law.median()
    for function, at in [
        *[(f, middle) for f in (law.cdf, law.sf, density(law))],
        *[(f, 0.5) for f in (law.ppf, law.isf)],
        (law.lst, 1 / (middle or 1)),
    ]:
        assert isinstance(function(at), float)
        assert_allclose(function(np.full((2, 1), at)), np.full((2, 1), function(at)), rtol=1e-9)
        assert function(np.full((2, 1), at)).shape == (2, 1)
        assert function([]).shape == (0,)


def check_tails_sum_to_one(law):
    x = law.ppf(LEVELS)
    assert_allclose(law.cdf(x) + law.sf(x), 1, atol=1e-9, rtol=0)
    assert (np.diff(law.cdf(x)) >= 0).all()
    for log, plain in (law.logcdf, law.cdf), (law.logsf, law.sf), (log_density(law), density(law)):
        assert_allclose(np.exp(log(x)), plain(x), rtol=1e-8)
        assert isinstance(log(x[2]), float) and log(np.empty((0, 2))).shape == (0, 2)


def check_quantiles(law):
    for x, levels in (law.ppf(LEVELS), LEVELS), (law.isf(LEVELS), 1 - LEVELS):
        just_below = x - 1 if is_discrete(law) else np.where(x > 0, x * (1 - 1e-12), -1)
        assert (law.cdf(x * (1 + 1e-12)) >= levels - 1e-8).all()
        assert (law.cdf(just_below) <= levels + 1e-8).all()
    if is_discrete(law):
        k = np.unique(x)
        assert_array_equal(law.ppf(law.cdf(k))[law.sf(k) > 1e-12], k[law.sf(k) > 1e-12])
        assert_array_equal(law.isf(law.sf(k)), k)


def weighted_points(law):
    """Return points and masses that stand for the law: its pmf, or its pdf and atoms."""
    low, high = law.support()[0], law.isf(1e-13)
    if is_discrete(law):
        k = np.arange(low, high + 1)
        return k, law.pmf(k)
    places, masses = law.atoms()
    levels = np.concatenate([np.geomspace(1e-12, 0.1, 16), np.linspace(0.2, 0.8, 4)])
    edges = [[low, high], places[places < high], law.isf(levels), law.ppf(levels[10:])]
    # A fixed part of the service time leaves kinks at its multiples.
    if delay := getattr(getattr(law, "service", None), "delay", 0):
        edges.append(np.clip(delay * np.arange(1, 7), low, high))
    edges = np.unique(np.concatenate(edges))
    x, weights = gauss_panels(edges, 12)
    return np.append(x, places), np.append(weights * law.pdf(x), masses)


def check_moments(law):
    x, masses = weighted_points(law)
    mean = masses @ x
    assert masses.sum() == pytest.approx(1, rel=1e-6)
    assert law.mean() == pytest.approx(mean, rel=1e-6, abs=0)
    assert law.moment(2) == pytest.approx(masses @ x**2, rel=1e-6, abs=0)
    assert law.var() == pytest.approx(masses @ (x - mean) ** 2, rel=1e-5, abs=1e-12 * mean**2)
    assert law.std() == pytest.approx(np.sqrt(law.var()))
    assert law.stats() == (law.mean(), law.var())
    cut = law.median()
    excess = law.expect(lambda x: max(x - cut, 0))
    shortfall = law.expect(lambda x: cut - x, ub=cut)
    assert cut + excess - shortfall == pytest.approx(mean, rel=1e-6, abs=0)
    s = np.array([0.3, 1 + 1j]) / (mean or 1)
    assert_allclose(law.lst(s), np.exp(-np.outer(s, x)) @ masses, atol=1e-6)


def check_samples(law):
    assert np.ndim(law.rvs(random_state=1)) == 0
    assert law.rvs((2, 0)).shape == (2, 0)
    assert_allclose(law.rvs((2, 3), 5), law.rvs(6, np.random.default_rng(5)).reshape(2, 3))
    samples = law.rvs(size=1000, random_state=2)
    x = law.ppf([0.1, 0.5, 0.9])
    assert_allclose((samples[:, None] <= x).mean(axis=0), law.cdf(x), atol=0.06)


def check_pickling_and_display(law):
    copy = pickle.loads(pickle.dumps(law))
    assert copy.cdf(law.median()) == pytest.approx(law.cdf(law.median()), rel=1e-12)
    with pytest.raises(AttributeError):
        copy.anything = 1
    assert "99th percentile" in law._repr_html_()
    assert type(law).__name__ in repr(law)
    assert law.plot(Figure().add_subplot()).lines


LAW_CHECKS = [
    check_edges,
    check_shapes,
    check_tails_sum_to_one,
    check_quantiles,
    check_moments,
    check_samples,
    check_pickling_and_display,
]

# No parameter of any constructor accepts these, except that None is sometimes a default.
MISTAKES = [
    "fast",
    None,
    float("nan"),
    float("inf"),
    -1,
    True,
    1j,
    [[1, 2], [3]],
    [None],
    ["1"],
    [float("nan")],
    [],
    stats.expon,
    {"a": Fraction(1, 2)},
]


def check_mistakes_are_named(build, arguments, allowed=(), oversized=()):
    """Spoil each argument in turn. `allowed` and `oversized` hold pairs (name, value)."""
    build(**arguments)
    allowed = {(name, repr(value)) for name, value in allowed}
    for name, value in [*((n, v) for n in arguments for v in MISTAKES), *oversized]:
        if (name, repr(value)) not in allowed:
            with pytest.raises(ModelError, match=re.escape(name)):
                build(**{**arguments, name: value})
                pytest.fail(f"{name}={value!r} was accepted")


def check_model(model):
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    assert type(model).__name__ in repr(model)
    with pytest.raises(AttributeError):
        copy.anything = 1
    arrays = [value for value in vars(copy).values() if isinstance(value, np.ndarray)]
    assert not any(array.flags.writeable for array in arrays)
