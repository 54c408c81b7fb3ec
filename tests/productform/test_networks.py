import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from qlib import ClosedNetwork, ModelError, OpenNetwork, UnstableError, batch_means
from qlib.productform.published import transform_by_reversal
from qlib.productform.referee import TaggedTask, TruncatedChain, network_rules
from tests.productform.examples import CYCLE, LINE, SIMON_FOLEY


@st.composite
def closed_networks(draw):
    """A cycle with a few more links, self-loops among them."""
    size = draw(st.integers(3, 4))
    nodes, weights = st.integers(0, size - 1), st.floats(0.5, 2)
    routing = np.roll(np.eye(size), 1, axis=1)
    for link in draw(st.lists(st.tuples(nodes, nodes), max_size=2)):
        routing[link] += draw(weights)
    rates = [draw(weights) for _ in range(size)]
    return ClosedNetwork(rates, routing / routing.sum(axis=1)[:, None], draw(st.integers(2, 4)))


def closed_chain(network, population):
    size = len(network.routing)
    rules = network_rules(network.service_rates, network.routing)
    return TruncatedChain(rules, (population,) + (0,) * (size - 1), size, population)


@given(closed_networks(), st.integers(1, 4))
def test_the_formula_holds_on_the_paths_accepted_and_fails_on_the_others(network, length):
    assume(length <= len(network.routing))
    path, s = list(range(length)), [0.7, 0.1, 1.9, 0.4][:length]
    tagged = TaggedTask(closed_chain(network, network.population), path)
    others = closed_chain(network, network.population - 1).probabilities
    states, rates = np.array(list(others))[:, path], network.service_rates[path]
    formula = transform_by_reversal(states, list(others.values()), rates, s)
    try:
        law = network.path_time(path)
    except ModelError:
        assert formula != pytest.approx(tagged.joint_lst(s), rel=1e-8)
    else:
        assert formula == pytest.approx(tagged.joint_lst(s), rel=1e-12)
        t = law.mean() * np.array([0.1, 1, 8])
        assert_allclose(law.sf(t), tagged.response_time().sf(t), rtol=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("population", [1, 2, 1000])
def test_a_balanced_cycle_takes_an_erlang_time(population, unit):
    law = ClosedNetwork([unit] * 3, CYCLE, population).path_time([1, 2, 0])
    erlang = stats.gamma(population + 2, scale=1 / unit)
    t = erlang.isf([0.999, 0.5, 1e-30])
    assert_allclose([law.sf(t), law.pdf(t)], [erlang.sf(t), erlang.pdf(t)], rtol=1e-10)


@pytest.mark.parametrize("rates", [(1, 1 + 1e-9, 1 - 1e-12), (1e-3, 1, 1e3), (5, 1, 1.01)])
def test_a_long_cycle_against_the_sum_over_states(rates):
    population = 600
    law = ClosedNetwork(rates, CYCLE, population).path_time([0, 1, 2])
    pairs = np.argwhere(np.add.outer(*[np.arange(population)] * 2) < population)
    states = np.column_stack([pairs, population - 1 - pairs.sum(axis=1)])
    logs = -states @ np.log(rates)
    weights, s = np.exp(logs - logsumexp(logs)), 2 / law.mean()
    assert law.lst(s) == pytest.approx(transform_by_reversal(states, weights, rates, s), rel=1e-10)
    t = law.mean() * np.linspace(0.6, 1.5, 200)
    assert np.trapezoid(law.pdf(t) * np.exp(-s * t), t) == pytest.approx(law.lst(s), rel=1e-10)


def test_the_mean_cycle_time_obeys_littles_law():
    network = ClosedNetwork([1, 2, 3], CYCLE, 50)
    assert network.path_time([0, 1, 2]).mean() * network.throughputs[0] == pytest.approx(50, 1e-12)
    assert ClosedNetwork([2], [[1]], 7).path_time([0]).mean() == pytest.approx(3.5)


def test_an_open_path_with_feedback_against_the_forward_chain():
    arguments = [0.3, 0.1], [4, 5], [[0.2, 0.7], [0.3, 0]]
    chain = TruncatedChain(network_rules(*arguments[1:], arguments[0]), (0, 0), 2, 16)
    for path in itertools.permutations([0, 1]):
        expected = TaggedTask(chain, path).joint_lst([2, 2])
        assert OpenNetwork(*arguments).path_time(path).lst(2) == pytest.approx(expected, rel=1e-10)


def test_heavy_load_in_an_open_network():
    network = OpenNetwork([0.1, 0], [0.4 + 1e-13, 1], [[0, 1], [0.75, 0]])
    spare = Fraction(0.4 + 1e-13) - 4 * Fraction(0.1)
    assert network.path_time([0]).mean() == pytest.approx(float(1 / spare), rel=1e-13)
    network = OpenNetwork([0.1], [0.1 / 0.3 + 1e-13], [[0.7]])
    spare = Fraction(0.1 / 0.3 + 1e-13) - Fraction(0.1) / (1 - Fraction(0.7))
    assert network.path_time([0]).mean() == pytest.approx(float(1 / spare), rel=1e-13)


def test_the_overtaking_route_is_named():
    detour = [[0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
    with pytest.raises(ModelError, match="route 0 -> 3 -> 2, which avoids node 1"):
        OpenNetwork([1, 0, 0, 0], [2] * 4, detour).path_time([0, 1, 2])


@pytest.mark.parametrize(
    ("network", "path"),
    [
        (OpenNetwork([1, 0, 0], [2, 1, 2], SIMON_FOLEY), [0, 2]),
        (OpenNetwork([1, 0.5], [4, 5], [[0.2, 0.7], [0.3, 0]]), [1, 0]),
        (ClosedNetwork([4, 2, 1], [[0, 0.7, 0.3], [1, 0, 0], [1, 0, 0]], 6), [1, 0, 2]),
    ],
)
def test_simulation(network, path):
    samples, law = network.simulate(10_000, seed=1, path=path), network.path_time(path)
    visits = network.simulate(20_000, seed=2)
    for values, expected in [
        (samples.response > law.ppf(0.9), 0.1),
        (samples.sojourns[:, 1], network.path_time(path[1:2]).mean()),
        (visits.sojourn[visits.node == 0], network.path_time([0]).mean()),
    ]:
        mean, error = batch_means(values)
        assert abs(mean - expected) <= 4 * error


def test_unstable_networks():
    for arguments in [([0.3], [1], [[0.7]]), ([1, 0, 0], [2, 2, 2], CYCLE), ([2], [1], [[0]])]:
        with pytest.raises(UnstableError, match="load"):
            OpenNetwork(*arguments)
    unused_trap = OpenNetwork([1, 0], [2, 1], [[0, 0], [0, 1]])
    assert unused_trap.path_time([0]).mean() == 1


def test_mistakes_are_named():
    line = OpenNetwork([0, 1, 0], [2, 2, 2], LINE)
    ring = np.roll(np.eye(11), 1, axis=1)
    for ask, message in [
        (lambda: line.path_time([2, 1]), r"routing\[2\]\[1\] is 0"),
        (lambda: line.path_time([1, 3]), r"path\[1\] must be at most 2"),
        (lambda: line.path_time([0, 1]), "some task visits"),
        (lambda: line.path_time([]), "path must not be empty"),
        (lambda: ClosedNetwork([1] * 3, CYCLE, 2).path_time([0, 1, 2, 0]), "twice"),
        (lambda: ClosedNetwork([1] * 11, ring, 10_000).path_time(range(11)), "at most 4 nodes"),
        (lambda: ClosedNetwork([1] * 3, LINE, 2), r"routing\[2\] must sum to 1"),
        (lambda: ClosedNetwork([1, 1], [[0, 1], [0, 1]], 2), "every other"),
        (lambda: OpenNetwork([1], [2], [[1.5]]), "at most 1"),
        (lambda: OpenNetwork([1, 1], [2], [[0]]), "arrival_rates must have 1 entries"),
        (lambda: OpenNetwork([1, 0], [2, 2], [[0, 1e-12], [0, 0]]).simulate(9, path=[1]), "count"),
    ]:
        with pytest.raises(ModelError, match=message):
            ask()


def test_balanced_loads_with_rates_far_apart_at_the_largest_population():
    # The fast node is visited a thousand times a lap, and holds a uniform number of the others.
    law = ClosedNetwork([1000, 1], [[0.999, 0.001], [1, 0]], 10_000).path_time([0, 1])
    slow = np.arange(1, 10_001)
    fast_times = (10_001 - slow) / 1000  # their spread is negligible beside the slow node's
    expected = stats.gamma(slow).sf(9000 - fast_times).mean()
    assert law.sf(9000) == pytest.approx(expected, rel=1e-7)
