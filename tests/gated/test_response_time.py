import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from qlib import (
    MM1,
    AccuracyWarning,
    Deterministic,
    GatedGIMInfinity,
    GatedMGInfinity,
    batch_means,
)
from qlib.gated.referee import response_chain

LAWS = {
    "constant": Deterministic(0.7),
    "uniform": stats.uniform(),
    "pole": stats.gamma(0.3),
    "lattice": stats.geom(0.4),
    "measured": [0, 0.5, 0.5, 2.25],
    "mixed": MM1(1, 2).waiting_time(),
}


@pytest.mark.parametrize(("rho", "states"), [(1e-3, 20), (1, 150), (12, 700)])
@pytest.mark.parametrize("synchronised", [False, True])
def test_the_law_matches_the_chain(rho, states, synchronised):
    if synchronised:
        law = GatedGIMInfinity(stats.expon(scale=1 / rho), 1).response_time()
    else:
        law = GatedMGInfinity(rho, stats.expon()).response_time()
    exact, t = response_chain(rho, states, synchronised), [1e-9, 0.6, 3, 100]
    for name, at in ("pdf", t), ("cdf", t), ("sf", t), ("moment", 5), ("lst", [1e-6, 1 + 3j]):
        assert_allclose(getattr(law, name)(at), getattr(exact, name)(at), rtol=1e-10)
    assert law.var() == pytest.approx(exact.var(), rel=1e-10)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("synchronised", [False, True])
def test_simulation_agrees(name, synchronised):
    queue = GatedGIMInfinity(LAWS[name], 0.8) if synchronised else GatedMGInfinity(1.5, LAWS[name])
    law, run = queue.response_time(), queue.simulate(20_000, seed=1)
    assert len(run.response_time) == run.stage_size.sum()
    t = law.mean() * np.array([0.8, 1.05, 1.15])
    mean, error = batch_means(np.c_[run.response_time, run.response_time[:, None] > t])
    assert (abs([law.mean(), *law.sf(t)] - mean) < 4 * error).all()


@pytest.mark.parametrize(
    "queue",
    [
        GatedMGInfinity(1e9, stats.expon()),
        GatedMGInfinity(1e4, stats.poisson(2)),
        GatedGIMInfinity(stats.uniform(0, 2e-3), 1),
    ],
    ids=["crowded", "crowded lattice", "synchronised"],
)
def test_millions_of_customers_are_sampled(queue):
    responses = queue.simulate(1000, seed=1).response_time
    assert len(responses) <= 200_000
    mean, error = batch_means(responses)
    assert abs(queue.response_time().mean() - mean) < 4 * error


def test_constant_service_gives_an_atom_and_a_uniform_wait():
    law, idle = GatedMGInfinity(2, Deterministic(3)).response_time(), math.exp(-6)
    assert_allclose(law.atoms(), [[3], [idle / (6 + idle)]], rtol=1e-12)
    assert_allclose(law.sf([3, 4, 6]), np.array([6, 4, 0]) / (6 + idle), rtol=1e-12)


@pytest.mark.parametrize("service", [stats.triang(0.3), stats.pareto(1.5), stats.beta(0.5, 0.5)])
def test_the_tail_matches_adaptive_quadrature_over_the_rest_of_a_stage(service):
    queue = GatedMGInfinity(1.5, service)
    stage, t = queue.stage_length(), 1.2 * service.support()[0] + 1.1
    idle = stage.lst(1.5) / 1.5

    def finished(r):
        return stage.sf(r) * service.cdf(t - r)

    kinks = [0.3, 1, t - 1, t - 0.3]
    waited = integrate.quad(finished, 0, t, points=kinks, epsabs=1e-11, limit=200)[0]
    exact = (idle * service.cdf(t) + waited) / (idle + stage.mean())
    assert queue.response_time().sf(t) == pytest.approx(1 - exact, rel=1e-8)


def test_heavy_tails_cost_the_gate_one_moment_and_the_synchronised_gate_none():
    law, t = GatedMGInfinity(0.5, stats.pareto(1.5)).response_time(), np.array([1e40, 1e200])
    assert law.mean() == math.inf
    assert_allclose(law.sf(t), 0.5 * t**-0.5 / 0.5, rtol=1e-9)
    queue = GatedGIMInfinity(stats.lomax(1.5), 1)
    law, t = queue.response_time(), np.array([1e12, 1e50])
    assert law.mean() < law.var() == math.inf
    assert law.sf(t[0]) * t[0] ** 1.5 == pytest.approx(law.sf(t[1]) * t[1] ** 1.5, rel=1e-9)


def test_regular_arrivals_match_a_sum_over_the_stage_before():
    queue = GatedGIMInfinity(Deterministic(0.25), 1)
    size, n = queue.stage_size(), np.arange(300)
    waits = size.sf(n) / size.mean()  # of the K who enter together, one has waited each n < K gaps
    t = np.array([0.1, 0.25, 2.6, 40])
    exact = np.exp(np.minimum(0.25 * n - t[:, None], 0)) @ waits
    assert_allclose(queue.response_time().sf(t), exact, rtol=1e-10)


@pytest.mark.parametrize("gap", [stats.uniform(), stats.gamma(0.3), [0.3, math.sqrt(2)]])
def test_the_mesh_and_the_collocation_give_the_same_transform(gap):
    law = GatedGIMInfinity(gap, 1).response_time()
    u, weights = special.roots_legendre(12)
    sums = np.add.outer(0.3 * np.arange(14), math.sqrt(2) * np.arange(3)).ravel()
    edges = np.unique([*sums[sums < 4], *2.0 ** np.arange(-24, 3), 3])
    t = edges[:-1, None] + np.diff(edges)[:, None] * (1 + u) / 2
    transform = np.diff(edges) / 2 @ (law.sf(t) * np.exp(-6 * t)) @ weights
    assert 1 - 6 * transform == pytest.approx(law.lst(6), rel=1e-8)


def test_a_density_warns_at_a_jump_that_no_mesh_resolves():
    with pytest.warns(AccuracyWarning, match="sums of gaps"):
        GatedGIMInfinity([1, math.sqrt(2)], 1).response_time().pdf(1 + math.sqrt(2))
