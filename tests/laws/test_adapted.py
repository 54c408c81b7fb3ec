import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import (
    GIM1,
    MG1,
    MM1,
    AccuracyWarning,
    Deterministic,
    DiscretePhaseType,
    GatedGIMInfinity,
    GatedMGInfinity,
    ModelError,
    OrderedForkJoin,
    PhaseType,
    TransformDistribution,
    batch_means,
)
from qlib.laws.general import general_law, mixed_atoms, true_moment

Gamma, Pareto, Poisson = map(stats.make_distribution, (stats.gamma, stats.pareto, stats.poisson))
GAPPED = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=3, b=5)], weights=[0.9, 0.1])

# Each law, and the same law in scipy's older form.
TWINS = {
    "uniform": (2 * stats.Uniform(a=0, b=1) + 1, stats.uniform(1, 2)),
    "cut normal": (
        stats.truncate(stats.Normal(mu=0.7, sigma=0.3), lb=0),
        stats.truncnorm(-0.7 / 0.3, np.inf, loc=0.7, scale=0.3),
    ),
    "made": (3 * Gamma(a=2) + 1, stats.gamma(2, 1, 3)),
    "exponentiated": (stats.exp(stats.Normal()), stats.lognorm(1)),
    "pole": (stats.Normal() ** 2 * 1e-9, stats.chi2(1, scale=1e-9)),
    "heavy": (1 / Gamma(a=2.5), stats.invgamma(2.5)),
    "binomial": (stats.Binomial(n=5, p=0.3), stats.binom(5, 0.3)),
    "poisson": (Poisson(mu=2), stats.poisson(2)),
    "gap": (GAPPED, stats.rv_histogram(([9, 0, 1], [0, 1, 3, 5]), density=False)),
    "phases": (PhaseType([1, 0], [[-2, 2], [0, -2]]), stats.gamma(2, scale=0.5)),
    "slots": (DiscretePhaseType.geometric(3), stats.geom(1 / 3)),
    "response": (MM1(1, 3).response_time(), stats.expon(scale=0.5)),
    "transform": (TransformDistribution(lambda s: (1 + s) ** -3), stats.gamma(3)),
    "measured": ([2.5, 0, 1, 2.5], stats.rv_discrete(values=([0, 1, 2.5], [0.25, 0.25, 0.5]))),
}


def answers(law, mean):
    models = [
        (GatedMGInfinity(2 / mean, law), "stage_length"),
        (GatedGIMInfinity(law, 1 / mean), "stage_size"),
        (MG1(0.5 / mean, law), "waiting_time"),
        (GIM1(law, 2 / mean), "waiting_time"),
        (OrderedForkJoin(0.3 / mean, [law, Deterministic(mean)]), "response_time"),
    ]
    for model, question in models:
        copy = pickle.loads(pickle.dumps(model))
        assert "\n" not in repr(copy) and " at 0x" not in repr(copy)
        yield getattr(copy, question)().mean()


@pytest.mark.parametrize("name", TWINS)
def test_every_model_takes_every_kind_of_law(name):
    law, twin = TWINS[name]
    assert_allclose(list(answers(law, twin.mean())), list(answers(twin, twin.mean())), rtol=1e-9)


@pytest.mark.parametrize("name", TWINS)
def test_tails_quantiles_and_samples_are_those_of_the_law(name):
    law, twin = general_law("service", TWINS[name][0]), general_law("service", TWINS[name][1])
    levels = np.array([1e-4, 0.3, 0.6, 0.95])
    x = twin.isf(levels)
    assert_allclose([law.isf(levels), law.ppf(1 - levels)], [x, x], rtol=1e-9)
    assert_allclose([law.sf(x), law.cdf(x)], [twin.sf(x), twin.cdf(x)], rtol=1e-9)
    samples = law.rvs(size=20_000, random_state=np.random.default_rng(1))
    assert_allclose((samples[:, None] > x).mean(axis=0), twin.sf(x), atol=0.012)


def test_a_mixture_keeps_its_poles_its_far_tail_and_its_moments():
    mixture = stats.Mixture([Gamma(a=0.5) + 3, Pareto(b=2.5)])
    law, x = general_law("service", mixture), np.array([1.5, 3 + 1e-9, 10, 1e9, 1e100])
    assert_allclose(law.sf(x), mixture.ccdf(x), rtol=1e-10)
    assert true_moment(law, 2) == pytest.approx((12.75 + 5) / 2, rel=1e-10)
    assert true_moment(law, 3) == math.inf


def test_narrow_parts_far_apart_are_both_found():
    parts = [stats.truncate(stats.Normal(mu=mu, sigma=0.01), lb=0) for mu in (1, 100)]
    queue = GatedMGInfinity(1e-12, stats.Mixture(parts, weights=[0.9, 0.1]))
    assert queue.stage_length().mean() == pytest.approx(10.9, rel=1e-10)


def test_atoms_beside_a_density_are_kept():
    wait = MM1(1, 2).waiting_time()
    assert_allclose(mixed_atoms(general_law("service", wait, mixed=True)), [[0], [0.5]])
    with pytest.raises(ModelError, match=r"service.*not both"):
        general_law("service", wait)
    for service in wait, MG1(0.5, Deterministic(1)).response_time():
        queue = GatedMGInfinity(1.5, service)
        length, run = queue.stage_length(), queue.simulate(30_000, seed=1).stage_length
        (place,), (mass,) = length.atoms()
        assert length.cdf(place) == pytest.approx(mass, rel=1e-12)
        mean, error = batch_means(np.c_[run, run == place, run > 2])
        assert (abs([length.mean(), mass, length.sf(2)] - mean) < 4 * error).all()


def test_services_of_length_zero_only_thin_the_arrivals():
    queue, thinned = MG1(1, MM1(1, 2).waiting_time()), MM1(0.5, 1)
    assert_allclose(queue.waiting_time().sf([0, 2]), thinned.waiting_time().sf([0, 2]), rtol=1e-8)
    assert queue.response_time().cdf(0) == pytest.approx(0.25, rel=1e-9)


def test_a_tail_that_the_source_cannot_give_warns():
    def noisy(s):
        return np.exp(-np.sqrt(s)) * (1 + np.sqrt(s))

    with pytest.warns(AccuracyWarning, match="no accurate density"):
        general_law("service", TransformDistribution(noisy))


@pytest.mark.parametrize("mean", np.arange(1, 30) / 10)
def test_a_support_that_starts_below_zero_by_rounding_starts_at_zero(mean):
    law = general_law("service", stats.truncnorm(-mean / 0.3, np.inf, loc=mean, scale=0.3))
    assert 0 <= law.support()[0] < 1e-15


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, -2, 3], r"service\[1\] must not be negative"),
        (np.array([1, 2, np.nan]), r"service\[2\] must be finite"),
        ([1, "2"], r"service\[1\] must be a number"),
        (np.ones((2, 2)), r"service\[0\] must be a number"),
        (stats.Normal(), "never be negative"),
        (stats.Uniform(a=-1e-6, b=1), "never be negative"),
        (stats.Uniform(a=0, b=[1, 2]), "one valid number"),
        (Gamma(a=-1), "one valid number"),
        (Gamma, "be a law"),
    ],
)
def test_mistakes_are_named(value, message):
    with pytest.raises(ModelError, match=message):
        general_law("service", value)
