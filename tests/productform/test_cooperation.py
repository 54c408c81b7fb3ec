import pickle

import numpy as np
import pytest
from hypothesis import assume, given, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from qlib import (
    Automaton,
    Cooperation,
    ErlangFeedback,
    ErlangTandem,
    ModelError,
    Passive,
    UnstableError,
)
from qlib.numerics.chains.markov import explore, stationary
from tests.productform.automata import erlang, joint_law, product_form, queue, server


@st.composite
def finite_automata(draw, active, passive):
    """A ring of plain arcs, so that it is irreducible, and some labelled arcs anywhere."""
    size = draw(st.integers(1, 4))
    states, rates = st.integers(0, size - 1), st.floats(0.1, 10)
    arcs = [(i, None, draw(rates), (i + 1) % size) for i in range(size)]
    for action in active:
        arcs += draw(
            st.lists(st.tuples(states, st.just(action), rates, states), min_size=1, max_size=3)
        )
    for action in passive:
        for source in draw(st.sets(states, min_size=1)):
            weight = draw(st.sampled_from([1.0, 0.3]))
            arcs += [(source, action, Passive(w), draw(states)) for w in (weight, 1 - weight)]
    return Automaton(arcs)


@given(finite_automata("ac", "b"), finite_automata("b", "ac"))
def test_perturbed_random_automata_match_their_joint_chain(first, second):
    try:
        pair = Cooperation(first, second).perturbed()
    except UnstableError:
        assume(False)
    states, law = joint_law(pair)
    assert_allclose(product_form(pair, states), law, rtol=1e-9)
    same, rates = explore(states, lambda state: [(a.target, a.rate) for a in pair.arcs(*state)])
    assert same == states
    assert_allclose(stationary(rates), law, rtol=1e-9)
    for part, actions in (first, "ac"), (second, "b"):
        for action in actions:  # the loops are smallest: some state needs none
            assert min(pair.added_rate(action, state) for state in part.states()) == 0


@pytest.mark.parametrize("phases", [2, 3])
def test_loops_alone_give_the_plain_erlang_queue_a_product_form(phases):
    plain = Cooperation(erlang(0.5, 3 * phases, phases), server(12))
    assert plain.violations() == [(1, 0, "a", (1, 0)), (4, 0, "a", (1, 1))]
    assert plain.added_rate("a", (1, 1)) == 0
    with pytest.raises(ModelError, match=r"condition 4.*'a'.*\(1, 1\)"):
        plain.probability((0, 0), (0, 0))
    pair = pickle.loads(pickle.dumps(plain.perturbed()))
    assert (pair.violations(), pair.rates) == ([], plain.rates)
    states, law = joint_law(pair, levels=20)
    assert_allclose(product_form(pair, states), law, atol=1e-9)


@pytest.mark.parametrize("phases", [2, 5])
def test_the_engine_agrees_with_the_tandem(phases):
    tandem = ErlangTandem(1, 3 * phases, 20, phases)
    extra = [((0, 0), None, rate, (1, b)) for b, rate in enumerate(tandem.special_rates, 1)]
    extra += [((1, b), "a", tandem.kappa * 3 * phases, (1, b)) for b in range(1, phases)]
    pair = Cooperation(erlang(1, 3 * phases, phases, extra), server(20))
    for n, phase, m in (0, 0, 0), (1, 1, 2), (200, 0, 90):
        expected = tandem.probability(n, phase, m)
        assert pair.probability((n, phase), (m, 0)) == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("back", [0, 0.4, 0.99, 0.9999])
def test_jackson_feedback(back, unit):
    first = queue([(None, (1 - back) * unit), ("b", Passive())], [("a", 1.01 * unit)])
    second = queue([("a", Passive())], [("b", 3 * back * unit), (None, 3 * (1 - back) * unit)])
    pair = Cooperation(first, second)
    assert_allclose(list(pair.rates.values()), [unit, back * unit], rtol=1e-10)
    expected = (1 - 1 / 1.01) / 1.01 * (2 / 3)
    assert pair.probability((1, 0), (0, 0)) == pytest.approx(expected, rel=1e-8)


def test_erlang_feedback():
    second = queue([("a", Passive()), (None, 0.3)], [("b", 2.7), (None, 6.3)])
    pair = Cooperation(erlang(Passive(), 6, action="b"), second)
    expected = ErlangFeedback(6, 9, 0.3, 0.7)
    assert_allclose([*pair.rates.values()], [6 * expected.kappa, expected.arrival_rate], rtol=1e-11)


def test_queues_that_only_negative_customers_keep_stable():
    def rival(kills, killed_by):
        return queue([(None, 1.2)], [(kills, 1), (killed_by, Passive())])

    pair = Cooperation(rival("a", "b"), rival("b", "a"))
    assert_allclose([*pair.rates.values()], np.roots([1, 1, -1.2]).max(), rtol=1e-12)
    assert pair.violations() == [(3, 0, "b", (0, 0)), (3, 1, "a", (0, 0))]


def test_a_network_with_no_arrivals_empties():
    second = queue([("a", Passive())], [("b", 1), (None, 2)])
    pair = Cooperation(queue([("b", Passive())], [("a", 2)]), second)
    assert pair.rates == {"a": 0, "b": 0}
    assert pair.probability((0, 0), (0, 0)) == 1


def test_a_supremum_that_is_approached_slowly():
    # Two phases decay at one rate, so their mix settles only like 1/n.
    arcs = [((0, 0), None, 1, (1, 0)), ((1, 0), None, 1, (2, 0)), ((1, 0), None, 1, (1, 1))]
    arcs += [((1, 1), None, 1, (2, 1)), ((1, 1), "a", 3, (0, 1)), ((0, 1), None, 1, (0, 0))]
    automaton = Automaton([*arcs, ((1, 0), "a", 1.5, (0, 0))], repeat_from=1)
    deep = [automaton.reversed_rate("a", (n, b)) for n in [*range(30), 10**13] for b in (0, 1)]
    assert Cooperation(automaton, server(99)).rates["a"] == pytest.approx(max(deep), rel=1e-10)


def test_an_overloaded_component_is_refused_with_its_true_load():
    with pytest.raises(UnstableError, match=r"component 1 \(second\).*1\.25"):
        Cooperation(erlang(1, 6), server(0.8))
    slot = Automaton([(0, "a", Passive(), 1), (1, None, 6, 0)])
    with pytest.raises(UnstableError, match=r"component 0 \(first\).*got 2"):
        Cooperation(erlang(6, 6), slot)


def test_a_stable_pair_that_only_the_loops_would_overload():
    pair, faster = (Cooperation(erlang(1, 6), server(rate)) for rate in (2, 4))
    assert pair.violations() == faster.violations() != []
    assert pair.rates == faster.rates
    assert [arc.rate for arc in pair.arcs((1, 1), (1, 0))] == [6, 1, 2]
    assert pair.draw(Figure().add_subplot()).patches
    assert "unstable" in pair._repr_html_()
    with pytest.raises(UnstableError, match=r"loops.*component 1 \(second\).*1\.5"):
        pair.perturbed()
    with pytest.raises(ModelError, match="cannot arrange"):
        pair.probability((0, 0), (0, 0))


def test_a_queue_whose_partner_holds_back_its_arrivals_is_not_called_unstable():
    gate = Automaton([(0, "a", Passive(), 1), (1, None, 0.5, 0)])
    pair = Cooperation(queue([("a", 5)], [(None, 1)]), gate)
    assert 3 in {violation.condition for violation in pair.violations()}
    with pytest.raises(UnstableError, match="loops"):
        _ = pair.rates


def test_condition_2():
    cycle = Cooperation(erlang(Passive(), 6, action="b"), queue([("a", Passive())], [("b", 8)]))
    with pytest.raises(UnstableError, match="component"):
        cycle.perturbed()

    def amplifier(active, passive):
        return Automaton([(0, passive, Passive(), 1), (0, None, 1, 1), (1, active, 1, 0)])

    finite = Cooperation(amplifier("a", "b"), amplifier("b", "a"))
    with pytest.raises(UnstableError, match="'b' grows without bound"):
        finite.perturbed()


def test_a_joint_chain_in_several_classes_has_no_one_equilibrium():
    closed = Cooperation(
        queue([("b", Passive())], [("a", 2)]), queue([("a", Passive())], [("b", 3)])
    )
    with pytest.raises(ModelError, match="separate classes"):
        closed.probability((0, 0), (0, 0))

    def ring(size, rate):
        return Automaton([(i, "a", rate, (i + 1) % size) for i in range(size)])

    assert Cooperation(ring(2, 1), ring(3, Passive())).probability(0, 0) == pytest.approx(1 / 6)
    with pytest.raises(ModelError, match="separate classes"):
        Cooperation(ring(2, 1), ring(4, Passive())).probability(0, 0)


def test_a_passive_action_needs_a_partner():
    with pytest.raises(ModelError, match=r"second must have only passive.*'a'"):
        Cooperation(queue([(None, 1)], [("b", 2)]), server(3))
