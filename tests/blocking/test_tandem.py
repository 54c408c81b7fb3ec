"""The solver against a chain built from the rules, the paper's method, and exact results."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qlib import (
    AccuracyWarning,
    BlockingTandem,
    DiscreteMAP,
    DiscretePhaseType,
    ModelError,
    UnstableError,
    batch_means,
    max_arrival_rate,
)
from qlib.blocking.published import AgeChain
from qlib.blocking.referee import RuleChain
from tests.blocking.examples import (
    BURSTY,
    CYCLIC,
    DENSE,
    FIRST,
    FULL_RANK,
    SECOND,
    assert_matches_the_rules,
    clockwork,
    constant,
    figure_1a,
    periodic,
)
from tests.contract import check_mistakes_are_named

geometric, erlang = DiscretePhaseType.geometric, DiscretePhaseType.erlang
TIMES = ("response_time", "first_response_time", "blocking_time")
MODELS = {
    "figure 1a": lambda: figure_1a(2),
    "full rank": lambda: BlockingTandem(FULL_RANK, CYCLIC, DENSE, 3),
    "no buffer": lambda: BlockingTandem(DiscreteMAP.bernoulli(0.2), DENSE, CYCLIC, 0),
    "periodic": lambda: BlockingTandem(periodic(4), CYCLIC, erlang(2, 3), 1),
    "equal constants": lambda: BlockingTandem(FULL_RANK, constant(2), constant(2), 1),
    "instant first server": lambda: BlockingTandem(FULL_RANK, constant(1), CYCLIC, 2),
    "never empty": lambda: BlockingTandem(periodic(3), constant(2), geometric(2), 0),
    "one column, and a transient phase": lambda: BlockingTandem(
        DiscreteMAP(
            [[0.5, 0.2, 0], [0, 0.7, 0.2], [0, 0.1, 0.5]], [[0, 0, 0.3], [0, 0.1, 0], [0, 0.4, 0]]
        ),
        DiscretePhaseType([1, 0], [[0.5, 0], [0, 1]]),
        CYCLIC,
        1,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_law_matches_a_chain_built_from_the_rules(name):
    assert_matches_the_rules(MODELS[name](), cut=130)


@pytest.mark.parametrize("name", MODELS)
def test_the_papers_method_agrees(name):
    tandem = MODELS[name]()
    chain, t = AgeChain(tandem), np.arange(81)
    assert_allclose(chain.response_pmf(80), tandem.response_time().pmf(t), atol=1e-13)
    assert_allclose(chain.blocking_pmf(80), tandem.blocking_time().pmf(t), atol=1e-13)
    assert chain.blocking_probability() == pytest.approx(tandem.blocking_probability, abs=1e-13)
    joint = chain.queue_length_pmf(6, ages=2500)
    assert_allclose(joint, tandem.queue_length_pmf(*np.indices(joint.shape)), atol=1e-13)


@pytest.mark.parametrize("name", MODELS)
def test_simulation_agrees(name):
    tandem = MODELS[name]()
    run = tandem.simulate(100_000, seed=1)
    pairs = [(getattr(tandem, time)(), run[time]) for time in TIMES]
    pairs += [(tandem.queue_length(node), run.queue_length[:, node]) for node in (0, 1)]
    for law, samples in pairs:
        median = law.median()
        for exact, observed in (law.mean(), samples), (law.cdf(median), samples <= median):
            estimate = batch_means(observed)
            assert abs(exact - estimate.mean) <= 4 * estimate.error + 1e-12


def test_simulation_is_repeatable_and_checks_its_count():
    tandem = MODELS["full rank"]()
    assert_array_equal(tandem.simulate(5, 3).response_time, tandem.simulate(5, 3).response_time)
    assert tandem.simulate(1).queue_length.shape == (1, 2)
    with pytest.raises(ModelError, match="count"):
        tandem.simulate(0)
    rare = BlockingTandem(DiscreteMAP.bernoulli(1e-14), CYCLIC, CYCLIC, 0)
    with pytest.raises(ModelError, match="count"):
        rare.simulate(50_000, seed=1)


def test_simulation_skips_long_silences_and_services():
    arrivals = DiscreteMAP.interrupted_bernoulli(2, 4e-7)
    tandem = BlockingTandem(arrivals, geometric(1e6), erlang(2, 1e6), 1)
    estimate = batch_means(tandem.simulate(10_000, seed=2).response_time)
    assert abs(tandem.response_time().mean() - estimate.mean) < 4 * estimate.error


def test_published_model():
    law = figure_1a(2).response_time()
    assert law.mean() == pytest.approx(83.33993251603607, rel=1e-12)
    tail = [0.3011441093219917, 1.5949300010590308e-07, 5.185933289206163e-18]
    assert_allclose(law.sf([100, 1000, 2500]), tail, rtol=1e-10)
    assert_array_equal(figure_1a(5).response_time().ppf([0.5, 0.9, 0.999]), [64, 158, 397])


@pytest.mark.parametrize("mean", [2, 1e6, 1e9])
@pytest.mark.parametrize("gap", [0.5, 1e-3, 1e-6])
def test_heavy_load_and_long_services_against_a_single_queue(mean, gap):
    """A second server that takes one slot never blocks, and the first is a Geo/Geo/1 queue."""
    p = (1 - gap) / mean
    law = BlockingTandem(DiscreteMAP.bernoulli(p), geometric(mean), constant(1), 1).response_time()
    with mpmath.workdps(50):
        ending = (1 / mpmath.mpf(mean) - p) / (1 - mpmath.mpf(p))
        far = int(25 / ending)
        exact = [float(1 + 1 / ending), float((1 - ending) ** (far - 1))]
    assert law.mean() == pytest.approx(exact[0], rel=2e-15 / gap)
    assert law.sf(far) == pytest.approx(exact[1], rel=5e-14 / gap, abs=0)


def precise_first_response_mean(tandem):
    """Solve the paper's QBD to 50 digits; its entries must be exact in binary."""
    chain = AgeChain(tandem)
    with mpmath.workdps(50):
        A0, A1, A2, B0, B1, B2 = (mpmath.matrix(block.tolist()) for block in chain.qbd())
        identity, up, local, down, lowest = mpmath.eye(A0.rows), A0, A1, A2, A1
        while mpmath.mnorm(up, 1) > 1e-40:
            stay = (identity - local) ** -1
            rise, fall = stay * up, stay * down
            local, lowest = local + up * fall + down * rise, lowest + up * fall
            up, down = up * rise, down * fall
        R = A0 * (identity - lowest) ** -1
        balance = (lowest + B2 * (mpmath.eye(B1.rows) - B1) ** -1 * B0 - identity).T
        balance[A0.rows - 1, :] = mpmath.ones(1, A0.rows)
        level = mpmath.lu_solve(balance, identity[:, A0.rows - 1]).T
        leaving = mpmath.matrix([0] * chain.artificial + chain.K1.sum(axis=1).tolist())
        ages = (identity - R) ** -1
        return float((level * ages * ages * leaving)[0] / (level * ages * leaving)[0])


def near_saturation(gap):
    first, second = geometric(2), geometric(4)
    p = round((1 - gap) * max_arrival_rate(first, second, 1) * 2**50) / 2**50
    return BlockingTandem(DiscreteMAP.bernoulli(p), first, second, 1)


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-7])
def test_heavy_load_against_fifty_digits(gap):
    tandem = near_saturation(gap)
    exact = precise_first_response_mean(tandem)
    assert tandem.first_response_time().mean() == pytest.approx(exact, rel=2e-15 / gap)


def test_a_load_too_near_its_limit_warns():
    with pytest.warns(AccuracyWarning, match="near its limit"):
        near_saturation(1e-11).response_time()
    with pytest.warns(AccuracyWarning, match="cyclic reduction"):
        AgeChain(near_saturation(1e-6)).level_zero()


def test_a_tiny_blocking_probability_that_needs_a_long_first_queue():
    """Node 2 fills only when a rare long service has let customers pile up behind it."""
    first = DiscretePhaseType([0.99, 0.01], [[0, 0], [0, 0.9]])
    tandem = BlockingTandem(DiscreteMAP.bernoulli(0.002), first, geometric(2), 12)
    expected = RuleChain(tandem, 45).delays(1)["blocking_time"][1]
    assert 0 < expected < 1e-20
    assert tandem.blocking_time().pmf(1) == pytest.approx(expected, rel=1e-10, abs=0)


def test_clockwork_has_no_randomness():
    tandem = clockwork()
    assert tandem.response_time().support() == (5, 5)
    assert tandem.response_time().var() == 0
    assert tandem.blocking_probability == 0
    assert set(tandem.simulate(100, seed=0).response_time) == {5}


@pytest.mark.parametrize(("first", "second", "buffer"), [(30, 30, 10), (60, 50, 1), (9, 7, 5000)])
def test_a_production_line_with_constant_services(first, second, buffer):
    """Nobody waits at the faster second server, and the first is a Geo/D/1 queue."""
    tandem = BlockingTandem(
        DiscreteMAP.bernoulli(0.5 / first), constant(first), constant(second), buffer
    )
    assert tandem.response_time().mean() == pytest.approx(
        (first - 1) / 2 + first + second, rel=1e-12
    )
    assert tandem.blocking_probability == 0
    assert tandem.blocking_time().support() == (0, 0)
    assert tandem.queue_length(1).pmf([1, 2]) == pytest.approx([second / first / 2, 0], rel=1e-12)
    assert_array_equal(tandem.queue_length_pmf([0, 1], buffer + 1), 0)


def test_a_model_beyond_both_methods_is_refused_at_once():
    with pytest.raises(ModelError, match="buffer=200 with 2, 40 and 40 phases"):
        BlockingTandem(BURSTY, erlang(40, 41), erlang(40, 41), 200)


@pytest.mark.parametrize("means", [(2, 2), (2, 3), (1e6, 2), (2, 1e6)])
def test_the_throughput_of_a_long_buffer_against_a_birth_and_death_chain(means):
    buffer = 3000
    with mpmath.workdps(40):
        a, b = (1 / mpmath.mpf(mean) for mean in means)
        ratio = a * (1 - b) / (b * (1 - a))
        # Weights beside that of an idle server 2. The last term of the sum is the blocked state.
        serving = [ratio**n * a / (b * (1 - a)) for n in range(buffer + 1)]
        idle = 1 / (1 + mpmath.fsum(serving) + serving[-1] * a * (1 - b) / b)
        exact = float(b * (1 - idle))
    assert max_arrival_rate(*map(geometric, means), buffer) == pytest.approx(exact, rel=1e-12)


def test_queue_length_pmf_at_the_edges():
    pmf = figure_1a(2).queue_length_pmf
    assert_array_equal(pmf([-1, 0.5, np.inf, np.nan, 1e300], 1), [0, 0, 0, np.nan, 0])
    assert_array_equal(pmf(1, [-1, 0.5, 4, np.inf, np.nan]), [0, 0, 0, 0, np.nan])
    assert isinstance(pmf(1, 1), float)
    assert pmf([], 0).shape == (0,)
    with pytest.raises(ModelError, match="q2"):
        pmf([1, 2], [1, 2, 3])
    with pytest.raises(ModelError, match="node"):
        figure_1a(2).queue_length(2)


@pytest.mark.parametrize(
    ("arrivals", "service", "buffer"),
    [
        (DiscreteMAP.bernoulli(0.375), geometric(2), 0),
        (DiscreteMAP.bernoulli(1), constant(1), 0),
        (periodic(3), constant(3), 2),
        (BURSTY, geometric(40), 5),
    ],
)
def test_a_load_of_one_or_more_is_unstable(arrivals, service, buffer):
    with pytest.raises(UnstableError, match="rate below"):
        BlockingTandem(arrivals, service, service, buffer)


def test_max_arrival_rate_names_mistakes():
    arguments = {"first": FIRST, "second": SECOND, "buffer": 1}
    check_mistakes_are_named(
        max_arrival_rate, arguments, oversized=[("buffer", 10**6), ("buffer", 1.5)]
    )


@pytest.mark.parametrize("buffer", [1, 30])
def test_a_rare_long_service_costs_the_first_queue_no_digits(buffer):
    first = DiscretePhaseType([1 - 1e-11, 1e-11], np.diag([0.5, 1 - 1e-11]))
    second = DiscretePhaseType.geometric(2)
    tandem = BlockingTandem(DiscreteMAP.bernoulli(0.15), first, second, buffer)
    by_little = 0.15 * tandem.first_response_time().mean()
    assert tandem.queue_length(0).mean() == pytest.approx(by_little, rel=1e-11)
