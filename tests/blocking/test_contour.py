"""The method for long buffers, against doubling and against what holds for any buffer."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qlib import (
    AccuracyWarning,
    BlockingTandem,
    DiscreteMAP,
    DiscretePhaseType,
    ModelError,
    batch_means,
    max_arrival_rate,
)
from qlib.laws.series import SeriesLaw
from tests.blocking.examples import (
    BURSTY,
    CYCLIC,
    DENSE,
    FIRST,
    FULL_RANK,
    SECOND,
    by_contour,
    constant,
    figure_1a,
    periodic,
)

geometric, erlang = DiscretePhaseType.geometric, DiscretePhaseType.erlang


def at_load(load, first, second, buffer):
    source = DiscreteMAP.bernoulli(load * max_arrival_rate(first, second, buffer))
    return BlockingTandem(source, first, second, buffer)


MODELS = {
    "figure 1a": lambda: figure_1a(20),
    "correlated gaps": lambda: BlockingTandem(FULL_RANK, CYCLIC, DENSE, 8),
    "slower second server": lambda: BlockingTandem(BURSTY, geometric(5), erlang(2, 15), 40),
    "constant services": lambda: at_load(0.7, constant(2), constant(3), 8),
    "periodic arrivals": lambda: BlockingTandem(periodic(4), CYCLIC, erlang(2, 3), 1),
    "load 0.999": lambda: at_load(0.999, FIRST, SECOND, 15),
    "light load": lambda: at_load(1e-4, FIRST, SECOND, 10),
    "long services": lambda: at_load(0.6, erlang(3, 6e4), geometric(5e4), 5),
}


@pytest.mark.parametrize("model", MODELS)
def test_every_answer_matches_doubling(model):
    tandem = MODELS[model]()
    linear, doubled = by_contour(tandem), tandem._doubled
    assert_allclose(linear.second_lengths, doubled.second_lengths, rtol=1e-10)
    assert_allclose(linear.blocking_time.sf([0, 1]), doubled.blocking_time.sf([0, 1]), rtol=1e-10)
    n1, n2 = np.indices((3, tandem.buffer + 2)).reshape(2, -1)
    assert_allclose(linear.joint_pmf(1.0 * n1, n2), doubled.joint_pmf(1.0 * n1, n2), rtol=1e-9)
    for name in "response_time", "first_response_time", "first_queue":
        law, exact = getattr(linear, name), getattr(doubled, name)
        assert law.support() == exact.support()
        for order in 1, 2, 20:
            assert law.moment(order) == pytest.approx(exact.moment(order), rel=1e-10)
        k = np.append(exact.support()[0] + np.arange(3), exact.isf([0.5, 1e-3, 1e-12, 1e-100]))
        for method in "pmf", "cdf", "sf":
            assert_allclose(getattr(law, method)(k), getattr(exact, method)(k), rtol=1e-9)
        s = [1 / exact.mean(), 20, (1 + 2j) / exact.mean()]
        assert_allclose(law.lst(s), exact.lst(s), rtol=1e-9)
        assert_array_equal(law.ppf([1e-3, 0.3, 0.999]), exact.ppf([1e-3, 0.3, 0.999]))


def test_a_very_long_buffer_makes_two_independent_queues():
    """With Bernoulli arrivals and geometric services, the first queue's output is Bernoulli too."""
    p, means = 0.05, (5, 15)
    tandem = BlockingTandem(DiscreteMAP.bernoulli(p), *map(geometric, means), 1500)
    one, two = ((1 - 1 / mean) / (1 - p) for mean in means)
    t = np.array([2, 10, 100, 2000])
    assert_allclose(tandem.first_response_time().sf(t), one**t, rtol=1e-10)
    masses = (1 - one) * (1 - two) * (two ** (t - 1) - one ** (t - 1)) / (two - one)
    assert_allclose(tandem.response_time().pmf(t), masses, rtol=1e-10)
    assert tandem.queue_length(1).mean() == pytest.approx(p / (1 - two), rel=1e-12)
    busy, ratio = p * means[1], p * (means[1] - 1) / (1 - p)
    far = busy * (1 - ratio) * ratio**1199
    assert tandem.queue_length(1).pmf(1200) == pytest.approx(far, rel=1e-9, abs=0)


def test_a_second_queue_whose_far_end_underflows():
    tandem = BlockingTandem(DiscreteMAP.bernoulli(0.01), geometric(2), geometric(50), 1100)
    one, two = 0.5 / 0.99, 0.98 / 0.99
    tail = (1 - one) * two**40_000 / (two - one)
    assert tandem.response_time().sf(40_000) == pytest.approx(tail, rel=1e-9, abs=0)
    assert tandem.blocking_probability == 0


def test_logarithms_stay_finite_past_underflow():
    law = by_contour(
        BlockingTandem(DiscreteMAP.bernoulli(0.1), geometric(5), constant(1), 2)
    ).response_time
    t, ratio = np.array([10, 1e4, 1e6, 1e9]), 0.8 / 0.9
    assert_allclose(law.logsf(t), (t - 1) * math.log(ratio), rtol=1e-10)
    assert_allclose(law.logpmf(t), (t - 2) * math.log(ratio) + math.log1p(-ratio), rtol=1e-10)


def test_a_long_buffer_in_heavy_load_against_simulation():
    tandem = at_load(0.97, FIRST, SECOND, 60)
    law, run = tandem.response_time(), tandem.simulate(400_000, seed=1)
    assert isinstance(law, SeriesLaw)
    for samples in run.response_time, law.rvs(2000, random_state=1):
        estimate = batch_means(samples)
        assert abs(estimate.mean - law.mean()) < 4 * estimate.error
    assert pickle.loads(pickle.dumps(tandem)).response_time().sf(900) == law.sf(900)


def test_a_value_in_doubt_comes_from_doubling_or_with_a_warning():
    """A long first queue before an empty second one is drowned by the slower decay of the rest."""
    tandem = BlockingTandem(DiscreteMAP.bernoulli(0.02), geometric(3), geometric(30), 25)
    at, alone = (np.array([60.0]), np.array([0])), by_contour(tandem)
    with pytest.warns(AccuracyWarning, match="may be off by"):
        alone.joint_pmf(*at)
    alone.backup = lambda: tandem._doubled
    assert alone.joint_pmf(*at) == tandem._doubled.joint_pmf(*at)


def test_ordinary_questions_about_a_long_buffer_need_no_doubling():
    tandem = figure_1a(60)
    assert tandem.response_time().ppf([0.5, 0.9, 0.99, 0.999]).tolist() == [64, 157, 274, 386]
    assert tandem.first_response_time().pmf(range(2000)).sum() == pytest.approx(1, rel=1e-12)
    assert tandem.queue_length_pmf(*np.indices((150, 62))).sum() == pytest.approx(1, rel=1e-12)
    assert 0 < tandem.blocking_probability < 1e-13
    assert "_doubled" not in vars(tandem)


def test_bounded_times_with_a_buffer_beyond_doubling():
    tandem = BlockingTandem(periodic(4), constant(2), constant(3), 2000)
    assert tandem.response_time().support() == (5, 5)
    assert tandem.queue_length_pmf(0, 2001) == 0


def test_heavy_load_when_the_buffer_stays_full():
    """The first server is always the faster, so the line hardly ever leaves its top level."""
    first, second = constant(2), erlang(4, 6.5)
    rate = 0.999 * max_arrival_rate(first, second, 4)
    chances, switching = rate * np.array([[0.3], [1.7]]), np.array([[39, 1], [1, 39]]) / 40
    arrivals = DiscreteMAP((1 - chances) * switching, chances * switching)
    tandem = BlockingTandem(arrivals, first, second, 4)
    exact = tandem._doubled.response_time
    t = exact.isf([0.5, 1e-12])
    assert_allclose(by_contour(tandem).response_time.sf(t), exact.sf(t), rtol=5e-10)


def test_a_load_too_near_its_limit_for_a_long_buffer_is_refused():
    with pytest.raises(ModelError, match=r"buffer must be smaller.*load of 0\.999999999"):
        at_load(1 - 1e-9, geometric(2), geometric(4), 8000).response_time()
