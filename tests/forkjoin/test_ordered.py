import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import (
    AccuracyWarning,
    Deterministic,
    ModelError,
    OrderedForkJoin,
    UnstableError,
    batch_means,
)
from qlib.forkjoin.published.recursion import recursive_lst
from qlib.forkjoin.referee import poisson_chain
from tests.forkjoin.examples import STEPS, exponentials, joint, ordered, shared_size

S = np.array([0.7, 0.4, 0.9])
mean_lists = st.lists(st.floats(0.01, 1), min_size=2, max_size=4).map(np.array)
loads = st.floats(0.01, 0.99)


def mixed():
    return OrderedForkJoin(
        0.5, [stats.uniform(0, 0.8), stats.poisson(0.3), stats.lognorm(0.5, 0, 0.4)]
    )


def test_transform_and_correlation_match_the_chain():
    law = poisson_chain(0.3, 1 / STEPS, (36, 30, 16), ordered=True)
    queue, counts = OrderedForkJoin(0.3, exponentials(*STEPS)), np.indices(law.shape).T
    assert_allclose(
        queue.workload_lst(S), (law.T / ((1 + S.cumsum() * STEPS) ** counts).prod(axis=-1)).sum()
    )
    pieces = np.cov(counts.reshape(-1, 3).T, aweights=law.T.ravel(), ddof=0) * np.outer(
        STEPS, STEPS
    )
    pieces += np.diag(law.T.ravel() @ counts.reshape(-1, 3) * STEPS**2)
    shared = pieces[:, 2].sum()
    assert_allclose(queue.correlation(2, 0), shared / np.sqrt(pieces.sum() * pieces[2, 2]))


@given(mean_lists, loads)
def test_product_equals_the_corrected_recursion(means, load):
    queue = OrderedForkJoin(load / means.sum(), exponentials(*means))
    s = [0.7, 0.4, 0.9, 0.2][: len(means)]

    def beta(args):
        return 1 / np.prod(1 + means * np.cumsum(np.pad(args, (0, len(means) - len(args)))))

    expected = recursive_lst(queue.arrival_rate, beta, queue.loads, s)
    assert_allclose(queue.workload_lst(s), expected, rtol=1e-9)


@given(mean_lists, loads, st.sampled_from([1e-9, 1.0, 1e9]), st.floats(-14, 14))
def test_margins_are_single_queues_in_any_unit(means, load, unit, power):
    queue = OrderedForkJoin(load / means.sum() / unit, exponentials(*means * unit))
    s = 10**power / unit
    for k, direction in enumerate(np.eye(len(means))):
        assert_allclose(queue.workload_lst(s * direction), queue.workload(k).lst(s), rtol=1e-12)


@given(mean_lists, loads)
def test_nearer_stations_are_more_alike(means, load):
    queue = OrderedForkJoin(load / means.sum(), exponentials(*means))
    assert 0 < queue.correlation(0, len(means) - 1) <= queue.correlation(0, 1) + 1e-12 <= 1 + 1e-12


def test_identical_stations_act_as_one():
    queue = OrderedForkJoin(0.5, [Deterministic(0)] * 999 + [stats.expon()])
    assert_allclose(queue.workload_lst([0.001] * 1000), 0.5 + 0.5 * 0.5 / 1.5, rtol=1e-12)
    assert_allclose([queue.correlation(0, 999), queue.busy_period_correlation(0, 999)], 1)


def test_tiny_leading_argument_keeps_its_digits():
    queue = ordered()
    assert_allclose(queue.workload_lst([1e-13, 0.4, 0.9]), queue.workload_lst([0, 0.4, 0.9]), 1e-12)


def test_busy_period_of_one_exponential_station():
    queue = OrderedForkJoin(0.9, [stats.expon(), Deterministic(0)])
    for s in 1e-9, 0.3, 1e6, 1e30:
        b = mpmath.mpf(1) + 0.9 + s
        exact = float(2 / (b + mpmath.sqrt(b**2 - 4 * 0.9)))
        assert_allclose(queue.busy_period_lst([s, 5]), exact, rtol=1e-13)


def test_a_tiny_busy_period_transform_keeps_its_digits():
    # So short a busy period is one service, during which nobody arrives.
    found = OrderedForkJoin(0.5, [stats.invgauss(0.5)]).busy_period_lst([1e4])
    assert_allclose(found, np.exp(2 - 2 * np.sqrt(1 + (1e4 + 0.5) / 2)), rtol=1e-11)


def test_complex_and_negative_arguments_match_the_chain():
    law = poisson_chain(0.3, [2.5, 1], (56, 36), ordered=True)
    queue, counts = OrderedForkJoin(0.3, exponentials(0.4, 1)), np.indices(law.shape).T
    given = OrderedForkJoin.from_transform(0.3, lambda u: 1 / np.prod(1 + u * [0.4, 1]), [0.4, 1])
    # The second factor of the product is 0/0 where the second sum is the first root.
    root = max(np.roots([1, 0.7, 0.3 / 1.28 - 0.3]))
    for s in [0.3 + 1j, 0.5], [2j, -3j], [0.7, -0.7], [0.7, root - 0.7]:
        exact = (law.T / ((1 + np.cumsum(s) * [0.4, 1]) ** counts).prod(axis=-1)).sum()
        assert_allclose([queue.workload_lst(s), given.workload_lst(s)], exact, rtol=1e-8)
    assert_allclose(*(ordered().workload_lst([0.3, -0.1, last]) for last in (-0.2, 1e-12 - 0.2)))


@pytest.mark.parametrize("build", [ordered, mixed, joint])
def test_simulation_agrees(build):
    queue = build()
    run = queue.simulate(300_000, seed=2)
    assert (np.diff(run.workloads) <= 1e-9).all()

    def products(samples):
        return stats.zscore(samples[:, 0]) * stats.zscore(samples[:, 2])

    def correlations(samples):
        return [products(batch).mean() for batch in np.array_split(samples, 40)]

    for exact, samples in [
        (queue.workload_lst(S), np.exp(-run.workloads @ S)),
        (queue.busy_period_lst(S), np.exp(-run.busy_periods @ S)),
        (queue.response_time().sf(2.2), run.response_time > 2.2),
        (queue.workload(1).cdf(0.7), run.workloads[:, 1] <= 0.7),
        (queue.correlation(0, 2), correlations(run.workloads)),
        (queue.busy_period_correlation(0, 2), correlations(run.busy_periods)),
    ]:
        mean, error = batch_means(samples)
        assert abs(mean - exact) < 4 * error < 0.08 * exact


@pytest.mark.parametrize(
    "transform",
    [
        lambda u: 1 / np.prod(1 + u * [0.4, 1]),
        lambda u: 1 / np.prod(1 + u * [0.4, 1], axis=-1),
        lambda u: 1 / (1 + 0.4 * u[0]) / (1 + u[1]),
    ],
    ids=["one vector", "rows", "columns"],
)
def test_both_constructors_agree(transform):
    first = OrderedForkJoin(0.5, exponentials(0.4, 1))
    second = OrderedForkJoin.from_transform(0.5, transform, [0.4, 1])
    for figure in [
        lambda queue: queue.workload_lst(S[:2]),
        lambda queue: queue.busy_period_lst(S[:2]),
        lambda queue: queue.correlation(),
        lambda queue: queue.busy_period_correlation(),
        lambda queue: queue.workload(1).cdf(3),
        lambda queue: queue.response_time().var(),
    ]:
        assert_allclose(figure(second), figure(first), rtol=1e-8)
    # A far tail has six digits, since 1 - transform cancels near s = 0.
    assert_allclose(second.workload(1).sf(30), 0.5 * np.exp(-15), rtol=1e-6)


def test_a_joint_transform_warns_where_it_cancels():
    with pytest.warns(AccuracyWarning):
        assert_allclose(
            joint().workload_lst([1e-20, 0.4, 0.9]), joint().workload_lst([0, 0.4, 0.9])
        )


def test_an_argument_in_step_with_a_fixed_increment_warns():
    with pytest.warns(AccuracyWarning, match="cancels"):
        OrderedForkJoin(0.3, [Deterministic(1)] * 2).workload_lst([2j * np.pi, -2j * np.pi])


def test_only_the_moments_that_are_used_must_exist():
    queue = OrderedForkJoin(0.3, [stats.lomax(2.5), stats.expon(), stats.expon()])
    assert queue.workload(0).mean() < queue.workload(0).var() == np.inf
    assert queue.response_time().moment(2) == np.inf
    assert 0 < queue.busy_period_correlation(0, 1) < 1
    assert 0 < queue.correlation(1, 2) < 1
    with pytest.raises(ModelError, match="moments of order 3"):
        queue.correlation(0, 1)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("^s must", lambda: ordered().workload_lst([1, 1])),
        ("^s must", lambda: ordered().busy_period_lst([1, -1.5, 1])),
        ("^node must", lambda: ordered().workload(3)),
        ("load 0", lambda: OrderedForkJoin(0.5, [stats.expon(), Deterministic(0)]).correlation()),
        (r"increments\[1\]", lambda: OrderedForkJoin(0.1, [stats.expon(), stats.norm(1)])),
        (r"means\[1\]", lambda: OrderedForkJoin.from_transform(0.5, shared_size, [0.3, 0.1, 0.5])),
        ("^transform must", lambda: OrderedForkJoin.from_transform(0.5, shared_size, [0.3])),
        ("^sampler", lambda: OrderedForkJoin.from_transform(0.5, shared_size, STEPS).simulate(9)),
    ],
)
def test_bad_arguments_are_named(message, call):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize("law", [stats.expon(), stats.pareto(0.9)])
def test_overload_and_infinite_means_are_unstable(law):
    with pytest.raises(UnstableError, match="below 1"):
        OrderedForkJoin(1, [law])
