"""Transforms as textbooks print them, in any unit: an answer is right, or it warns."""

import cmath
import math
import warnings
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from qlib import AccuracyWarning, ModulatedQueue, Stream, TransformDistribution, invert_laplace

FEW = settings(max_examples=max(1, settings.default.max_examples // 5))


def between(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


UNITS, LOADS = between(1e-9, 1e9), between(1e-4, 0.99).map(lambda gap: 1 - gap)
MODULES = st.sampled_from([np, np, np, cmath])


def compared(answer, exact, rtol=1e-6, atol=1e-100):
    """Say whether the answer came with no warning, in which case it must be right."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        value = answer()
    assert not np.isnan(value)
    if not caught:
        assert_allclose(value, exact, rtol=rtol, atol=atol)
    return not caught


def gamma(shape, atom, module):
    law = stats.gamma(shape)
    return SimpleNamespace(
        lst=lambda s: atom + (1 - atom) * module.exp(-shape * module.log(1 + s)),
        pdf=lambda t: (1 - atom) * law.pdf(t),
        cdf=lambda t: atom + (1 - atom) * law.cdf(t),
        sf=lambda t: (1 - atom) * law.sf(t),
        at=law.isf,
        atom=atom,
        moments=(1 - atom) * special.poch(shape, [1, 2]),
    )


def mixture(share, ratio, shape):
    parts = [(1 - share, stats.gamma(shape)), (share, stats.expon(scale=ratio))]

    def mixed(name):
        return lambda t: sum(weight * getattr(part, name)(t) for weight, part in parts)

    return SimpleNamespace(
        lst=lambda s: (1 - share) * (1 + s) ** -shape + share / (1 + ratio * s),
        **{name: mixed(name) for name in ("pdf", "cdf", "sf")},
        at=lambda p: ratio * np.log(share / p) if p < share / 2 else parts[0][1].isf(p),
        moments=[mixed("moment")(n) for n in (1, 2)],
    )


def wait(rho, module):
    gap = 1 - rho
    return SimpleNamespace(
        lst=lambda s: gap * s / (s - rho + rho * module.exp(-module.log(1 + s))),
        pdf=lambda t: rho * gap * np.exp(-gap * t),
        cdf=lambda t: gap - rho * np.expm1(-gap * t),
        sf=lambda t: rho * np.exp(-gap * t),
        at=lambda p: -np.log(p) / gap,
        atom=gap,
        moments=[rho / gap, 2 * rho / gap**2],
    )


def fixed_wait(rho):
    def cdf(t):  # Erlang's alternating sum
        with mpmath.workdps(60 + int(t)):
            loads = [rho * (k - mpmath.mpf(t)) for k in range(int(t) + 1)]
            terms = (x**k * mpmath.exp(-x) / mpmath.factorial(k) for k, x in enumerate(loads))
            return (1 - mpmath.mpf(rho)) * sum(terms)

    mean = rho / (1 - rho) / 2
    return SimpleNamespace(
        lst=lambda s: (1 - rho) * s / (s - rho * (1 - np.exp(-s))),
        pdf=lambda t: float(rho * (cdf(t) - (cdf(t - 1) if t > 1 else 0))),
        cdf=lambda t: float(cdf(t)),
        sf=lambda t: float(1 - cdf(t)),
        at=lambda p: -0.37 * np.log(p),
        atom=1 - rho,
        moments=[mean, 2 * mean**2 + 2 * mean / 3],
    )


def busy_period(rho, module):
    root, gap = rho**0.5, 1 - rho

    def pdf(t):
        return special.ive(1, 2 * root * t) * np.exp(-((gap / (1 + root)) ** 2) * t) / (root * t)

    return SimpleNamespace(
        lst=lambda s: (1 + rho + s - module.sqrt((1 + rho + s) ** 2 - 4 * rho)) / (2 * rho),
        pdf=pdf,
        cdf=lambda t: integrate.quad(pdf, 0, t, epsabs=0, epsrel=1e-10)[0],
        at=lambda p: -5 * np.log(p),
        moments=[1 / gap, 2 / gap**3],
    )


def known(lst, law, moments):
    return SimpleNamespace(
        lst=lst, pdf=law.pdf, cdf=law.cdf, sf=law.sf, at=law.isf, moments=moments
    )


LAWS = {
    "gamma": st.builds(
        gamma, between(0.01, 500), st.sampled_from([0, 0, 1e-4, 0.3, 0.99]), MODULES
    ),
    "mixture": st.builds(mixture, between(1e-6, 0.5), between(1e-4, 1e8), between(0.3, 20)),
    "wait": st.builds(wait, LOADS, MODULES),
    "fixed wait": st.builds(fixed_wait, LOADS),
    "busy period": st.builds(busy_period, LOADS, MODULES),
    "heavy": st.sampled_from(
        [
            known(lambda s: np.exp(-np.sqrt(2 * s)), stats.levy(), [np.inf] * 2),
            known(lambda s: 1 - s * np.exp(s) * special.exp1(s), stats.lomax(1), [np.inf] * 2),
            known(
                lambda s: 1 - s + s * s * np.exp(s) * special.exp1(s), stats.lomax(2), [1, np.inf]
            ),
            known(
                lambda s: np.sqrt(np.pi / s) / 2 * special.erfcx(0.5 / np.sqrt(s)),
                stats.weibull_min(0.5),
                [2, 24],
            ),
        ]
    ),
}


@pytest.mark.parametrize("family", LAWS)
def test_a_law_is_right_or_warns(family):
    plain = []

    @FEW
    @given(LAWS[family], UNITS, st.floats(0.05, 0.95), between(1e-12, 0.05))
    def check(exact, unit, middle, far):
        law = TransformDistribution(lambda s: exact.lst(unit * s))
        compared(lambda: law.cdf(0), getattr(exact, "atom", 0))
        for n, moment in enumerate(exact.moments, 1):
            compared(lambda n=n: law.moment(n) / unit**n, moment, rtol=1e-8)
        for level in middle, far, 1 - far:
            t = max(exact.at(level), 1e-200)
            for name in sorted({"pdf", "cdf", "sf"} & vars(exact).keys()):
                value = getattr(exact, name)(t) / (unit if name == "pdf" else 1)
                # Beside an atom, an early density is only promised to within rounding.
                atol = 1e-100
                if name == "pdf" and law.atoms()[0].size:
                    atol = 1e-8 / unit / exact.moments[0]
                method = getattr(law, name)
                silent = compared(lambda t=t, f=method: f(t * unit), value, atol=atol)
                plain.extend([silent] * (level == middle))

    check()
    assert np.mean(plain) > 0.8


@pytest.mark.parametrize("method", ["euler", "talbot"])
def test_growth_and_oscillation_are_right_or_warn(method):
    plain = []

    @given(UNITS, st.floats(-30, 200), between(0.1, 3000), between(1e-4, 1), st.floats(0, 1.5))
    def check(t, growth, turns, size, delay):
        delay *= method == "euler" and growth < 5

        def transform(s):
            z = s * t
            return t / z + t * size * np.exp(-delay * z) * turns / ((z - growth) ** 2 + turns**2)

        height = size * np.exp(growth * (1 - delay)) * (delay < 1)
        exact = 1 + height * np.sin(turns * (1 - delay))
        atol = 1e-8 * (1 + height + size)
        plain.append(compared(lambda: invert_laplace(transform, t, method), exact, 0, atol))

    check()
    assert np.mean(plain) > (0.8 if method == "euler" else 0.1)


@FEW
@given(st.floats(0.05, 0.95), UNITS)
def test_a_stable_law_has_no_atom_and_no_mean(index, unit):
    law = TransformDistribution(lambda s: np.exp(-((unit * s) ** index)))
    assert (law.cdf(0), law.mean()) == (0, np.inf)
    k = np.arange(1, 60)
    series = -((-0.2) ** k) * special.rgamma(1 - k * index) / special.factorial(k)
    assert law.sf(unit * 5 ** (1 / index)) == pytest.approx(series.sum(), rel=1e-6)


@FEW
@example(7499, 4.685415760201614, 2.174338346113606e-28)
@given(st.integers(3000, 9000), st.floats(1.2, 5), between(1e-40, 0.1))
def test_the_left_tail_of_a_long_full_queue(capacity, load, level):
    law = ModulatedQueue([[0]], [Stream(load)], [Stream(1)], capacity=capacity).sojourn_time()
    places = np.arange(1, capacity + 1)
    t = stats.gamma(capacity).ppf(level)
    exact = special.softmax(places * np.log(load)) @ special.gammainc(places, t)
    assert compared(lambda: law.cdf(t), exact) or level < 1e-12
