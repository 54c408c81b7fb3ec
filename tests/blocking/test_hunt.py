"""Random tandems: doubling against the rules, and the contour against doubling."""

import warnings

import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st
from numpy.testing import assert_allclose

from qlib import AccuracyWarning, BlockingTandem, DiscreteMAP, DiscretePhaseType, max_arrival_rate
from tests.blocking.examples import assert_matches_the_rules, by_contour, constant, periodic

TIMES = ("response_time", "first_response_time", "blocking_time")
FEW = settings().max_examples // 4


def weights(*shape):
    size = int(np.prod(shape))
    entries = st.lists(st.integers(0, 3), min_size=size, max_size=size)
    return entries.map(lambda values: np.reshape(values, shape).astype(float))


@st.composite
def services(draw):
    size = draw(st.integers(1, 3))
    alpha, rows = draw(weights(size)), draw(weights(size, size + 1))
    alpha[0] += 1
    rows += np.eye(size, size + 1, k=1)
    return DiscretePhaseType(alpha / alpha.sum(), (rows / rows.sum(axis=1, keepdims=True))[:, :-1])


@st.composite
def tandems(draw, loads):
    first, second, buffer = draw(services()), draw(services()), draw(st.integers(0, 3))
    size = draw(st.integers(1, 3))
    D = draw(weights(size, size)) + np.roll(np.eye(size), 1, axis=1)
    D /= D.sum(axis=1, keepdims=True)
    marks = draw(weights(size, size))
    marks[0] += 1
    D1 = D * marks / marks.max()
    target = draw(loads) * max_arrival_rate(first, second, buffer)
    D1 *= min(1, target / DiscreteMAP(np.maximum(D - D1, 0), D1).rate)
    return BlockingTandem(DiscreteMAP(np.maximum(D - D1, 0), D1), first, second, buffer)


@given(tandems(st.floats(0.05, 0.3)))
def test_random_models_match_the_rules(tandem):
    assert_matches_the_rules(tandem, cut=int(tandem.queue_length(0).isf(1e-15)) + 2)


@given(tandems(st.floats(0.001, 0.9999)))
def test_conservation_laws(tandem):
    total, first, blocked = (getattr(tandem, name)().mean() for name in TIMES)
    rate, lengths = tandem.arrivals.rate, [tandem.queue_length(node) for node in (0, 1)]
    assert lengths[0].mean() == pytest.approx(rate * first, rel=1e-9)
    assert lengths[0].mean() + lengths[1].mean() == pytest.approx(rate * total, rel=1e-9)
    assert lengths[0].sf(0) == pytest.approx(rate * (tandem.first.mean() + blocked), rel=1e-10)
    assert lengths[1].sf(0) == pytest.approx(rate * tandem.second.mean(), rel=1e-10)


@given(tandems(st.floats(0.1, 0.95)))
def test_a_larger_buffer_never_slows_a_customer(tandem):
    roomier = BlockingTandem(tandem.arrivals, tandem.first, tandem.second, tandem.buffer + 1)
    t = tandem.response_time().isf([0.9, 0.5, 1e-3, 1e-12])
    assert (roomier.response_time().sf(t) <= tandem.response_time().sf(t) * (1 + 1e-9)).all()


@given(services(), services(), st.integers(0, 6))
def test_the_servers_are_interchangeable_for_stability(first, second, buffer):
    rate = max_arrival_rate(first, second, buffer)
    assert rate == pytest.approx(max_arrival_rate(second, first, buffer), rel=1e-13)
    assert rate <= (1 + 1e-13) / max(first.mean(), second.mean())


@given(services(), services())
def test_without_a_buffer_each_customer_takes_the_longer_service(first, second):
    t = np.arange(first.isf(1e-16) + second.isf(1e-16))
    longer = (first.sf(t) + first.cdf(t) * second.sf(t)).sum()
    assert max_arrival_rate(first, second, 0) == pytest.approx(1 / longer, rel=1e-12)


@st.composite
def awkward_services(draw, unit):
    mean = unit * draw(st.floats(2, 9))
    rare = 10.0 ** -draw(st.integers(1, 5))
    return draw(
        st.one_of(
            st.integers(1, 4).map(lambda phases: DiscretePhaseType.erlang(phases, phases + mean)),
            st.just(
                DiscretePhaseType([1 - rare, rare], np.diag(1 - 1 / (mean * np.array([1, 20]))))
            ),
            *[services(), st.integers(1, 4).map(constant)] * (unit == 1),
        )
    )


@st.composite
def awkward_tandems(draw):
    """Correlated, bursty or periodic arrivals, at loads from 1e-4 to 0.999."""
    unit = draw(st.sampled_from([1, 1, 1, 30, 1e5]))
    first, second = draw(awkward_services(unit)), draw(awkward_services(unit))
    buffer = draw(st.sampled_from([12, 25, 1, 4]))
    load = draw(st.sampled_from([0.5, 0.999, 0.9, 0.99, 0.1, 1e-4]))
    rate = load * max_arrival_rate(first, second, buffer)
    if 1 / rate < 6 and draw(st.booleans()):
        return BlockingTandem(periodic(int(1 / rate) + 1), first, second, buffer)
    switching = 1 / (unit * draw(st.sampled_from([40, 1, 1000])))
    D = np.array([[1 - switching, switching], [switching, 1 - switching]])
    spread = draw(st.sampled_from([0.7, 1, 0])) * min(rate, 1 - rate)
    chances = rate + spread * np.array([[-1], [1]])
    arrivals = (
        DiscreteMAP((1 - chances) * D, chances * D) if spread else DiscreteMAP.bernoulli(rate)
    )
    return BlockingTandem(arrivals, first, second, buffer)


def agrees_or_warns(ask, linear, doubled):
    """Return whether the answer came with no warning, in which case it must be right."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            value, expected = ask(linear), ask(doubled)
        except AccuracyWarning:
            return False
    assert_allclose(value, expected, rtol=1e-7, atol=1e-280)
    return True


def test_the_contour_agrees_with_doubling_or_warns():
    compared = []

    @settings(max_examples=FEW, phases=[Phase.generate])  # shrinking would take minutes
    @given(awkward_tandems(), st.sampled_from([*TIMES[:2], "first_queue"]))
    def hunt(tandem, name):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            doubled = tandem._doubled
            exact = getattr(doubled, name)
        if doubts or not (linear := by_contour(tandem)):
            return compared.extend([False] * 10)
        lengths = np.arange(len(doubled.second_lengths))
        questions = [
            lambda solved: solved.blocking_time.sf([0, 3]),
            lambda solved: solved.second_lengths[lengths],
            lambda solved: solved.joint_pmf(lengths % 3.0, lengths),
        ]
        body, far = exact.isf([0.9, 0.5, 1e-3]), exact.isf([1e-12, 1e-40])
        first = exact.support()[0] + np.arange(3)
        for method, *at in [
            ("var",),
            ("moment", 5),
            ("sf", body),
            ("sf", far),
            ("pmf", np.append(first, body)),
            ("cdf", np.append(first, body)),
            ("lst", np.array([0.01, 1, 10]) / exact.mean()),
        ]:
            questions.append(lambda solved, m=method, at=at: getattr(getattr(solved, name), m)(*at))
        compared.extend(agrees_or_warns(ask, linear, doubled) for ask in questions)

    hunt()
    assert np.mean(compared) > 0.8
