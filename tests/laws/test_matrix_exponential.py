import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from qlib import MMC, AccuracyWarning, ClosedNetwork, DiscretePhaseType
from qlib.laws.matrix_exponential import MatrixExponential


@given(st.integers(1, 8), st.integers(0, 99))
def test_the_density_matches_the_matrix_exponential(size, seed):
    rng = np.random.default_rng(seed)
    initial, exits, rates = rng.dirichlet(np.ones(size)), rng.random(size), rng.random((size, size))
    generator = rates - np.diag(rates.sum(axis=1) + exits)
    t = [0, 0.4, 3, 20]
    expected = [initial @ linalg.expm(generator * each) @ exits for each in t]
    assert_allclose(MatrixExponential(initial, rates, exits).pdf(t), expected, rtol=1e-11)


@pytest.mark.parametrize("stages", [1, 5, 300, 1500])
def test_both_tails_keep_their_digits(stages):
    law, erlang = (
        MatrixExponential.sum_of_exponentials([7] * stages),
        stats.gamma(stages, scale=1 / 7),
    )
    levels = np.array([1e-9, 1e-80, 1e-250])
    assert_allclose(law.sf(erlang.isf(levels)), levels, rtol=1e-10)
    assert_allclose(law.cdf(erlang.ppf(levels)), levels, rtol=1e-10)


def test_rates_far_apart():
    assert MatrixExponential.sum_of_exponentials([1e12, 1]).sf(30) == pytest.approx(
        np.exp(-30), rel=1e-11
    )


def test_a_large_stiff_chain_is_inverted():
    # The fast walk has no effect on the time, which is that of three slow stages.
    walk = 1e7 * (sparse.eye_array(400, k=1) + 2 * sparse.eye_array(400, k=-1))
    rates = sparse.kronsum(walk, sparse.eye_array(3, k=1))
    law = MatrixExponential(np.arange(1200) == 0, rates, np.arange(1200) >= 800)
    t = np.array([0.5, 3, 40])
    for name in "pdf", "cdf", "sf":
        assert_allclose(getattr(law, name)(t), getattr(stats.gamma(3), name)(t), rtol=1e-7)


def log_gamma_share(shape, start, stop):
    return float(mpmath.log(mpmath.gammainc(shape, start, stop, regularized=True)))


@pytest.mark.parametrize(
    ("stages", "times"), [(3, [1e-300, 800, 1e30]), (300, [1e-6, 1600, 1e6]), (1500, [1, 1e6])]
)
def test_logarithms_go_on_where_the_values_underflow(stages, times):
    law = MatrixExponential.sum_of_exponentials([1] * stages)
    for t in times:
        assert law.logpdf(t) == pytest.approx(stats.gamma(stages).logpdf(t), rel=1e-11)
        if t < stages:
            assert law.logcdf(t) == pytest.approx(log_gamma_share(stages, 0, t), rel=1e-12)
        else:
            assert law.logsf(t) == pytest.approx(log_gamma_share(stages, t, mpmath.inf), rel=1e-12)


def test_logarithms_with_rates_far_apart():
    law, t = MatrixExponential.sum_of_exponentials([1e12, 1, 1e6]), np.array([1e3, 1e9, 1e308])
    assert_allclose(law.logsf(t), -t - np.log1p(-1e-6) - np.log1p(-1e-12), rtol=1e-13)
    assert law.logcdf(1e-200) == pytest.approx(np.log(1e18 / 6) + 3 * np.log(1e-200), rel=1e-13)


def test_a_rare_slow_phase_is_not_dropped_from_the_far_tail():
    rates = sparse.diags_array(np.append(np.ones(299), 0), offsets=1, shape=(301, 301))
    initial, exits = np.zeros((2, 301))
    initial[[0, 300]], exits[[299, 300]] = (1, 1e-150), (1, 1e-3)
    law = MatrixExponential(initial, rates, exits)
    assert law.sf(5000) == pytest.approx(1e-150 * np.exp(-5), rel=1e-10, abs=0)


def test_the_far_tail_of_a_long_path_in_a_closed_network():
    # Round a cycle of two nodes, the time is a mixture of sums of two Erlang times.
    size, t = 600, 1e6
    law = ClosedNetwork([1, 2], [[0, 1], [1, 0]], size).path_time([0, 1])
    # The chance of k slow stages is 2**(k - size - 1), which the fast stages' rates cancel.
    mixture = sum(mpmath.hyp1f1(fast, size + 1, -t) for fast in range(1, 40))
    expected = stats.gamma(size + 1).logpdf(t) + float(mpmath.log(mixture))
    assert law.logpdf(t) == pytest.approx(expected, rel=1e-11)


def erlang_beside_a_walk(stages, width):
    walk = sparse.eye_array(width, k=1) + 2 * sparse.eye_array(width, k=-1)
    states = np.arange(stages * width)
    rates = sparse.kronsum(walk, sparse.eye_array(stages, k=1))
    return MatrixExponential(states == 0, rates, states >= (stages - 1) * width)


def test_the_far_tail_of_a_large_chain_with_cycles_is_right_or_warns():
    expected = log_gamma_share(6, 1e6, mpmath.inf)
    assert erlang_beside_a_walk(6, 200).logsf(1e6) == pytest.approx(expected, rel=1e-12)
    with pytest.warns(AccuracyWarning, match="too"):
        erlang_beside_a_walk(600, 2).logsf(1e6)


def test_logarithms_of_a_law_in_slots():
    law, peer = DiscretePhaseType.erlang(200, 2e4), stats.nbinom(200, 0.01, loc=200)
    k = [199, 200, 201, 2e4, 1e6, 1e12]
    assert_allclose(law.logpmf(k), peer.logpmf(k), rtol=1e-11)
    # It has ended if there have been 200 successes.
    assert law.logcdf(210) == pytest.approx(
        np.logaddexp.reduce(stats.binom(210, 0.01).logpmf(np.arange(200, 211))), rel=1e-12
    )
    assert law.logsf(1e6) == pytest.approx(
        np.logaddexp.reduce(stats.binom(1e6, 0.01).logpmf(np.arange(200))), rel=1e-11
    )
    even = DiscretePhaseType([1, 0], [[0, 1], [0.5, 0]])
    assert_allclose(even.logpmf([9999, 10_000]), [-np.inf, 5000 * np.log(0.5)])


def test_logarithms_of_the_waits_for_many_servers():
    log_terms = stats.poisson(100).logpmf(np.arange(1001)) - np.log([1] * 1000 + [0.9])
    log_erlang_c = log_terms[-1] - np.logaddexp.reduce(log_terms)
    assert MMC(100, 1, 1000).waiting_time().logsf(2) == pytest.approx(log_erlang_c - 1800)
    # One server, overloaded: an accepted customer has k services to sit through.
    k = np.arange(1, 301)
    shares = k * np.log(1e3) - np.logaddexp.reduce(k * np.log(1e3))
    expected = np.logaddexp.reduce(shares + [log_gamma_share(n, 0, 5) for n in k.tolist()])
    assert MMC(1e3, 1, 1, 300).response_time().logcdf(5) == pytest.approx(expected, rel=1e-11)
