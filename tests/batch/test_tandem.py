import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import AccuracyWarning, BatchTandem, ModelError, UnstableError, batch_means
from qlib.batch import crossing
from qlib.batch.published.contour import ContourMethod
from qlib.batch.referee import follow_in_tandem
from tests.batch.examples import TANDEM, WIDE_TANDEM
from tests.batch.test_queue import POSITIONS, rate_lists, tasks

LIGHT = BatchTandem(([0.3, 0.05, 0.01], [0.1]), ([4, 0, 2], [6, 2, 1]))


@st.composite
def tandems(draw):
    a1, a2, d1, d2 = (np.array(draw(rate_lists)) for _ in range(4))
    a1 *= draw(st.floats(0.3, 0.9)) * tasks(d1) / tasks(a1)
    d2 *= (tasks(d1) + tasks(a2)) / tasks(d2) * draw(st.floats(1.05, 2))
    return BatchTandem((a1, a2), (d1, d2))


@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("paths", ["normal", "normal-exit", "any"])
def test_the_joint_law_matches_the_truncated_chain(position, paths):
    chain = follow_in_tandem(LIGHT, [18, 20], position, paths)
    t = [0.05, 0.5, 2]
    assert_allclose(LIGHT.sojourn_time(None, position, paths).pdf(t), chain.law().pdf(t), rtol=1e-9)
    assert LIGHT.joint_lst(1, 7, position, paths) == pytest.approx(chain.joint_lst(1, 7), rel=1e-9)


@settings(max_examples=10)
@given(tandems(), st.sampled_from(POSITIONS))
def test_the_contour_method_agrees(tandem, position):
    method, s = ContourMethod(tandem), np.array([0, 0.4, 1 + 2j])
    second = method.second_node_lst(s, position)
    assert_allclose(second / second[0], tandem.joint_lst(0, s, position, "normal-exit"), rtol=1e-8)
    assert_allclose(
        method.overtake_free_lst(s, 2 * s, position),
        tandem.joint_lst(s, 2 * s, position, "any"),
        rtol=1e-8,
    )
    mass = tandem.completion_probability(position, "thesis")
    ours = mass * tandem.joint_lst(s[1], s[2], position, method="thesis")
    assert method.joint_lst(s[1], s[2], position) == pytest.approx(ours, rel=1e-8)


@settings(max_examples=10)
@given(tandems(), st.sampled_from(POSITIONS))
def test_the_total_is_the_sum_of_its_parts(tandem, position):
    first, second, total = (tandem.sojourn_time(node, position) for node in (0, 1, None))
    covariance = tandem.correlation(position) * first.std() * second.std()
    assert total.mean() == pytest.approx(first.mean() + second.mean(), rel=1e-12)
    assert total.var() == pytest.approx(first.var() + second.var() + 2 * covariance, rel=1e-11)
    assert total.lst(0.7) == pytest.approx(tandem.joint_lst(0.7, 0.7, position), rel=1e-12)


def test_the_thesis_formula_is_an_approximation():
    tandem = BatchTandem(**WIDE_TANDEM)
    means = [tandem.sojourn_time(method=method).mean() for method in ("exact", "thesis")]
    assert_allclose(means, [0.366833, 0.356955], atol=1e-6)


@pytest.mark.parametrize("position", POSITIONS)
def test_simulation_agrees(position):
    tandem = BatchTandem(([0, 0, 1], [0]), ([1, 0, 5], [3, 0, 0, 4]))
    run = tandem.simulate(100_000, seed=5, position=position)
    for paths, mask in ("normal", run.normal), ("normal-exit", run.normal_exit), ("any", ...):
        mean, error = batch_means(run.node_times[mask])
        exact = [tandem.sojourn_time(node, position, paths).mean() for node in (0, 1)]
        assert (abs(mean - exact) < 4 * error).all()
    share, error = batch_means(run.normal)
    assert abs(share - tandem.completion_probability(position)) < 4 * error


def test_littles_law_when_every_task_crosses():
    tandem = BatchTandem(([1.5], [0]), ([2], [0.5, 0.3, 0.4]))
    lengths = tandem.rho / (1 - tandem.rho)
    assert 1.5 * tandem.sojourn_time(paths="any").mean() == pytest.approx(lengths.sum(), rel=1e-13)


def test_equal_decay_rates_give_an_erlang_law():
    t = np.array([1e-6, 1, 100])
    law = BatchTandem(([1], [1]), ([2], [3])).sojourn_time()
    assert_allclose(law.sf(t), stats.gamma(2).sf(t), rtol=1e-12)
    assert_allclose(law.cdf(t), stats.gamma(2).cdf(t), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    plain = BatchTandem(**TANDEM)
    scaled = BatchTandem(**{name: np.array(rates) / unit for name, rates in TANDEM.items()})
    assert scaled.sojourn_time().sf(18 * unit) == pytest.approx(plain.sojourn_time().sf(18), 1e-11)
    assert scaled.correlation() == pytest.approx(plain.correlation(), abs=1e-13)


def test_the_joint_transform_keeps_shapes_and_edges():
    assert LIGHT.joint_lst(np.ones((2, 1)), [1, 2, 3]).shape == (2, 3)
    assert_allclose(LIGHT.joint_lst([0, np.inf, np.nan], 0), [1, 0, np.nan], atol=1e-14)
    assert LIGHT.joint_lst([], []).shape == (0,)


def test_a_cut_off_that_cannot_settle_warns(monkeypatch):
    monkeypatch.setattr(crossing, "MAX_TRANSITIONS", 20_000)
    with pytest.warns(AccuracyWarning, match="followed only to length"):
        BatchTandem(([0.002, 0.001], [9.9]), ([0.002, 0.01], [8, 1])).sojourn_time()


def test_refusals():
    with pytest.raises(UnstableError, match="node 1"):
        BatchTandem(([1], [1]), ([2], [2]))
    for name, value in ("node", 2), ("paths", "all"), ("method", "fast"), ("position", 0):
        with pytest.raises(ModelError, match=name):
            LIGHT.sojourn_time(**{name: value})
    with pytest.raises(ModelError, match="s2"):
        LIGHT.joint_lst(1, -1)
    with pytest.raises(ModelError, match="too large"):
        BatchTandem(([1] * 200, [0]), ([2] * 200, [2] * 200)).sojourn_time()
    with pytest.raises(ModelError, match="count"):
        BatchTandem(([1e-6], [1e3]), ([1], [2e3])).simulate(1000)


@pytest.mark.parametrize("departures", [([0] * 49 + [1], [3]), ([1], [0] * 49 + [3])])
def test_a_path_whose_chance_underflows_is_refused(departures):
    with pytest.raises(ModelError, match="arrivals and departures"):
        BatchTandem(([1e-9], [0]), departures).sojourn_time()
