import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import linalg

from qlib import AccuracyWarning, ModelError, ModulatedQueue, Stream
from qlib.modulated import tagged
from qlib.modulated.transform import SojournTransform
from tests.modulated import chains
from tests.modulated.examples import TEN_SERVERS, breakdowns


def little(queue):
    return queue.summary()["mean sojourn time"]


@given(chains.models(largest=8))
def test_random_models_match_a_chain_of_places(arguments):
    queue = ModulatedQueue(**arguments)
    law, (start, rates) = queue.sojourn_time(), chains.tagged(queue)
    assert law.mean() == pytest.approx(little(queue), rel=1e-11)
    t = 2 * law.mean()
    assert law.sf(t) == pytest.approx((start @ linalg.expm(t * rates)).sum(), rel=1e-10)


@given(chains.models())
def test_the_doubled_transform_matches_the_chain(arguments):
    queue = ModulatedQueue(**arguments | {"killing": "head-per"})
    s = np.array([1e-3, 0.7, 2 + 5j])
    assert_allclose(SojournTransform(queue._solution)(s), queue.sojourn_time().lst(s), rtol=1e-11)


def test_the_countdown_is_exact_for_an_infinite_queue():
    finite, infinite = (
        ModulatedQueue(**TEN_SERVERS, capacity=capacity, killing="head-per").sojourn_time()
        for capacity in (450, None)
    )
    assert_allclose(infinite.sf([0.1, 2, 8]), finite.sf([0.1, 2, 8]), rtol=1e-10)


@pytest.mark.parametrize(
    ("load", "capacity"), [(0.5, None), (1 - 2.0**-20, None), (0.9, 5000), (0.9999, 10**6)]
)
def test_mm1_is_exponential_into_the_far_tail(load, capacity):
    law = ModulatedQueue([[0]], [Stream(load)], [Stream(1)], capacity=capacity).sojourn_time()
    x = np.array([0.01, 1, 30])
    assert_allclose(law.sf(x / (1 - load)), np.exp(-x), rtol=1e-7)


def test_a_long_overloaded_queue_is_erlang_by_place():
    law = ModulatedQueue([[0]], [Stream(2)], [Stream(1)], capacity=10**5).sojourn_time()
    # The place is the capacity less a geometric number of mean 1 and variance 2.
    assert_allclose([law.mean(), law.var()], [10**5 - 1, 10**5 + 1], rtol=1e-7)


@pytest.mark.parametrize("killing", chains.MODES[:2])
def test_truncation_settles_on_the_untruncated_law(killing):
    light = {"killing": killing, "arrivals": [Stream(0.5, 0.3)]}
    exact = tagged.tagged_chain(breakdowns(capacity=80, **light)._solution, cap=79)
    for capacity in (80, 200, None):
        law = breakdowns(capacity=capacity, **light).sojourn_time()
        assert_allclose(law.sf([0.5, 4, 15]), exact.sf([0.5, 4, 15]), rtol=1e-8)
        assert law.mean() == pytest.approx(exact.mean(), rel=1e-9)
    assert law.var() == pytest.approx(exact.var(), rel=1e-8)


def test_an_infinite_stand_in_warns_where_it_could_differ():
    with pytest.warns(AccuracyWarning, match="infinite"):
        breakdowns(capacity=110, arrivals=[Stream(0.3, 0.3)]).sojourn_time().sf(300)


def test_truncation_warns_at_its_limit(monkeypatch):
    monkeypatch.setattr(tagged, "MAX_LINKED_STATES", 200)
    with pytest.warns(AccuracyWarning, match="not settled"):
        breakdowns(capacity=None).sojourn_time().sf(5)


def test_a_chain_past_the_limit_is_refused():
    law = breakdowns(arrivals=[Stream(3, 0.5)], capacity=10**6).sojourn_time()
    with pytest.raises(ModelError, match="capacity"):
        law.sf(law.mean())


@pytest.mark.parametrize(
    "changes",
    [
        {"arrivals": [Stream(0.9999 / breakdowns().load, 0.5)]},
        {"negatives": [Stream(3, 0.4)]},
        {"services": [], "negatives": [Stream(4, 0.4)]},
    ],
)
def test_a_long_truncated_chain_obeys_littles_law(changes):
    queue = breakdowns(capacity=None, **changes)
    chain = tagged.tagged_chain(queue._solution, cap=200)
    assert chain.mean() == pytest.approx(little(queue), rel=1e-9)
