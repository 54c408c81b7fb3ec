import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import linalg, special

from qlib import AccuracyWarning, ModelError, ModulatedQueue, Stream, UnstableError
from qlib.modulated import referee, sojourn, tagged, walk
from qlib.modulated.handover import HandoverTransform
from qlib.modulated.inverted import InvertedSojournTime
from qlib.modulated.transform import SojournTransform
from qlib.modulated.unbounded import UnboundedTransform
from tests.modulated import strategies
from tests.modulated.examples import TEN_SERVERS, breakdowns, many_phases


def little(queue):
    return queue.summary()["mean sojourn time"]


def written(queue, cap, safe=False):
    return tagged.tagged_chain(queue._solution, cap, safe).written_down()


@given(strategies.models(largest=8))
def test_random_models_match_a_chain_of_places(arguments):
    queue = ModulatedQueue(**arguments)
    law, (start, rates) = queue.sojourn_time(), referee.tagged(queue)
    assert law.mean() == pytest.approx(little(queue), rel=1e-11)
    t = 2 * law.mean()
    assert law.sf(t) == pytest.approx((start @ linalg.expm(t * rates)).sum(), rel=1e-10)


@given(strategies.models())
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


@pytest.mark.parametrize("capacity", [10**5, 10**6, 10**9])
def test_a_long_overloaded_queue_is_erlang_by_place(capacity):
    law = ModulatedQueue([[0]], [Stream(2)], [Stream(1)], capacity=capacity).sojourn_time()
    # The place is the capacity less a geometric number of mean 1 and variance 2.
    assert_allclose([law.mean(), law.var()], [capacity - 1, capacity + 1], rtol=1e-7)
    t, short = capacity + capacity**0.5 * np.array([-50, -2, 0, 2, 10, 30]), np.arange(200)
    tails = special.gammaincc(capacity - short, t[:, None]) @ 0.5 ** (short + 1)
    assert_allclose(law.sf(t), tails, rtol=1e-8)


def test_a_long_queue_at_load_one_is_uniform_up_to_its_edge():
    capacity = 10**6
    law = ModulatedQueue([[0]], [Stream(1)], [Stream(1)], capacity=capacity).sojourn_time()
    t = capacity * np.array([0.01, 0.5, 0.99, 1, 1.005, 1.03])
    assert_allclose(law.pdf(t), special.gammaincc(capacity, t) / capacity, rtol=1e-8)


@pytest.mark.parametrize(
    "changes", [{"capacity": None}, {"capacity": 3}, {"capacity": 200, "arrivals": [Stream(6)]}]
)
def test_inversion_matches_the_chain_into_the_far_tail(changes):
    queue = breakdowns(killing="head-per", **changes)
    transform = SojournTransform(queue._solution)
    chain, law = queue.sojourn_time(), InvertedSojournTime(transform, little(queue))
    t = np.append(0, chain.isf([0.99, 0.5, 1e-2, 1e-4, 1e-9, 1e-60]))
    assert_allclose([law.sf(t), law.pdf(t)], [chain.sf(t), chain.pdf(t)], rtol=1e-8)


@given(strategies.models(largest=8))
def test_a_walk_matches_the_chain(arguments):
    queue = ModulatedQueue(**arguments)
    t = np.array([1, 20]) / queue._rules.fastest
    for cap, safe in (2, False), (2, True), (7, False):
        walked = walk.Walk(tagged.tagged_chain(queue._solution, cap, safe)).law(t[1])
        assert_allclose(walked.sf(t), written(queue, cap, safe).sf(t), rtol=1e-11)


@given(strategies.models(largest=12))
def test_the_two_kinds_of_cap_enclose_the_true_tail(arguments):
    queue = ModulatedQueue(**arguments)
    t = little(queue) * np.array([0.2, 1, 5])
    tails = [law.sf(t) for law in (written(queue, 2), written(queue, 11), written(queue, 2, True))]
    assert (np.diff(np.log(tails), axis=0) > -1e-11).all()


@pytest.mark.parametrize(
    ("phases", "load", "changes"),
    [
        (30, 0.7, {}),
        (12, 0.7, {"killing": "tail-safe", "capacity": 45}),
        (40, 0.95, {"killing": "head-per"}),
    ],
)
def test_many_phases_match_the_two_that_they_lump_to(phases, load, changes):
    many, two = (many_phases(n, load, **changes).sojourn_time() for n in (phases, 2))
    t = two.isf([0.9, 0.1, 1e-6])
    assert_allclose([*many.sf(t), many.var()], [*two.sf(t), two.var()], rtol=2e-8)


def test_a_rare_slow_phase_shows_in_the_far_tail_of_a_walk():
    arguments = [[-1e-14, 1e-14], [0.01, -0.01]], [Stream(0.2)], [Stream(2)], [Stream(1)], [1, 0]
    queue = ModulatedQueue(*arguments)
    walked = walk.Walk(tagged.tagged_chain(queue._solution, cap=170)).law(500)
    assert_allclose(walked.sf(500), queue.sojourn_time().sf(500), rtol=1e-7)


@pytest.mark.parametrize(("load", "changes"), [(1.001, {"killing": "tail-safe"}), (3, {})])
def test_the_handover_matches_a_chain_of_every_place(load, changes):
    arguments = {
        "generator": [[-1, 1], [2, -2]],
        "services": [Stream([1, 0.5], 0.1)],
        "negatives": [Stream([0.02, 0.05], 0.1)],
        "servers": [1, 2],
        "capacity": 300,
    } | changes
    rate = load / ModulatedQueue(arrivals=[Stream([1, 2], 0.2)], **arguments).load
    queue = ModulatedQueue(arrivals=[Stream([rate, 2 * rate], 0.2)], **arguments)
    law = InvertedSojournTime(HandoverTransform(queue._solution), little(queue))
    exact, t = written(queue, 14, safe=True), [1, 60, 260, 420]
    assert_allclose([*law.sf(t), law.var()], [*exact.sf(t), exact.var()], rtol=1e-8)


def test_a_million_places_at_a_load_just_above_one():
    capacity, arrival, kill = 10**6, 1.3001, 0.3
    queue = ModulatedQueue([[0]], [Stream(arrival)], [Stream(1)], [Stream(kill)], capacity=capacity)
    # Exactly 1 in 1.3 is served. Away from the top, its place has the law of the queue's length.
    t, ratio = np.array([9e5, 9.7e5]), 1.3 / arrival
    shorter = np.exp(t * (1 / ratio - 1) + capacity * np.log(ratio))
    assert_allclose(queue.sojourn_time().sf(t), (1 - kill / arrival) * (1 - shorter), rtol=1e-3)
    assert queue.sojourn_time().sf(1e5) == pytest.approx(1 / 1.3, rel=1e-8)


@pytest.mark.parametrize(
    "changes", [{}, {"services": [], "negatives": [Stream(6, 0.4)], "killing": "tail-safe"}]
)
def test_the_unbounded_transform_matches_a_long_chain(changes):
    queue = breakdowns(capacity=None, **changes)
    law = InvertedSojournTime(UnboundedTransform(queue._solution), little(queue))
    exact = written(queue, 120)
    t = exact.isf([0.99, 0.5, 1e-3, 1e-12])
    assert_allclose([law.sf(t), law.pdf(t)], [exact.sf(t), exact.pdf(t)], rtol=1e-8)
    assert law.var() == pytest.approx(exact.var(), rel=1e-8)


@pytest.mark.parametrize(
    ("streams", "capacity", "t", "tail"),
    [
        ([[Stream(0.999)], [Stream(1)], [Stream(1e-9, 1 - 1e-8)]], None, 5000, 0.006704375104103),
        ([[Stream(0.01, 0.99)], [Stream(1)], [Stream(0.01, 0.98)]], None, 1500, 0.00545916805617),
        ([[Stream(0.9)], [], [Stream(1)]], 100, 10, 0.1414054346042),
    ],
    ids=["rare flush", "long batches", "no service"],
)
def test_tail_killing_gives_the_values_of_closed_forms(streams, capacity, t, tail):
    law = ModulatedQueue([[0]], *streams, capacity=capacity).sojourn_time()
    assert law.sf(t) == pytest.approx(tail, rel=1e-9)


def test_an_overloaded_queue_of_a_million_kills_early_or_serves_late():
    queue = ModulatedQueue([[0]], [Stream(9)], [Stream(1)], [Stream(1)], capacity=10**6)
    law = queue.sojourn_time()
    assert_allclose(law.sf([100, 9e5]), 0.5, rtol=1e-8)
    assert law.isf(0.25) == pytest.approx(10**6, abs=2)


def test_customers_who_are_never_served_stay_out_of_littles_law():
    queue = breakdowns(services=[], negatives=[Stream(4, 0.4)], killing="tail-safe", capacity=9)
    assert queue.queue_length().pmf(0) == 0
    assert_allclose(queue.probabilities(range(10)), referee.equilibrium(queue), rtol=1e-12)
    assert queue.sojourn_time().mean() == pytest.approx(little(queue), rel=1e-11)
    assert queue.simulate(20_000, 1).sojourn_time.mean() == pytest.approx(little(queue), rel=0.15)


@pytest.mark.parametrize(
    "changes", [{"negatives": [], "capacity": 10**6}, {"killing": "tail-safe", "capacity": 1}]
)
def test_a_queue_that_nobody_leaves_stays_full(changes):
    queue = breakdowns(services=[], **changes)
    assert_allclose(queue.probabilities(queue.capacity), np.array([2, 10, 25]) / 37)
    assert_allclose([queue.loss_probability, queue.queue_length().mean()], [1, queue.capacity])
    for ask in queue.sojourn_time, lambda: queue.simulate(10):
        with pytest.raises(ModelError, match="stays full"):
            ask()
    with pytest.raises(UnstableError):
        breakdowns(services=[], negatives=[], capacity=None)


@pytest.mark.parametrize("killing", strategies.MODES[:2])
def test_truncation_settles_on_the_untruncated_law(killing):
    light = {"killing": killing, "arrivals": [Stream(0.5, 0.3)]}
    exact = written(breakdowns(capacity=80, **light), 79)
    for capacity in (80, 200, None):
        law = breakdowns(capacity=capacity, **light).sojourn_time()
        assert_allclose(law.sf([0.5, 4, 15]), exact.sf([0.5, 4, 15]), rtol=1e-8)
        assert law.mean() == pytest.approx(exact.mean(), rel=1e-9)
    assert law.var() == pytest.approx(exact.var(), rel=1e-8)


def test_a_capacity_that_is_hardly_reached_still_cuts_the_far_tail():
    queue = ModulatedQueue([[0]], [Stream(0.7)], [Stream(1)], [Stream(0.2)], capacity=110)
    t = [5, 100, 400]
    assert_allclose(queue.sojourn_time().sf(t), written(queue, 109).sf(t), rtol=1e-8)


def test_an_infinite_stand_in_warns_if_no_chain_fits(monkeypatch):
    monkeypatch.setattr(tagged, "MAX_NODES", 2000)
    queue = ModulatedQueue([[0]], [Stream(0.7)], [Stream(1)], [Stream(0.2)], capacity=110)
    with pytest.warns(AccuracyWarning, match="infinite"):
        queue.sojourn_time().sf(400)


def test_truncation_warns_with_the_gap_between_its_bounds(monkeypatch):
    queue = ModulatedQueue([[0]], [Stream(1.3)], [Stream(1)], [Stream(0.8)], capacity=60)
    exact = written(queue, 59).sf(30)
    monkeypatch.setattr(tagged, "MAX_NODES", 5000)
    with pytest.warns(AccuracyWarning, match="relative error of") as caught:
        found = sojourn.sojourn_time(queue._solution).sf(30)
    assert abs(found / exact - 1) < float(str(caught[0].message).split(":")[0].split()[-1])


def test_a_chain_past_the_limit_is_refused():
    queue = ModulatedQueue([[0]], [Stream(2)], [], [Stream(1.99999)], capacity=10**6)
    with pytest.raises(ModelError, match="capacity"):
        queue.sojourn_time().sf(10)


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
    assert written(queue, 200).mean() == pytest.approx(little(queue), rel=1e-9)
