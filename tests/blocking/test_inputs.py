"""Arrival processes and service times."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qlib import DiscreteMAP, DiscretePhaseType, ModelError
from qlib.blocking.plain_data import arrivals_from_data, service_from_data


@pytest.mark.parametrize(("phases", "mean"), [(1, 15), (5, 15), (40, 41), (3, 1e6), (2, 1e12)])
def test_erlang_is_a_shifted_negative_binomial(phases, mean):
    law, exact = DiscretePhaseType.erlang(phases, mean), stats.nbinom(phases, phases / mean, phases)
    k = law.isf([0.999, 0.5, 1e-6, 1e-40])
    # Summed with many digits, because scipy's own tail is off by 1e-9 for the long services.
    with mpmath.workdps(80):
        p = mpmath.mpf(phases) / mean

        def tail(n):
            return sum(mpmath.binomial(n, i) * p**i * (1 - p) ** (n - i) for i in range(phases))

        rows = [(tail(n - 1) - tail(n), 1 - tail(n), tail(n)) for n in map(int, k)]
    assert_allclose([law.pmf(k), law.cdf(k), law.sf(k)], np.array(rows, float).T, rtol=1e-12)
    assert_allclose([law.mean(), law.var()], exact.stats(), rtol=1e-10)


def test_samples_beyond_the_table_follow_the_law():
    levels = 1 - np.random.default_rng(1).random(3000)
    expected = np.floor(np.log(levels) / np.log1p(-1e-4)) + 1
    assert_array_equal(DiscretePhaseType.geometric(1e4).rvs(3000, random_state=1), expected)


def test_far_arguments_and_high_moments():
    law = DiscretePhaseType.geometric(2)
    assert_array_equal(law.sf([1000, 1e18, 1e308]), [2.0**-1000, 0, 0])
    assert law.cdf(1e308) == 1
    assert law.moment(6) == pytest.approx(2 * 4683, rel=1e-14)  # twice an ordered Bell number
    assert DiscretePhaseType.geometric(1e9).moment(100) == np.inf


def test_inputs_are_copied():
    T = np.array([[0.5]])
    law = DiscretePhaseType([1], T)
    T[0, 0] = 0.9
    assert law.mean() == 2


@pytest.mark.parametrize(
    ("alpha", "T", "message"),
    [
        ([0.5, 0.4], np.eye(2) / 2, "alpha must sum to 1"),
        ([1], np.eye(2) / 2, "T must be a 1 x 1"),
        ([1, 0], [[0.6, 0.6], [0, 0]], "at most 1"),
        ([1, 0], [[0.5, 0.1], [0, 1]], "let the service end"),
        ([1, 0, 0], np.full((3, 3), 1 / 3), "let the service end"),
    ],
)
def test_bad_services_are_refused(alpha, T, message):
    with pytest.raises(ModelError, match=message):
        DiscretePhaseType(alpha, T)


@pytest.mark.parametrize(
    ("D0", "D1", "message"),
    [
        ([[0.5]], [[0.4]], "must sum to 1"),
        ([[0.5]], np.eye(2) / 2, "D1 must be a 1 x 1"),
        (np.eye(2) / 2, np.eye(2) / 2, "one closed class"),
        ([[0, 0], [0, 1]], [[0, 1], [0, 0]], "in the long run"),
    ],
)
def test_bad_arrivals_are_refused(D0, D1, message):
    with pytest.raises(ModelError, match=message):
        DiscreteMAP(D0, D1)


def test_plain_data_chooses_the_constructor_by_its_keys():
    bursty = {"arrival_probability": 0.5, "mean_sojourn": 4}
    assert arrivals_from_data("arrivals", bursty).rate == 0.25
    assert arrivals_from_data("arrivals", {"D0": [[0.5]], "D1": [[0.5]]}).rate == 0.5
    assert service_from_data("first", {"mean": 4}).var() == 12
    assert service_from_data("first", {"alpha": [1], "T": [[0.5]]}).mean() == 2


@pytest.mark.parametrize("data", [15, "geometric(15)", {}, {"mean": 2, "p": 1}, {"mean": "2"}])
def test_bad_plain_data_names_its_parameter(data):
    with pytest.raises(ModelError, match="second"):
        service_from_data("second", data)
