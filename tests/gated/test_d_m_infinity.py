import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import DMInfinity, batch_means
from qlib.gated.published import binomial_moments
from qlib.numerics.chains.markov import stationary


@pytest.mark.parametrize("step", [0.05, 1, 6])
def test_the_product_matches_the_chain_in_both_tails(step):
    n, q = np.arange(150), math.exp(-step)
    pi = stationary(stats.binom.pmf(n, n[:, None] + 1, q))
    queue = DMInfinity(step * 1e-9, 1e9)
    assert_allclose(queue.queue_length().pmf(n[:120]), pi[:120], rtol=1e-10, atol=1e-280)
    departures = pi @ stats.binom.pmf(n[:10], n[:, None] + 1, 1 - q)
    assert_allclose(queue.departures().pmf(n[:10]), departures, rtol=1e-10)


def test_heavy_load_matches_mpmath():
    found = DMInfinity(1 / 200, 1).queue_length()
    with mpmath.workdps(30):
        q = mpmath.exp(-mpmath.mpf(1) / 200)
        empty = mpmath.fprod(1 - q**k for k in range(1, 10_000))
        pairs = binomial_moments(q, 3)[2]
    assert found.pmf(0) == pytest.approx(float(empty), rel=1e-10, abs=0)
    assert (found.moment(2) - found.mean()) / 2 == pytest.approx(float(pairs), rel=1e-11)


@given(st.floats(-2.5, 2.5))
def test_moments_have_their_closed_forms(log_step):
    step = 10**log_step
    queue, q = DMInfinity(step, 1), math.exp(-step)
    found, departures = queue.queue_length(), queue.departures()
    assert_allclose(
        [found.mean(), found.var(), departures.mean(), departures.var()],
        [1 / math.expm1(step), q / -math.expm1(-2 * step), 1, 2 * q / (1 + q)],
        rtol=1e-11,
    )


def test_simulation_agrees():
    queue = DMInfinity(0.5, 0.6)
    run = queue.simulate(200_000, seed=1)
    for law, samples in (
        (queue.queue_length(), run.queue_length),
        (queue.departures(), run.departures),
    ):
        mean, error = batch_means(samples[:, None] == np.arange(4))
        assert (abs(law.pmf(np.arange(4)) - mean) < 4 * error).all()
