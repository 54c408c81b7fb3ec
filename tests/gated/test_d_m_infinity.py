import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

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


@pytest.mark.parametrize(("step", "count"), [(0.002, 1800), (0.1, 700), (3, 60), (2000, 5)])
def test_logarithms_match_the_product_multiplied_out_in_logarithms(step, count):
    queue, ages = DMInfinity(step, 1), step * np.arange(count + 50 / step + 5)
    leaves = math.log(-math.expm1(-step)) - ages
    for law, wins, losses in (
        (queue.queue_length(), -ages[1:], np.log(-np.expm1(-ages[1:]))),
        (queue.departures(), leaves, np.append(-step, np.log1p(-np.exp(leaves[1:])))),
    )[: 2 - (count > 1000)]:
        logs = np.append(0, np.full(count, -np.inf))
        for win, loss in zip(wins[: int(count + 30 / step + 5)], losses, strict=False):
            logs = np.logaddexp(logs + loss, np.append(-np.inf, logs[:-1]) + win)
        k = np.arange(count * 2 // 3)
        assert_allclose(law.logpmf(k), logs[k], rtol=1e-10, atol=1e-9)
        tails = special.logsumexp(logs[:2]), special.logsumexp(logs[k[-1] + 1 :])
        assert_allclose([law.logcdf(1), law.logsf(k[-1])], tails, rtol=1e-10, atol=1e-9)
