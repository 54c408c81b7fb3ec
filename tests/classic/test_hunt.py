"""Random textbook queues against exact answers. A wrong value with no warning fails."""

import math
import warnings

import mpmath
import numpy as np
from hypothesis import event, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qlib import GIM1, MAP, MAPPH1, MG1, MMC, AccuracyWarning, PhaseType
from tests.classic import exact_mg1

LOADS = st.sampled_from([1e-4, 0.01, 0.3, 0.7, 0.95, 0.9999])
UNITS = st.sampled_from([2.0**-200, 2.0**-30, 1.0, 2.0**20, 2.0**200])
SOME = settings(max_examples=max(settings().max_examples // 4, 1))


@st.composite
def bent_services(draw):
    """Return a law, its transform for `exact_mg1`, and the times at which it bends."""
    unit = draw(UNITS)
    ends = unit * np.sort(draw(st.lists(st.integers(0, 8), min_size=2, max_size=4, unique=True)))
    weights = np.array([draw(st.integers(1, 5)) for _ in ends])
    if draw(st.booleans()):
        return np.repeat(ends, weights), exact_mg1.atoms(ends, weights), ends
    law = stats.rv_histogram((weights[1:], ends), density=False)
    return law, exact_mg1.histogram(ends, weights[1:]), ends


@SOME
@given(bent_services(), LOADS, st.booleans(), st.sampled_from([-1e-4, -1e-7, 1e-9, 1e-5, 0.01]))
def test_mg1_beside_its_bends(service, load, served, offset):
    law, transform, ends = service
    queue = MG1(load / (law.mean()), law)
    time = queue.response_time() if served else queue.waiting_time()
    x = np.unique([ends[1], ends[-1], ends[0] + ends[1], 2 * ends[1]]) * (1 + offset)
    exact = exact_mg1.exact(queue.arrival_rate, transform, x, served)
    for function, expected in zip((time.sf, time.cdf, time.pdf), exact, strict=True):
        with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as w:
            found = function(x)
        event("warned" if w else "compared")
        assert not w or load <= 0.01  # only then can a value hang on the third service's bend
        assert_allclose(found, expected, rtol=1e-3 if w else 1e-7)


@SOME
@given(LOADS, UNITS, st.integers(1, 6), st.floats(0.3, 0.999), st.booleans())
def test_mg1_and_gim1_against_matrices(load, unit, phases, level, tabulated):
    erlang = PhaseType.erlang(phases, unit)
    # As a generalised gamma law it gets no closed form.
    family = stats.gengamma(phases, 1, scale=unit / phases)
    law = family if tabulated else stats.gamma(phases, scale=unit / phases)
    renewals = MAP(erlang.T, np.outer(erlang.exits, erlang.alpha))
    exponential = PhaseType.erlang(1, load * unit)
    for queue, matrices in [
        (MG1(load / unit, law), MAPPH1(MAP.poisson(load / unit), erlang)),
        (GIM1(law, 1 / load / unit), MAPPH1(renewals, exponential)),
        (GIM1(erlang, 1 / load / unit), MAPPH1(renewals, exponential)),
    ]:
        for name in "response_time", "queue_length":
            found, exact = getattr(queue, name)(), getattr(matrices, name)()
            x = exact.isf([level, 1e-2, 1e-25])
            for method in "sf", "cdf", "pmf" if name == "queue_length" else "pdf":
                assert_allclose(getattr(found, method)(x), getattr(exact, method)(x), rtol=1e-7)


@given(LOADS, UNITS, st.lists(st.integers(0, 1000), min_size=1, max_size=6).filter(any))
def test_gim1_with_measured_gaps(load, unit, gaps):
    rate = 1 / (load * np.mean(gaps))
    with mpmath.workdps(40):

        def transform(gap):
            return mpmath.fsum(mpmath.exp(-gap * rate * x) for x in gaps) / len(gaps)

        gap = mpmath.mpf(1)
        for _ in range(40):  # Newton's method, which cannot overshoot from this side
            gap -= (gap - 1 + transform(gap)) / (1 + mpmath.diff(transform, gap))
        sigma = transform(gap)
    queue = GIM1(unit * np.array(gaps), rate / unit)
    assert_allclose(queue.sigma, float(sigma), rtol=1e-10, atol=1e-300)
    assert_allclose(queue.response_time().mean(), unit / rate / float(gap), rtol=1e-10)


@given(LOADS, UNITS, st.integers(1, 300), st.floats(0.01, 30))
def test_mmc_against_erlangs_formula(load, unit, servers, t):
    queue = MMC(load * servers / unit, 1 / unit, servers)
    with mpmath.workdps(50):
        offered = mpmath.mpf(load * servers)
        decay = servers - offered
        waiting = offered**servers / math.factorial(servers) * servers / decay
        waiting /= waiting + mpmath.fsum(offered**k / math.factorial(k) for k in range(servers))
        both = mpmath.exp(-t) * (1 + t * mpmath.hyp1f1(1, 2, (1 - decay) * t))
        sf = (1 - waiting) * mpmath.exp(-t) + waiting * both
        wait = waiting * mpmath.exp(-decay * t)
    assert_allclose(queue.response_time().sf(t * unit), float(sf), rtol=1e-9)
    assert_allclose(queue.waiting_time().sf(t * unit), float(wait), rtol=1e-9, atol=1e-300)
