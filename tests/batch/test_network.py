import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib import BatchNetwork, ModelError, UnstableError, batch_means
from qlib.batch.referee import joint_lengths
from tests.batch.examples import NETWORK


@pytest.mark.parametrize("extra", [{}, {(1, 1, 1, 2): 0.1}])
def test_the_product_form_solves_global_balance(extra):
    network = BatchNetwork(**NETWORK | {"routing": NETWORK["routing"] | extra})
    first, second = (network.queue_length(node).pmf(range(8)) for node in (0, 1))
    assert_allclose(joint_lengths(network, [32, 50])[:8, :8], np.outer(first, second), rtol=1e-8)


def test_simulation_agrees():
    network = BatchNetwork(**NETWORK)
    mean, error = batch_means(network.simulate(100_000, seed=2).queue_length)
    assert (abs(mean - network.rho / (1 - network.rho)) < 4 * error).all()


@pytest.mark.parametrize("leave", [0.5, 2.0**-10, 2.0**-20])
def test_strong_feedback_gives_jacksons_answer(leave):
    routing = {(0, 1, 1, 1): 1.0, (1, 1, 0, 1): 1 - leave}
    network = BatchNetwork([[0.9 * leave], [0]], [[1], [2]], routing)
    assert_allclose(network.rho, [0.9, 0.45], rtol=1e-14 / leave)


def test_discards_thin_the_traffic():
    network = BatchNetwork([[2], [0], [0]], [[0, 0, 0, 1], [1.5], [1]], {(0, 4, 1, 4): 1})
    assert 0 < network.rho[1] < 1
    assert network.queue_length(2).pmf(0) == 1


@pytest.mark.parametrize("routing", [{(0, 1, 0, 1): 1.0}, {(0, 1, 0, 3): 0.5}, {(0, 1, 1, 9): 1}])
def test_overload_is_refused(routing):
    with pytest.raises(UnstableError, match="node"):
        BatchNetwork([[1e-3], [0]], [[1], [5e-3]], routing)


@pytest.mark.parametrize(
    "routing", [{(0, 1, 1, 1): 0.8, (0, 1, 0, 1): 0.3}, {(0, 1, 2, 1): 1}, {(0, 0, 1, 1): 1}]
)
def test_bad_routes_are_refused(routing):
    with pytest.raises(ModelError, match="routing"):
        BatchNetwork(**NETWORK | {"routing": routing})


def test_the_repr_builds_the_same_network():
    network = BatchNetwork(**NETWORK)
    assert eval(repr(network)).routing == network.routing


def test_a_node_that_nothing_reaches_is_always_empty():
    law = BatchNetwork([[1], [0]], [[2], [3]]).queue_length(1)
    assert (law.pmf(0), law.sf(0), law.ppf(1)) == (1, 0, 0)


def test_the_largest_networks():
    dense = {(i, 1, j, 1): 0.5 / 200 for i in range(200) for j in range(200)}
    network = BatchNetwork([[0.5]] * 200, [[2]] * 200, dense)
    assert_allclose(network.rho, 0.5, rtol=1e-12)
    assert network.simulate(10, seed=1).queue_length.shape == (10, 200)
    ring = {(i, 1, (i + 1) % 200, 1): 1.0 for i in range(200)}
    with pytest.raises(UnstableError, match="node 0"):
        BatchNetwork([[0.001]] * 200, [[2]] * 200, ring)
