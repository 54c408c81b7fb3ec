"""The methods that every law inherits, against scipy's laws and closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from qlib import MM1, MMC, AccuracyWarning, Deterministic, DiscretePhaseType, ModelError, PhaseType
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.geometric import Geometric


class Plain(ContinuousLaw):
    """A scipy law that offers only what a subclass must."""

    def __init__(self, law):
        self.law = law

    def support(self):
        return self.law.support()

    def _pdf(self, x):
        return self.law.pdf(x)

    def _cdf(self, x):
        return self.law.cdf(x)

    def _sf(self, x):
        return self.law.sf(x)

    def _moment(self, n):
        return self.law.moment(n)

    def _lst(self, s):
        return np.array([self.law.expect(lambda x, z=z: np.exp(-z * x)) for z in s])


EXPONENTIAL = MM1(1, 2).response_time()
PAIRS = [
    (EXPONENTIAL, stats.expon()),
    (PhaseType.erlang(40, 4e-90), stats.gamma(40, scale=1e-91)),
    (Geometric(0.9, 0.1), stats.geom(0.1, loc=-1)),
    (Geometric(1 - 1e-9, 1e-9), stats.geom(1e-9, loc=-1)),
    (DiscretePhaseType.erlang(4, 20), stats.nbinom(4, 0.2, loc=4)),
    *[
        (Plain(law), law)
        for law in (
            stats.gamma(0.1),
            stats.gamma(1e6),
            stats.lognorm(2),
            stats.pareto(4.5),
            stats.uniform(1e3, 1),
        )
    ],
]


@pytest.mark.parametrize(("law", "peer"), PAIRS)
def test_figures_match_scipy(law, peer):
    assert_allclose(law.stats("mvsk")[:2], peer.stats("mv"), rtol=1e-8)
    assert_allclose(law.stats("ks"), peer.stats("sk"), rtol=1e-7, atol=1e-8)
    assert_allclose(law.interval([0, 0.9]), peer.interval([0, 0.9]), rtol=1e-8)
    assert law.entropy() == pytest.approx(peer.entropy(), rel=1e-7, abs=1e-9)
    assert law.expect() == pytest.approx(peer.mean(), rel=1e-8, abs=0)
    cut = peer.isf(1e-4)
    assert law.expect(lambda x: x > cut) == pytest.approx(peer.sf(cut), rel=1e-7)


@pytest.mark.parametrize(
    ("func", "options", "value"),
    [
        (math.log, {}, -np.euler_gamma),
        (math.floor, {}, 1 / math.expm1(1)),
        (lambda x: math.exp(0.9 * x), {}, 10),
        (lambda x: x**40, {}, math.factorial(40)),
        (lambda x: x**-0.5, {}, math.sqrt(math.pi)),
        (lambda x: 1 if x > 300 else 0, {}, math.exp(-300)),
        (lambda x: x < 1e-20, {}, 1e-20),
        (np.cos, {}, 0.5),
        (lambda x: 0, {}, 0),
        (lambda x: 1, {"lb": 1, "ub": 2}, math.exp(-1) - math.exp(-2)),
        (lambda x: x - 1e5, {"lb": 1e5, "conditional": True}, 1),
        (None, {"ub": 1e-30, "conditional": True}, 5e-31),
        (None, {"lb": -np.inf, "ub": -1}, 0),
    ],
)
def test_expectations_of_awkward_functions(func, options, value):
    assert EXPONENTIAL.expect(func, **options) == pytest.approx(value, rel=1e-7, abs=0)


def test_atoms_count_and_so_do_the_ends_of_the_range():
    wait, length = MM1(1, 4).waiting_time(), MM1(1, 2).queue_length()
    assert wait.expect(lambda x: 1, ub=0) == pytest.approx(0.75)
    assert wait.expect(lambda x: x == 0) == pytest.approx(0.75)
    assert wait.entropy() == pytest.approx(special.entr([0.75, 0.25]).sum() + (1 - np.log(3)) / 4)
    assert Deterministic(3).expect(lambda x: x * x, lb=3, ub=3) == pytest.approx(9)
    assert Deterministic(3).entropy() == 0
    assert length.expect(lb=1, ub=2.5) == pytest.approx(0.5)
    assert length.expect(lambda k: k % 2) == pytest.approx(1 / 3)
    assert length.expect(lambda k: 1 / math.factorial(k)) == pytest.approx(math.exp(0.5) / 2)
    assert length.expect(lambda k: 1.9**k) == pytest.approx(10)
    rare = MMC(1, 1, 30).waiting_time()
    assert rare.expect() == pytest.approx(rare.mean(), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("law", "func"),
    [
        (EXPONENTIAL, math.exp),
        (EXPONENTIAL, lambda x: 1 / x),
        (EXPONENTIAL, lambda x: np.sin(1e7 * x)),
        (Plain(stats.pareto(1.5)), np.square),
        (Geometric(0.5, 0.5), lambda k: 2**k),
    ],
)
def test_an_expectation_that_does_not_converge_warns(law, func):
    with pytest.warns(AccuracyWarning, match="not converged"):
        law.expect(func)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda law: law.expect(3), "func"),
        (lambda law: law.expect(lambda x: "a"), "func"),
        (lambda law: law.expect(lambda x: 1j * x), "func"),
        (lambda law: law.expect(lb=np.nan), "lb"),
        (lambda law: law.expect(ub=-1, conditional=True), "ub"),
        (lambda law: law.stats("mean"), "moments"),
        (lambda law: law.interval(90), "confidence"),
    ],
)
def test_mistakes_are_named(call, name):
    with pytest.raises(ModelError, match=name):
        call(EXPONENTIAL)


def test_a_logarithm_near_zero_comes_from_the_other_tail():
    law = Plain(stats.expon())
    assert law.logsf(1e-30) == pytest.approx(-1e-30, rel=1e-12, abs=0)
    assert law.logcdf(100) == pytest.approx(-math.exp(-100), rel=1e-12, abs=0)


@pytest.mark.parametrize(("name", "x"), [("logsf", 1e4), ("logpdf", 1e4), ("logcdf", 1e-200)])
def test_a_logarithm_lost_to_underflow_warns(name, x):
    law = Plain(stats.gamma(3))
    assert law.logcdf(0) == law.logpdf(0) == -np.inf
    with pytest.warns(AccuracyWarning, match="-inf"):
        getattr(law, name)(x)


@pytest.mark.parametrize(
    "law",
    [DiscretePhaseType.geometric(3), DiscretePhaseType.erlang(5, 40), MMC(9, 1, 10).queue_length()],
)
def test_quantiles_invert_a_discrete_law_at_its_own_levels(law):
    k = law.support()[0] + np.arange(60)
    assert_array_equal(law.isf(law.sf(k)), k)
    assert_array_equal(law.ppf(law.cdf(k)), k)


def test_the_variance_of_a_narrow_law_does_not_cancel():
    assert DiscretePhaseType.erlang(50, 50 + 2**-30).var() == pytest.approx(2**-30, rel=1e-9, abs=0)
    assert DiscretePhaseType.erlang(7, 7).var() == 0
    assert Plain(stats.uniform(1e6, 1)).var() == pytest.approx(1 / 12, rel=1e-7)


class Noisy(Plain):
    """A law whose cdf has a small absolute error, as after an inversion."""

    def _cdf(self, x):
        return self.law.cdf(x) + 1e-11 * self.law.cdf(3 * x)


def test_a_quantile_is_not_read_from_noise_in_silence():
    law = Noisy(stats.gamma(50))
    assert law.ppf(1e-6) == pytest.approx(stats.gamma(50).ppf(1e-6), rel=1e-6)
    with pytest.warns(AccuracyWarning, match="quantile"):
        law.ppf([1e-12, 0.5])


def test_a_periodic_law_inverts_its_own_levels():
    law, k = DiscretePhaseType([1, 0], [[0, 1], [0.9, 0]]), np.arange(2, 200, 2)
    assert_array_equal(law.isf(law.sf(k)), k)
    assert_array_equal(law.ppf(law.cdf(k)), k)
