"""The blocking tandem against SMCSolver's cyclic reduction, and its simulator against Ciw."""

import ciw
import numpy as np
from line_solver.lib.thirdparty.smc import qbd_cr

from qlib import BlockingTandem, DiscreteMAP, batch_means
from qlib.blocking.published import AgeChain
from tests.benchmarks.measure import Result, cpu_seconds, seconds_and_megabytes
from tests.blocking.examples import BURSTY, FIRST, SECOND, figure_1a

# The switching and the rate of Figure 1a, but the quiet phase now has arrivals too.
_CHANCES = np.array([[1 / 128], [7 / 128]])
_SWITCHING = BURSTY.D0 + BURSTY.D1
FULL_RANK = DiscreteMAP((1 - _CHANCES) * _SWITCHING, _CHANCES * _SWITCHING)
LONG_BURSTS = DiscreteMAP.interrupted_bernoulli(400, 1 / 16)


def mean_response_time(arrivals, buffer):
    return BlockingTandem(arrivals, FIRST, SECOND, buffer).response_time().mean()


def first_response_mean(chain, qbd, R):
    """Finish the paper's method from SMCSolver's R, to show that both solved the same model."""
    identity = np.eye(len(R))
    through_zero = qbd.B2 @ np.linalg.solve(np.eye(len(qbd.B1)) - qbd.B1, qbd.B0)
    balance = qbd.A1 + R @ qbd.A2 + through_zero - identity
    balance[:, -1] = 1
    level = np.linalg.solve(balance.T, identity[-1])
    leaving = np.append(np.zeros(chain.artificial), np.repeat(chain.K1.sum(axis=1), len(chain.D0)))
    flow = np.linalg.solve(identity - R, leaving)
    return level @ np.linalg.solve(identity - R, flow) / (level @ flow)


def against_cyclic_reduction(name, arrivals, target):
    tandem = BlockingTandem(arrivals, FIRST, SECOND, 82)
    chain = AgeChain(tandem)
    qbd = chain.qbd()
    theirs, solution = cpu_seconds(lambda: qbd_cr(qbd.A2, qbd.A1, qbd.A0))
    ours, _ = cpu_seconds(lambda: mean_response_time(arrivals, 82), repeats=5)
    gap = first_response_mean(chain, qbd, solution["R"]) / tandem.first_response_time().mean() - 1
    return Result(
        f"{name}, B = 82 (d* = {len(qbd.A0)}): parameters to mean, against `qbd_cr` alone",
        f"{theirs / ours:.0f} times faster ({ours:.2f} s, {theirs:.1f} s); "
        f"means differ by {abs(gap):.0e}",
        f"{target} times",
        theirs / ours >= target and abs(gap) < 1e-9,
    )


def ciw_response_times(tandem, count):
    """Run Ciw on the same tandem. Its times are drawn beforehand, and are not charged to it."""
    D0, D1 = tandem.arrivals.D0, tandem.arrivals.D1
    rng, thresholds = np.random.default_rng(1), np.hstack([D0, D1]).cumsum(axis=1)
    slots, phase = [0], 0
    for slot, level in enumerate(rng.random(int(1.1 * count / tandem.arrivals.rate)), 1):
        arrival, phase = divmod(thresholds[phase].searchsorted(level), len(D0))
        if arrival:
            slots.append(slot)
    gaps, *services = (
        ciw.dists.Sequential(times.astype(float).tolist())
        for times in (np.diff(slots), tandem.first.rvs(count, rng), tandem.second.rvs(count, rng))
    )
    network = ciw.create_network(
        arrival_distributions=[gaps, None],
        service_distributions=services,
        routing=[[0.0, 1.0], [0.0, 0.0]],
        number_of_servers=[1, 1],
        queue_capacities=[float("inf"), tandem.buffer],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    elapsed, _ = cpu_seconds(lambda: simulation.simulate_until_max_customers(count))
    records = [customer.data_records for customer in simulation.nodes[-1].all_individuals]
    return elapsed, [second.exit_date - first.arrival_date for first, second in records]


def against_ciw():
    tandem, few, many = figure_1a(2), 40_000, 1_000_000
    theirs, times = ciw_response_times(tandem, few)
    ours, run = cpu_seconds(lambda: tandem.simulate(many, seed=1), repeats=3)
    ratio, exact = (many / ours) / (few / theirs), tandem.response_time().mean()
    estimates = batch_means(run.response_time), batch_means(times)
    return Result(
        "Simulation of Figure 1a's model, B = 2, against Ciw",
        f"{ratio:.0f} times faster ({many / ours:,.0f} and {few / theirs:,.0f} customers a "
        f"second); means {estimates[0]} and {estimates[1]}, exactly {exact:.5g}",
        "20 times",
        ratio >= 20 and all(abs(mean - exact) < 4 * error for mean, error in estimates),
    )


def linear_growth():
    short, _ = cpu_seconds(lambda: mean_response_time(BURSTY, 250), repeats=3)
    long, _ = cpu_seconds(lambda: mean_response_time(BURSTY, 1000), repeats=3)
    _, megabytes = seconds_and_megabytes(far_quantile, 1000)
    return Result(
        "Figure 1a's model, B = 1000 (d* = 18,028), against B = 250",
        f"{long / short:.1f} times the cost ({long:.1f} s, {short:.2f} s); "
        f"{megabytes:.0f} MB with the 1e-12 quantile",
        "at most 6 times, under 500 MB",
        long <= 6 * short and megabytes < 500,
    )


def far_quantile(buffer):
    return figure_1a(buffer).response_time().isf(1e-12)


def run():
    yield against_cyclic_reduction("Figure 1a's model", BURSTY, 80)
    yield against_cyclic_reduction("Figure 1b's model", LONG_BURSTS, 80)
    yield against_cyclic_reduction("Figure 1a's with a full-rank D1", FULL_RANK, 25)
    elapsed, slots = cpu_seconds(lambda: far_quantile(82), repeats=3)
    yield Result(
        "From parameters to the 1e-12 quantile, B = 82", f"{slots:.0f} slots, in {elapsed:.2f} s"
    )
    yield linear_growth()
    yield against_ciw()
