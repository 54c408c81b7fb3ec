import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special

from qlib import DeterministicForkJoin, ModelError, UnstableError, batch_means
from qlib.forkjoin.published.inclusion_exclusion import subset_pgf, subset_pmf, symmetric_pmf
from qlib.forkjoin.referee import deterministic_chain, poisson_chain

RATES = [1.5, 2.0, 3.0]
capacities = st.lists(st.floats(1.05, 30), min_size=2, max_size=5)


def exact_decay(capacity):
    c = mpmath.mpf(capacity)
    return c + mpmath.lambertw(-c * mpmath.exp(-c)).real


def test_joint_law_matches_the_chain():
    queue = DeterministicForkJoin(1, RATES)
    _, chain = deterministic_chain(1, RATES, 45)
    for counts in itertools.product([0, 1, 4], repeat=3):
        assert_allclose(queue.pmf(counts), chain[counts], rtol=1e-11)
    for z in [0.3, 0.6, 0.9], [-1, -0.5, 0], [0.5j, 0.6 - 0.3j, 1], [1.1, 1, 2]:
        x, y, w = (complex(value) ** np.arange(45) for value in z)
        assert_allclose(queue.pgf(z), chain @ w @ y @ x, rtol=1e-11)


@pytest.mark.parametrize(
    ("load", "stations", "busy"),
    [(0.8, 1000, 0), (0.001, 1000, 500), (0.05, 1000, 999), (0.001, 1000, 1000), (0.999999, 50, 3)],
)
def test_logpmf_against_the_alternating_sum_in_high_precision(load, stations, busy):
    counts = [2] * busy + [0] * (stations - busy)
    with mpmath.workdps(900):
        sigma = mpmath.exp(-exact_decay(1 / load))
        exact = float(mpmath.log(symmetric_pmf(1 / mpmath.mpf(1 / load), sigma, counts)))
    found = DeterministicForkJoin(1, [1 / load] * stations).logpmf(counts)
    assert_allclose(found, exact, rtol=2e-15, atol=1e-12)


@pytest.mark.parametrize(
    "pair", [(1 + 1e-9, 1 + 1e-9), (1 + 1e-6, 1e9), (1e12, 1e12), (1.2, 800), (1.5, 1.5 + 1e-13)]
)
def test_correlation_at_extreme_loads(pair):
    with mpmath.workdps(80):
        (a, b), (x, y) = map(exact_decay, pair), (1 / mpmath.mpf(c) for c in pair)
        spread = mpmath.sqrt(x * y * (1 + mpmath.exp(-a) - x) * (1 + mpmath.exp(-b) - y))
        exact = float(((1 - mpmath.exp(-a - b)) / (a + b) - x * y) / spread)
    assert_allclose(DeterministicForkJoin(1, pair).correlation(), exact, rtol=1e-11)


@given(capacities, st.data())
def test_integral_equals_the_sum_over_subsets(rates, data):
    queue = DeterministicForkJoin(1, rates)
    counts = [data.draw(st.integers(0, 2)) for _ in rates]
    z = [data.draw(st.floats(-1, 1)) for _ in rates]
    assert_allclose(queue.pmf(counts), subset_pmf(queue, counts), atol=1e-12)
    assert_allclose(queue.pgf(z), subset_pgf(queue, z), atol=1e-12)


@given(capacities, st.sampled_from([1e-9, 1e9]))
def test_units_and_order_do_not_matter(rates, unit):
    queue = DeterministicForkJoin(1, rates)
    other = DeterministicForkJoin(unit, np.array(rates[::-1]) / unit)
    x = np.arange(len(rates))
    assert_allclose(other.pmf(x[::-1]), queue.pmf(x), rtol=1e-11)
    assert_allclose(other.workload_cdf(x[::-1] * unit), queue.workload_cdf(x), rtol=1e-11)
    assert_allclose(other.response_time().var(), unit**2 * queue.response_time().var(), rtol=1e-11)


@given(capacities)
def test_marginals_and_positive_dependence(rates):
    queue = DeterministicForkJoin(1, rates)
    assert_allclose(queue.workload_cdf([0] + [np.inf] * (len(rates) - 1)), 1 - 1 / rates[0])
    assert queue.pmf([0] * len(rates)) >= np.prod(1 - queue.loads)
    assert 0 < queue.correlation() <= 0.5 + 1e-12


def test_response_time_of_equal_stations_is_a_sum_of_exponentials():
    law = DeterministicForkJoin(1, [2] * 1000).response_time()
    theta = float(exact_decay(2))
    stages = theta * np.arange(1, 1001)
    assert_allclose([law.mean(), law.var()], [sum(1 / stages), sum(stages**-2)], rtol=1e-12)
    assert_allclose(law.sf(400), 1000 * np.exp(-400 * theta), rtol=1e-12)
    s = np.array([1e-6, 3, 40, 2 + 5j, -30j, 1e4j])
    exact = np.exp(-special.log1p(np.outer(s, 1 / stages)).sum(axis=1))
    assert_allclose(law.lst(s[:3].real), exact[:3].real, rtol=1e-11)
    assert_allclose(law.lst(s), exact, atol=1e-13)


def test_simulation_agrees():
    queue = DeterministicForkJoin(0.5, [3.0, 4.0, 6.0])
    run = queue.simulate(400_000, seed=1)
    for exact, samples in [
        (queue.response_time().mean(), run.response_time),
        (queue.pmf([1, 1, 0]), (run.queue_lengths == [1, 1, 0]).all(axis=1)),
        (queue.workload_cdf([0.5, 0.2, 0]), (run.workloads <= [0.5, 0.2, 0]).all(axis=1)),
    ]:
        mean, error = batch_means(samples)
        assert abs(mean - exact) < 4 * error < 0.03 * exact


def test_poisson_chain_gives_the_known_mean_response_time():
    # With two equal stations the mean is (12 - load) / 8 times that of one (Nelson and Tantawi).
    law = poisson_chain(0.5, [1, 1], (60, 60))
    assert_allclose((law * np.indices(law.shape).max(axis=0)).sum() / 0.5, 11.5 / 8 * 2, rtol=1e-10)


def test_edges():
    queue = DeterministicForkJoin(1, [1.5, 2])
    assert queue.pmf([-1, 0]) == queue.pmf([0.5, 0]) == queue.pmf([np.inf, 0]) == 0
    assert queue.workload_cdf([-1, 3]) == 0
    assert np.isnan([queue.pmf([np.nan, 0]), queue.workload_cdf([np.nan, 0])]).all()
    assert_allclose([queue.pgf([1, 1]), queue.workload_cdf([np.inf] * 2)], 1, rtol=1e-14)
    assert queue.correlation(1, 1) == 1


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("counts", lambda queue: queue.pmf([0])),
        ("z", lambda queue: queue.pgf([3, 1])),
        ("x", lambda queue: queue.workload_cdf(1.0)),
        ("j", lambda queue: queue.correlation(0, 2)),
        ("count", lambda queue: queue.simulate(20_000_000)),
    ],
)
def test_bad_arguments_are_named(name, call):
    with pytest.raises(ModelError, match=f"^{name} must"):
        call(DeterministicForkJoin(1, [1.5, 2]))


def test_the_unstable_station_is_named():
    with pytest.raises(UnstableError, match=r"service_rates\[1\].*1\.25"):
        DeterministicForkJoin(1, [2, 0.8])
