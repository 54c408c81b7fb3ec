import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qlib import ErlangFeedback, ErlangTandem, ModelError, UnstableError, batch_means
from qlib.productform.referee import TaggedTask, TruncatedChain, erlang_rules


def chain_of(model, limit):
    feedback = isinstance(model, ErlangFeedback)
    rules = erlang_rules(
        0 if feedback else model.arrival_rate,
        model.phase_rate,
        model.second_rate,
        model.phases,
        special_rates=model.special_rates,
        loop_rate=model.kappa * model.phase_rate,
        external_rate=model.external_rate if feedback else 0,
        exit_probability=model.exit_probability if feedback else 1,
    )
    return TruncatedChain(rules, (0, 0, 0), 2, limit)


MODELS = [
    ErlangTandem(1, 4, 5, phases=1),
    ErlangTandem(1, 7, 13),
    ErlangTandem(1, 14, 30, phases=3),
    ErlangFeedback(7, 20, 2, 0.85),
    ErlangFeedback(6, 9, 0, 0.75),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_against_the_forward_chain(model):
    chain = chain_of(model, 20)
    for (n, m, phase), probability in chain.probabilities.items():
        assert model.probability(n, phase, m) == pytest.approx(probability, abs=1e-10)
    tagged = TaggedTask(chain, [0, 1])
    assert model.joint_lst(1, 2.5) == pytest.approx(tagged.joint_lst([1, 2.5]), rel=1e-9)
    density = model.sojourn_time(0).pdf(0.1) * model.sojourn_time(1).pdf(0.2)
    assert density == pytest.approx(tagged.joint_pdf([0.1, 0.2]), rel=1e-9)
    means = [model.sojourn_time(node).mean() for node in (0, 1)]
    assert_allclose(means, tagged.moments()[0], rtol=1e-8)
    if isinstance(model, ErlangTandem):
        ordinary = TaggedTask(chain, [0, 1], ignore="special").joint_lst([2, 2])
        assert model.sojourn_time(tasks="ordinary").lst(2) == pytest.approx(ordinary, rel=1e-9)


def exact_rates(arrival_rate, phase_rate, second_rate):
    lam, mu, gamma = map(mpmath.mpf, (arrival_rate, phase_rate, second_rate))
    reversed_rate = (lam + mpmath.sqrt(lam**2 + 4 * lam * mu)) / 2
    return mu - reversed_rate, gamma - reversed_rate


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-11, 1e-7, 1e-3])
@pytest.mark.parametrize("arrival_rate", [1, 3 - 1e-11])
def test_equal_and_nearly_equal_rates_lose_no_accuracy(arrival_rate, gap):
    law = ErlangTandem(arrival_rate, 6, 6 + gap).sojourn_time()
    with mpmath.workdps(100):
        a, b = exact_rates(arrival_rate, 6, 6 + gap)
        b += mpmath.mpf(10) ** -50
        for t in np.array([1e-8, 0.5, 3, 150]) / float(a):
            tail = (b * mpmath.exp(-a * t) - a * mpmath.exp(-b * t)) / (b - a)
            density = a * b * (mpmath.exp(-a * t) - mpmath.exp(-b * t)) / (b - a)
            expected = np.array([tail, 1 - tail, density], dtype=float)
            assert_allclose([law.sf(t), law.cdf(t), law.pdf(t)], expected, rtol=1e-12)


def test_a_nearly_full_second_node():
    with mpmath.workdps(60):
        second_rate = float(7 - exact_rates(1, 7, 7)[0]) + 1e-12
        expected = float(1 / exact_rates(1, 7, second_rate)[1])
    assert ErlangTandem(1, 7, second_rate).sojourn_time(1).mean() == pytest.approx(expected, 1e-13)


@given(st.floats(1e-12, 0.999), st.integers(1, 1000), st.sampled_from([1e-9, 1, 1e9]))
def test_the_work_done_at_node_0_equals_the_work_brought(load, phases, unit):
    model = ErlangTandem(load * unit / phases, unit, unit, phases)
    special = sum(rate * (phases - b) for b, rate in enumerate(model.special_rates, 1))
    brought = load * unit + (1 - model.kappa) * special
    assert brought == pytest.approx(model.kappa * unit, rel=1e-11, abs=0)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_simulation(model):
    samples = model.simulate(30_000, seed=1)
    law = model.sojourn_time()
    checks = [
        (samples.first, model.sojourn_time(0).mean()),
        (samples.response > law.ppf(0.9), 0.1),
        (samples.found == 0, 1 - model.rho),
        (samples.left_behind == 0, 1 - model.kappa**model.phases),
        (samples.ordinary, model.kappa ** (model.phases - 1)),
    ]
    if "until_exit" in samples:
        checks.append((np.isclose(samples.until_exit, samples.response), model.exit_probability))
    for values, expected in checks:
        mean, error = batch_means(values)
        assert abs(mean - expected) <= 4 * error
    assert_array_equal(model.simulate(9, seed=2).response, model.simulate(9, seed=2).response)


def test_edges_of_stability():
    assert ErlangTandem(1, 6, 3.001).rho < 1
    for build in [
        lambda: ErlangTandem(1, 6, 3),
        lambda: ErlangTandem(2, 6, 9, phases=3),
        lambda: ErlangFeedback(6, 99, 9, 0.8),
        lambda: ErlangFeedback(6, 5, 2, 0.8),
        lambda: ErlangFeedback(6, 8, 0, 0),
    ]:
        with pytest.raises(UnstableError, match="must be below 1"):
            build()


def test_arguments_of_methods():
    model = ErlangTandem(1, 6, 8)
    assert model.probability(0, 1, 0) == 0
    assert_allclose(model.joint_lst([[0], [3j]], [0, 5]), np.outer([1, 1 / (1 + 1j)], [1, 0.5]))
    for ask, name in [
        (lambda: model.probability(1, 2, 0), "phase"),
        (lambda: model.sojourn_time(2), "node"),
        (lambda: model.sojourn_time(tasks="special"), "tasks"),
        (lambda: model.joint_lst(1, -1), "s2"),
        (lambda: model.joint_lst([1, 2], [1, 2, 3]), "s2"),
        (lambda: ErlangFeedback(6, 8, 2, 1), "exit_probability"),
        (lambda: ErlangFeedback(1e-9, 8, 2, 1 - 1e-12).simulate(10), "count"),
    ]:
        with pytest.raises(ModelError, match=name):
            ask()
