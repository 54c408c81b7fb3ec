import math

import pytest
from scipy import stats

from qlib import Deterministic, ModelError
from qlib.laws.general import general_law, named_law, tail_index, true_moment
from tests.contract import MISTAKES


@pytest.mark.parametrize(
    "value",
    [
        *MISTAKES,
        2.0,
        stats.norm(5),
        stats.expon(scale=-1),
        stats.expon(scale=math.inf),
        stats.expon(scale=[1, 2]),
        stats.gamma(math.nan),
        stats.poisson(2, loc=-1),
        stats.geom(2),
    ],
)
def test_what_is_not_one_non_negative_law_is_refused(value):
    with pytest.raises(ModelError, match="service"):
        general_law("service", value)


def test_histograms_and_tables_need_no_freezing():
    histogram = stats.rv_histogram(([1, 1], [0, 1, 2]))
    table = stats.rv_discrete(values=([0.5, 2], [0.5, 0.5]))
    assert true_moment(general_law("service", histogram), 1) == pytest.approx(1)
    assert true_moment(general_law("service", table), 2) == pytest.approx(2.125)


@pytest.mark.parametrize(
    ("law", "index"),
    [
        (stats.pareto(1.5), 1.5),
        (stats.pareto(2, scale=1e-9), 2),
        (stats.lomax(1, 3, 1e9), 1),
        (stats.lomax(30), 30),
        (stats.invweibull(0.4), 0.4),
        (stats.fisk(0.9), 0.9),
        (stats.fisk(3), 3),
        (stats.burr12(2, 1.5), 3),
        (stats.mielke(2, 1.5), 1.5),
        (stats.f(3, 4), 2),
        (stats.invgamma(2), 2),
        (stats.halfcauchy(), 1),
        (stats.levy(), 0.5),
        (stats.genpareto(0.5), 2),
        (stats.zipf(3), 2),
        (stats.yulesimon(2), 2),
    ],
)
def test_moments_exist_only_below_the_tail_index(law, index):
    assert tail_index(law) == pytest.approx(index, rel=1e-4)
    assert true_moment(law, math.ceil(index)) == math.inf
    assert index > 5 or 0 < true_moment(law, math.ceil(index) - 1) < math.inf


@pytest.mark.parametrize(
    ("law", "third"),
    [
        (stats.expon(scale=1e9), 6e27),
        (stats.lognorm(5), math.exp(112.5)),
        (stats.weibull_min(0.1), math.factorial(30)),
        (stats.uniform(), 0.25),
        (stats.poisson(1), 5),
        (Deterministic(2), 8),
    ],
)
def test_lighter_tails_have_every_moment(law, third):
    assert tail_index(law) == math.inf
    assert true_moment(law, 3) == pytest.approx(third)


def test_a_law_is_built_from_plain_data():
    law = named_law("service", {"name": "lognorm", "s": 0.8, "scale": 2})
    assert law.mean() == pytest.approx(2 * math.exp(0.32))
    assert named_law("service", {"name": "binom", "n": 4, "p": 0.5}).rvs(random_state=1) <= 4


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("expon", "name a law"),
        ({"name": "lognormal", "s": 1}, "did you mean 'lognorm'"),
        ({"name": "describe"}, "name a scipy.stats law"),
        ({"name": "lognorm"}, "parameters of lognorm: s, loc"),
        ({"name": "expon", "rate": 2}, "parameters of expon"),
        ({"name": "expon", "scale": "1 + 1"}, "scale must be a number"),
        ({"name": "deterministic", "value": -1}, "value must not be negative"),
        ({"name": "norm"}, "never be negative"),
        ({"name": "poisson_binom", "p": 0.5}, "valid"),
    ],
)
def test_mistakes_in_plain_data_are_named(data, message):
    with pytest.raises(ModelError, match=f"service.*{message}"):
        named_law("service", data)
