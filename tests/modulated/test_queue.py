import subprocess
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import special, stats

from qlib import AccuracyWarning, ModelError, ModulatedQueue, Stream, UnstableError, batch_means
from qlib.modulated import referee
from qlib.numerics.chains.markov import log_stationary
from tests.modulated import strategies
from tests.modulated.examples import BREAKDOWNS, TEN_SERVERS, breakdowns, in_units


def assert_matches_chain(queue, rtol=1e-11):
    exact = referee.equilibrium(queue)
    levels, pmf, law = np.arange(queue.capacity + 1), exact.sum(axis=1), queue.queue_length()
    assert_allclose(queue.probabilities(levels), exact, rtol=rtol)
    assert_allclose(law.cdf(levels), pmf.cumsum(), rtol=rtol)
    assert_allclose(law.sf(levels - 1), pmf[::-1].cumsum()[::-1], rtol=rtol)
    assert_allclose(law.moment(5), pmf @ levels**5.0, rtol=rtol)
    assert_allclose(law.var(), pmf @ (levels - pmf @ levels) ** 2, rtol=rtol)
    assert_allclose(queue.loss_probability, referee.loss(queue), rtol=rtol)


@given(strategies.models())
def test_random_models_match_their_chains(arguments):
    assert_matches_chain(ModulatedQueue(**arguments))


@pytest.mark.parametrize(
    "changes",
    [
        {"generator": 1e9 * np.array(BREAKDOWNS["generator"])},
        {"generator": 1e-9 * np.array(BREAKDOWNS["generator"])},
        {"negatives": [Stream(0.5, 0.3 + 1e-12)]},
        {"arrivals": [Stream(1e-4, 0.9999)]},
        {"arrivals": [Stream(1e-5)]},
        {"arrivals": [Stream(1e5, 0.5)]},
        {"services": [], "servers": 3},
        {"servers": [0, 30, 70]},
    ],
)
def test_awkward_models_keep_relative_accuracy(changes):
    assert_matches_chain(breakdowns(capacity=45, **changes))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    scaled = ModulatedQueue(**in_units(BREAKDOWNS, unit))
    assert_allclose(scaled.probabilities([0, 20]), breakdowns().probabilities([0, 20]), rtol=1e-12)
    assert_allclose(scaled.sojourn_time().sf(9 / unit), breakdowns().sojourn_time().sf(9))


@pytest.mark.parametrize("load", [1e-12, 0.5, 1 - 2.0**-20])
def test_mm1_is_geometric_into_the_far_tail(load):
    law = ModulatedQueue([[0]], [Stream(load)], [Stream(1)]).queue_length()
    levels = np.floor(np.array([0, 1, 30, 600]) / -np.log(load))
    assert_allclose(law.sf(levels), load ** (levels + 1), rtol=1e-7)
    assert_allclose([law.mean(), law.var()], [load / (1 - load), load / (1 - load) ** 2], rtol=1e-9)
    assert law.sf(1e300) == law.pmf(1e300) == 0


@pytest.mark.parametrize("capacity", [None, 5000, 10**9])
def test_log_forms_of_mm1_pass_underflow(capacity):
    law = ModulatedQueue([[0]], [Stream(1)], [Stream(4)], capacity=capacity).queue_length()
    levels = np.array([3, 4000, 4990] if capacity == 5000 else [3, 4000, 10**8])
    assert_allclose(law.logpmf(levels), np.log(0.75) - levels * np.log(4), rtol=1e-13)
    cut_off = np.log1p(-(0.25 ** ((capacity or np.inf) - levels)))
    assert_allclose(law.logsf(levels), cut_off - (levels + 1) * np.log(4), rtol=1e-13)
    if capacity is None:
        assert law.logsf(1e300) == pytest.approx(-1e300 * np.log(4), rel=1e-13)


@pytest.mark.parametrize("killing", strategies.MODES)
@pytest.mark.parametrize("rate", [1e-30, 1e30])
def test_log_forms_match_a_chain_solved_in_logarithms(killing, rate):
    changes = {"arrivals": [Stream(rate)], "negatives": [Stream(0.5)], "services": [Stream(1)]}
    queue = breakdowns(killing=killing, capacity=45, **changes)
    logs = special.logsumexp(log_stationary(referee.generator(queue)).reshape(46, -1), axis=1)
    logs -= special.logsumexp(logs)
    law, levels = queue.queue_length(), np.arange(45)
    assert logs.min() < -2000
    assert_allclose(law.logpmf(np.arange(46)), logs, atol=1e-10)
    assert_allclose(law.logcdf(levels), np.logaddexp.accumulate(logs)[:-1], atol=1e-10)
    assert_allclose(law.logsf(levels), np.logaddexp.accumulate(logs[::-1])[-2::-1], atol=1e-10)


def test_at_load_one_a_billion_levels_are_uniform():
    with pytest.warns(AccuracyWarning, match="load"):
        law = ModulatedQueue([[0]], [Stream(1)], [Stream(1)], capacity=10**9).queue_length()
    assert_allclose(law.pmf([0, 12345678, 10**9]), 1 / (10**9 + 1), rtol=1e-7)


def test_many_servers_give_a_poisson_law():
    law = ModulatedQueue([[0]], [Stream(900)], [Stream(1)], servers=2000).queue_length()
    assert_allclose(law.pmf([100, 900, 1700]), stats.poisson(900).pmf([100, 900, 1700]), rtol=1e-9)


def test_an_overloaded_queue_loses_its_excess():
    queue = breakdowns(arrivals=[Stream(2, 0.5)], capacity=10**8)
    assert queue.loss_probability == pytest.approx(1 - 1 / queue.load, rel=1e-12)


@pytest.mark.parametrize(
    ("killing", "mean"), list(zip(strategies.MODES, [16.4226, 17.4055, 16.8636], strict=True))
)
def test_an_infinite_queue_is_the_limit_of_finite_ones(killing, mean):
    finite, infinite = (
        ModulatedQueue(**TEN_SERVERS, capacity=capacity, killing=killing)
        for capacity in (600, None)
    )
    assert_allclose(infinite.probabilities(range(99)), finite.probabilities(range(99)), rtol=1e-12)
    assert infinite.queue_length().mean() == pytest.approx(mean, abs=1e-4)
    assert infinite.loss_probability == 0 < finite.loss_probability


@pytest.mark.parametrize("killing", strategies.MODES)
@pytest.mark.parametrize("rate", [1, 3])
def test_simulation_agrees(killing, rate):
    queue = breakdowns(killing=killing, arrivals=[Stream(rate, 0.5)])
    run, loss = queue.simulate(30_000, seed=1), queue.loss_probability
    for samples, exact in [
        (run.queue_length, queue.queue_length().mean()),
        (run.sojourn_time, queue.sojourn_time().mean()),
        (run.sojourn_time > 5, queue.sojourn_time().sf(5)),
        (run.lost, loss / (1 - loss)),
    ]:
        estimate = batch_means(samples)
        assert len(samples) == 30_000
        assert abs(estimate.mean - exact) < 4 * estimate.error


def test_simulation_marks_the_killed_and_follows_its_seed():
    queue = ModulatedQueue([[0]], [Stream(1)], [Stream(3)], [Stream(1)])
    assert queue.simulate(20_000, seed=2).killed.mean() == pytest.approx(0.25, abs=0.015)
    assert_allclose(queue.simulate(9, seed=3).sojourn_time, queue.simulate(9, 3).sojourn_time)


def test_a_simulation_that_could_not_finish_is_refused():
    with pytest.raises(ModelError, match="count"):
        breakdowns(generator=1e9 * np.array(BREAKDOWNS["generator"])).simulate(1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generator": [[-1, 2], [2, -2]]}, "sum to zero"),
        ({"generator": [[0, 0], [1, -1]]}, "irreducible"),
        ({"generator": [[1, -1], [1, -1]]}, "negative"),
        ({"arrivals": [Stream([1, 2])]}, r"arrivals\[0\].rate"),
        ({"arrivals": [Stream(0)]}, "arrivals"),
        ({"arrivals": [Stream(sympy.Symbol("a"))]}, "BalanceEquations"),
        ({"servers": [0, 0, 0]}, "servers"),
        ({"servers": 1.5}, "whole"),
        ({"servers": 9000, "capacity": None, "services": [Stream(1)] * 50}, "at most"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        breakdowns(**changes)


@pytest.mark.parametrize("level", [-1, 0.5, np.nan, True, "3"])
def test_bad_levels_are_refused(level):
    with pytest.raises(ModelError, match="level"):
        breakdowns().probabilities(level)


def test_batches_count_towards_the_load():
    with pytest.raises(UnstableError, match=r"1\.25"):
        ModulatedQueue([[0]], [Stream(1, 0.6)], [Stream(2)])


def test_numbers_do_not_load_sympy():
    code = (
        "import sys; from qlib import *; "
        "BalanceEquations([[0]], [Stream(1, 0.5)], [Stream(3)]).recurrence(); "
        "sys.exit('sympy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
