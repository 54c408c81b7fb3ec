import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qlib import BatchNetwork, BatchQueue, ModelError, UnstableError, batch_means
from qlib.batch.published.generating_functions import full_exit_lst
from qlib.batch.referee import follow_in_queue, joint_lengths
from tests.batch.examples import QUEUE

POSITIONS = ["random", "first", "last"]
rate_lists = st.lists(st.just(0.0) | st.floats(0.1, 3), min_size=1, max_size=5).filter(any)


def tasks(rates):
    return np.arange(1, len(rates) + 1) @ rates


@st.composite
def queues(draw):
    arrivals, departures = np.array(draw(rate_lists)), np.array(draw(rate_lists))
    load = draw(st.floats(0.05, 0.6))
    return BatchQueue(arrivals * load * tasks(departures) / tasks(arrivals), departures)


@given(queues(), st.sampled_from(POSITIONS), st.sampled_from(["normal", "any"]))
def test_sojourn_time_matches_the_truncated_chain(queue, position, paths):
    chain = follow_in_queue(queue, 10 + int(-34 / np.log(queue.rho)), position, paths)
    law = queue.sojourn_time(position, paths)
    t = law.mean() * np.array([0, 0.3, 2, 6])
    assert_allclose(law.pdf(t), chain.law().pdf(t), rtol=1e-9)


@given(queues(), st.sampled_from(POSITIONS))
def test_the_generating_functions_agree(queue, position):
    s = np.array([0, 0.5, 2 + 3j])
    ours = queue.completion_probability(position) * queue.sojourn_time(position).lst(s)
    assert_allclose(full_exit_lst(queue, s, position), ours, rtol=1e-8)


@given(queues())
def test_reversing_twice_changes_nothing(queue):
    assert queue.reversed().rho == pytest.approx(queue.rho, rel=1e-13)
    assert_allclose(queue.reversed().reversed().arrivals, queue.arrivals, rtol=1e-12)


def test_the_length_is_geometric():
    lengths = joint_lengths(BatchNetwork([QUEUE["arrivals"]], [QUEUE["departures"]]), [90])
    assert_allclose(BatchQueue(**QUEUE).queue_length().pmf(range(30)), lengths[:30], rtol=1e-11)


def test_littles_law_when_there_are_no_special_arrivals():
    queue = BatchQueue([4], [1, 0.5, 2])
    stay = queue.sojourn_time(paths="any").mean()
    assert 4 * stay == pytest.approx(queue.queue_length().mean(), rel=1e-13)


@pytest.mark.parametrize("position", POSITIONS)
def test_simulation_agrees(position):
    queue = BatchQueue(**QUEUE)
    run = queue.simulate(100_000, seed=3, position=position)
    for exact, (mean, error) in [
        (queue.sojourn_time(position, "any").mean(), batch_means(run.sojourn_time)),
        (queue.sojourn_time(position).mean(), batch_means(run.sojourn_time[run.normal])),
        (queue.completion_probability(position), batch_means(run.normal)),
    ]:
        assert abs(exact - mean) < 4 * error


def test_heavy_load_keeps_its_digits():
    # With singles in and pairs out, rho solves 1 / rho = d (1 + rho).
    spare = 2.0**-40
    queue = BatchQueue([2 - spare], [0, 1])
    gap = 2 * spare / (3 + np.sqrt(9 - 4 * spare))
    assert queue.queue_length().pmf(0) == pytest.approx(gap, rel=1e-13)
    rate = gap * (2 - gap)
    assert queue.sojourn_time(paths="any").sf(60 / rate) == pytest.approx(np.exp(-60), rel=1e-9)


def test_large_batches_do_not_overflow():
    queue = BatchQueue([0] * 999 + [1e-9], [5])
    assert 1e-9 * (queue.rho**-1000 - 1) == pytest.approx(5 * (1 - queue.rho), rel=1e-11)


def test_trailing_zeros_are_ignored():
    assert BatchQueue([1, 0, 0], [2, 0]).special_arrivals.shape == (0,)


@pytest.mark.parametrize("arrivals", [[2, 2], [5], [1, 2]])
def test_a_load_of_one_or_more_is_refused(arrivals):
    with pytest.raises(UnstableError, match="load is 1"):
        BatchQueue(arrivals, [1, 2])


def test_refusals():
    with pytest.raises(ModelError, match="arrivals"):
        BatchQueue([0], [1])
    with pytest.raises(ModelError, match="position"):
        BatchQueue(**QUEUE).sojourn_time(position="middle")
    with pytest.raises(ModelError, match="paths"):
        BatchQueue(**QUEUE).sojourn_time(paths="normal-exit")
    with pytest.raises(ModelError, match="too large"):
        BatchQueue([1] * 1000, [2] * 1000).sojourn_time()


def test_an_event_that_underflows_is_not_conditioned_on():
    queue = BatchQueue([1e-9], [0] * 49 + [1])
    assert queue.sojourn_time(paths="any").mean() == pytest.approx(1)
    for call in queue.sojourn_time, queue.reversed, BatchQueue([1e-9], [1] * 50).reversed:
        with pytest.raises(ModelError, match="arrivals and departures"):
            call()


def test_a_tiny_rate_of_huge_batches_does_not_overflow():
    queue = BatchQueue([1e-20] + [0] * 18 + [1e-320], [1])
    assert queue.rho == pytest.approx(1e-320 ** (1 / 20), rel=1e-5)
