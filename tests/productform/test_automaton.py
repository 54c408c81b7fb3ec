import numpy as np
import pytest
from matplotlib.figure import Figure

from qlib import AccuracyWarning, Automaton, Cooperation, ModelError, Passive, UnstableError
from qlib.numerics.chains.markov import explore, stationary
from tests.productform.automata import erlang, queue, server


def truncated(automaton, top):
    def moves(state):
        return [(arc.target, arc.rate) for arc in automaton.arcs(state) if arc.target[0] <= top]

    states, rates = explore([automaton.states()[0]], moves)
    return dict(zip(states, stationary(rates), strict=True))


def random_repeating(seed):
    rng = np.random.default_rng(seed)
    arcs = []
    for level, phase in np.ndindex(3, 3):
        for step, scale in (1, 0.5), (0, 1), (-1, 4):
            if level + step >= 0:
                target = (level + step, (phase + 1) % 3 if step == 0 else rng.integers(3))
                action = "a" if step < 0 or rng.random() < 0.4 else None
                arcs.append(((level, phase), action, scale * rng.uniform(0.5, 1), target))
    return Automaton(arcs, repeat_from=2)


@pytest.mark.parametrize("seed", range(6))
def test_repeating_automaton_matches_its_truncated_chain(seed):
    automaton = random_repeating(seed)
    law = truncated(automaton, 70)
    inflow = dict.fromkeys(law, 0.0)
    for state, probability in law.items():
        for arc in automaton.arcs(state):
            if arc.action == "a" and arc.target in law:
                inflow[arc.target] += probability * arc.rate
    for state in automaton.states(25):
        assert automaton.probability(state) == pytest.approx(law[state], rel=1e-11, abs=0)
        expected = inflow[state] / law[state]
        assert automaton.reversed_rate("a", state) == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("load", [1e-12, 0.5, 0.99999])
def test_mm1_in_any_unit_and_far_out(load, unit):
    automaton = queue([(None, load * unit)], [("a", unit)])
    level = int(-400 / np.log(load))
    expected = (1 - load) * load**level
    assert automaton.probability((level, 0)) == pytest.approx(expected, rel=1e-8, abs=0)
    assert automaton.reversed_rate("a", (10**15, 0)) == pytest.approx(load * unit, rel=1e-12, abs=0)


def test_many_phases_in_heavy_load():
    assert erlang(0.99, 50, 50).probability((0, 0)) == pytest.approx(0.01, rel=1e-11)


def test_reversed_rates_survive_underflow():
    arcs = [arc for n in range(400) for arc in [(n, None, 0.01, n + 1), (n + 1, "a", 1, n)]]
    buffer = Automaton(arcs)
    assert buffer.probability(399) == 0
    assert buffer.reversed_rate("a", 399) == pytest.approx(0.01, rel=1e-11)
    assert Cooperation(buffer, server(1)).violations() == [(4, 0, "a", 400)]


def test_states_that_are_never_entered_have_no_probability():
    idle = queue([(None, 0)], [("a", 1)])
    assert [idle.probability((n, 0)) for n in range(4)] == [1, 0, 0, 0]
    assert [idle.reversed_rate("a", (n, 0)) for n in range(4)] == [0, 0, 0, 0]


def test_overload_is_refused_and_near_overload_warns():
    with pytest.raises(UnstableError, match="load of the automaton"):
        erlang(3, 6).probability((0, 0))
    with pytest.warns(AccuracyWarning):
        queue([(None, 1 - 1e-10)], [(None, 1)]).probability((0, 0))


@pytest.mark.parametrize(
    ("arcs", "repeat_from", "message"),
    [
        ([(0, "a", -1, 1)], None, r"rate in transitions\[0\] must not be negative"),
        ([(0, 3, 1, 1)], None, "string or None"),
        ([(0.5, "a", 1, 1)], None, "be an integer"),
        ([(0, "a", 1, (1, 0))], None, "of one kind"),
        ([(0, None, Passive(), 1)], None, "name an action"),
        ([(0, "a", Passive(0.5), 1)], None, "sum to 1"),
        ([(0, "a", Passive(), 1), (1, "a", 1, 0)], None, "both active and passive"),
        ([(n, None, 1, n + 1) for n in range(3000)], None, "at most 3000 states"),
        ([(0, "a", 1, 1)], 1, r"\(level, phase\)"),
        ([((0, 0), "a", 1, (2, 0))], 1, "at most one"),
        ([((2, 0), "a", 1, (1, 0))], 1, "at or below"),
        ([((0, 0), "a", 1, (1, 0))], 1, "some arc starts"),
    ],
)
def test_bad_transitions_are_named(arcs, repeat_from, message):
    with pytest.raises(ModelError, match=message):
        Automaton(arcs, repeat_from)


def test_questions_with_no_answer_are_refused():
    for ask, message in [
        (lambda: server(1).probability((0, 0)), "'a' is passive"),
        (lambda: erlang(1, 6).probability((0, 1)), "a state of the automaton"),
        (lambda: erlang(1, 6).reversed_rate("b", (0, 0)), "action must be one of 'a'"),
        (lambda: Automaton([(0, None, 1, 1), (0, None, 1, 2)]).probability(0), "1 and 2|2 and 1"),
        (lambda: erlang(1, 6).draw(levels=100), "60 states"),
    ]:
        with pytest.raises(ModelError, match=message):
            ask()


def test_diagrams_show_states_and_rates():
    def texts(model, **options):
        return {text.get_text() for text in model.draw(Figure().add_subplot(), **options).texts}

    assert {"0,0", "3,1", "a, μ", "μ", "1"} <= texts(erlang(1, 6), names={6: "μ"})
    assert {"0", "3", "a, x", "8"} <= texts(server(8))
    ring = Automaton([(0, "b", 2, 2), (2, None, 3, 1), (1, None, 4, 0), (1, "c", 5, 1)])
    assert {"b, 2", "c, 5"} <= texts(ring)
    assert {"2,1;2", "a, 3", "a, 2"} <= texts(Cooperation(erlang(1, 6), server(8)).perturbed())


@pytest.mark.parametrize("wrong", [{"ax": 3}, {"names": 3}, {"names": {"mu": 2}}])
def test_wrong_arguments_to_draw_are_refused(wrong):
    with pytest.raises(ModelError, match=next(iter(wrong))):
        Automaton([(0, "a", 1, 1), (1, None, 2, 0)]).draw(**wrong)
