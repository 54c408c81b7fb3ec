"""Random matrix laws, and the queue that makes them, against mpmath and truncated chains."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from qlib import MAP, MAPPH1, PhaseType
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.numerics.chains.markov import stationary
from qlib.numerics.chains.powers import log_product

SOME = settings(max_examples=max(settings().max_examples // 3, 1))
seeds = st.integers(0, 2**32)
exact = np.frompyfunc(mpmath.mpf, 1, 1)


def random_chain(rng, decades):
    """Return a start, and rates to the other phases and to an exit, which is the last column."""
    size = rng.integers(1, 5)
    rates = 10 ** rng.uniform(-decades, 0, (size, size + 1)) * (rng.random((size, size + 1)) < 0.4)
    rates[range(size), range(1, size + 1)] = 10 ** rng.uniform(-decades, 0, size)
    np.fill_diagonal(rates, 0)
    start = rng.random(size) * (rng.random(size) < 0.3) + np.eye(size)[0]
    return start / start.sum(), rates


def check_logarithms(logs, plain, state, exits):
    """Compare the density and both tails with those of a chain's law, absorbing state last."""
    expected = [float(mpmath.log(x)) for x in (state[:-1] @ exits, state[:-1].sum(), state[-1])]
    assert_allclose(logs, expected, rtol=1e-11, atol=1e-11)
    assert_allclose(plain, np.exp(expected), rtol=1e-10, atol=1e-280 * max(1, float(max(exits))))


@given(seeds, st.sampled_from([1, 1e3, 1e7]))
def test_products_in_logarithms(seed, spread):
    rng = np.random.default_rng(seed)
    left, right = np.where(rng.random((2, 9, 9)) < 0.6, -np.inf, rng.normal(0, spread, (2, 9, 9)))
    expected = logsumexp(left[:, :, None] + right, axis=1)
    assert_allclose(log_product(left, right), expected, rtol=0, atol=1e-14 * spread)


@SOME
@given(seeds, st.sampled_from([0, 2, 12]), st.sampled_from([1e-60, 1, 1e60]))
def test_matrix_exponential_laws(seed, decades, unit):
    rng = np.random.default_rng(seed)
    start, rates = random_chain(rng, decades)
    law = MatrixExponential(start, unit * rates[:, :-1], unit * rates[:, -1])
    t = law.mean() * 10 ** rng.choice([rng.uniform(-200, -3), *rng.uniform(-3, 7, 3)])
    with mpmath.workdps(70):
        generator = np.vstack([exact(unit * rates), np.zeros(len(start) + 1, dtype=int)])
        generator -= np.diag(generator.sum(axis=1))
        squarings = max(int(np.log2(t * unit)) + 20, 0)
        step = identity = np.eye(len(generator), dtype=int)
        for k in range(12, 0, -1):
            step = identity + generator @ step * mpmath.ldexp(t, -squarings) / k
        for _ in range(squarings):
            step = step @ step
        logs, plain = (
            (law.logpdf(t), law.logsf(t), law.logcdf(t)),
            (law.pdf(t), law.sf(t), law.cdf(t)),
        )
        check_logarithms(logs, plain, exact(start) @ step[:-1], generator[:-1, -1])
    assert law.expect(lambda x: x * x) == pytest.approx(law.moment(2), rel=1e-7, abs=0)
    assert law.sf(law.isf(1e-200)) == pytest.approx(1e-200, rel=1e-9, abs=0)
    assert law.cdf(law.ppf(1e-30)) == pytest.approx(1e-30, rel=1e-9, abs=0)


@SOME
@given(seeds, st.sampled_from([0, 2, 12]), st.booleans())
def test_matrix_geometric_laws(seed, decades, may_stay):
    rng = np.random.default_rng(seed)
    start, moves = random_chain(rng, decades)
    np.fill_diagonal(moves, rng.random(len(start)) * may_stay)
    moves /= moves.sum(axis=1, keepdims=True)
    law = MatrixGeometric(start, moves[:, :-1], moves[:, -1])
    k = int(min(law.mean() * 10 ** rng.uniform(-2, 5), 1e15))
    with mpmath.workdps(50):
        step = np.vstack([exact(moves), exact(np.eye(len(start) + 1)[-1])])
        step /= step.sum(axis=1, keepdims=True)
        state = exact(np.append(start, 0)) @ np.linalg.matrix_power(step, k)
        logs = law.logpmf(k + 1), law.logsf(k), law.logcdf(k)
        check_logarithms(logs, (law.pmf(k + 1), law.sf(k), law.cdf(k)), state, step[:-1, -1])
    if law.isf(1e-6) < 1e9:
        own = law.ppf([0.1, 0.6, 0.999])
        assert_array_equal(law.isf([law.sf(each) for each in own]), own)
        assert_array_equal(law.ppf([law.cdf(each) for each in own]), own)


def random_queue(rng, load, decades, poisson):
    start, rates = random_chain(rng, decades)
    service = PhaseType(start, rates[:, :-1] - np.diag(rates.sum(axis=1)))
    size = rng.integers(1, 4)
    switching = np.roll(np.diag(10 ** rng.uniform(-decades, 0, size)), 1, axis=1) * (size > 1)
    D1 = np.eye(size) if poisson else rng.random((size, size)) * (rng.random((size, size)) < 0.6)
    D1[0, 0] += not poisson
    D0 = switching - np.diag(switching.sum(axis=1) + D1.sum(axis=1))
    unit = load / service.mean() / MAP(D0, D1).rate
    return MAPPH1(MAP(unit * D0, unit * D1), service)


@SOME
@given(seeds, st.sampled_from([1e-9, 0.05, 0.4]))
def test_map_ph_1_against_a_truncated_chain(seed, load):
    queue = random_queue(np.random.default_rng(seed), load, 1, poisson=False)
    (D0, D1), service, top = (queue.arrivals.D0, queue.arrivals.D1), queue.service, 150
    phases, alpha = np.eye(len(service.alpha)), service.alpha
    # An idle server already holds the first phase of its next service.
    rates = np.kron(np.eye(top, k=1), np.kron(D1, phases)) + np.kron(
        np.eye(top), np.kron(D0, phases)
    )
    rates += np.kron(np.diag(np.arange(top) > 0), np.kron(np.eye(len(D0)), service.T))
    rates += np.kron(np.eye(top, k=-1), np.kron(np.eye(len(D0)), np.outer(service.exits, alpha)))
    law = stationary(rates).reshape(top, len(D0), -1)
    slack = 1e-11 + 1e3 * law[-1].sum()
    assert_allclose(queue.queue_length().pmf(range(9)), law.sum(axis=(1, 2))[:9], rtol=slack)
    s, found = (1 + 2j) / service.mean(), D1.sum(axis=1) @ law / queue.arrivals.rate
    rest = np.linalg.solve(s * phases - service.T, service.exits)
    response = (found @ rest) @ (alpha @ rest) ** np.arange(top)
    assert queue.response_time().lst(s) == pytest.approx(response, rel=slack)
    assert queue.waiting_time().lst(s) == pytest.approx(response / (alpha @ rest), rel=slack)


@given(seeds, st.sampled_from([1e-9, 0.5, 0.99, 1 - 1e-6]), st.sampled_from([1, 6]), st.booleans())
def test_map_ph_1_keeps_the_laws_of_little_and_pollaczek(seed, load, decades, poisson):
    queue = random_queue(np.random.default_rng(seed), load, decades, poisson)
    rate, service, close = queue.arrivals.rate, queue.service, {"rtol": 1e-11 + 1e-14 / (1 - load)}
    wait, response = queue.waiting_time().mean(), queue.response_time().mean()
    assert_allclose(queue.queue_length().mean(), rate * response, **close)
    assert_allclose(wait + service.mean(), response, **close)
    if poisson:
        assert_allclose(wait, rate * service.moment(2) / 2 / (1 - queue.rho), **close)


def test_a_rare_long_service_costs_the_length_no_digits():
    service = PhaseType([1 - 1e-8, 1e-8], [[-1, 0], [0, -1e-8]])
    queue = MAPPH1(MAP.poisson(0.4995), service)
    wait = 0.4995 * service.moment(2) / 2 / (1 - queue.rho)
    assert queue.queue_length().mean() == pytest.approx(0.4995 * wait + queue.rho, rel=1e-11)
