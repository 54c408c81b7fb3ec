"""Random fork-join queues against mpmath and against their own margins."""

import mpmath
import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import Deterministic, DeterministicForkJoin, OrderedForkJoin

LOADS = st.sampled_from([1e-6, 0.1, 0.6, 0.95, 0.9999])
UNITS = st.sampled_from([1e-60, 1e-9, 1.0, 1e12])
SIZES = st.floats(-7, 2.5).map(lambda power: 10**power)
TURNS = st.sampled_from([1, 1, 1j, -1j, 0.6 + 0.8j, 0.01 - 1j])
# Laws of mean m, and their transforms at mean 1.
KINDS = [
    (Deterministic, lambda u: mpmath.exp(-u)),
    (lambda m: stats.gamma(0.5, scale=2 * m), lambda u: 1 / mpmath.sqrt(1 + 2 * u)),
    (lambda m: stats.uniform(0, 2 * m), lambda u: mpmath.hyp1f1(1, 2, -2 * u)),
    (lambda m: [0, 0, 3 * m], lambda u: (2 + mpmath.exp(-3 * u)) / 3),
]
STATIONS = st.lists(
    st.tuples(st.sampled_from(KINDS), st.floats(0.01, 1), SIZES, TURNS), min_size=1, max_size=3
)


@given(STATIONS, LOADS, UNITS)
def test_joint_transforms_at_any_partial_sums(stations, load, unit):
    kinds, means, sizes, turns = zip(*stations, strict=True)
    rate, s = load / sum(means), np.diff(np.multiply(sizes, turns), prepend=0)
    laws = [kind[0](mean * unit) for kind, mean in zip(kinds, means, strict=True)]
    queue = OrderedForkJoin(rate / unit, laws)
    sums = [mpmath.mpmathify(x) * unit for x in np.cumsum(s / unit).tolist()]

    def gamma(first, rest=0):
        u = [*first, *[rest] * (len(means) - len(first))]
        return mpmath.fprod(k[1](m * x) for k, m, x in zip(kinds, means, u, strict=True))

    def root(first, offset=0):
        def excess(z):
            return rate * (1 - gamma(first, offset + z)) - z

        z = mpmath.mpf(rate)
        for _ in range(100):  # Newton's method
            step = excess(z) * 1e-20 / (excess(z + 1e-20) - excess(z))
            z -= step
            if abs(step) < 1e-16 * abs(z):
                break
        assert abs(excess(z)) < 1e-15 * abs(z) + 1e-45 and mpmath.re(z) > -1e-30
        return z

    with mpmath.workdps(50):
        roots, u = [0] + [root(sums[: k + 1]) for k in range(len(sums))], []
        factors = [(x - roots[k]) / (x - roots[k + 1]) for k, x in enumerate(sums)]
        for x in sums:
            u.append(x + root(u, x))
        workloads, busy = complex((1 - load) * mpmath.fprod(factors)), complex(gamma(u))
    assert_allclose(queue.workload_lst(s / unit), workloads, rtol=1e-11 + 1e-14 / (1 - load))
    assert_allclose(queue.busy_period_lst(s / unit), busy, 1e-11, 1e-13 * np.iscomplexobj(s))


@given(st.lists(LOADS, min_size=1, max_size=4), UNITS, st.floats(-9, 4))
def test_deterministic_arrivals_against_lamberts_function(loads, unit, power):
    queue = DeterministicForkJoin(unit, 1 / np.array(loads) / unit)
    law, x = queue.response_time(), 10**power
    with mpmath.workdps(100):  # the cdf may be as small as 1e-52, and is taken from 1
        capacities = [mpmath.mpf(c) for c in unit * queue.service_rates]
        decays = [c + mpmath.lambertw(-c * mpmath.exp(-c)).real for c in capacities]
        log_cdf = mpmath.fsum(mpmath.log1p(-mpmath.exp(-d * x)) for d in decays)
        hazard = mpmath.fsum(d / mpmath.expm1(d * x) for d in decays)
        logs = [log_cdf, mpmath.log(-mpmath.expm1(log_cdf)), log_cdf + mpmath.log(hazard / unit)]
        # Expanding the product over the stations leaves integrals of exponentials.
        terms = [(1, 0)]
        for d in decays:
            terms += [(-sign, total + d) for sign, total in terms]
        empty = mpmath.fsum(sign * mpmath.hyp1f1(1, 2, -total) for sign, total in terms)
    found = [function(x * unit) for function in (law.logcdf, law.logsf, law.logpdf)]
    assert_allclose(found, np.array(logs, dtype=float), rtol=1e-10, atol=1e-300)
    assert_allclose(queue.pmf([0] * len(loads)), float(empty), rtol=1e-10)
