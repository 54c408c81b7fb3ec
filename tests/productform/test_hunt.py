"""Random product-form models, across loads and units, against mpmath and the truncated chains."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from qlib import ClosedNetwork, Cooperation, ErlangTandem, OpenNetwork, UnstableError
from qlib.productform.referee import TaggedTask, TruncatedChain, network_rules
from tests.productform.automata import erlang, server

SOME = settings(max_examples=max(settings().max_examples // 3, 1))
seeds, units = st.integers(0, 2**32), st.sampled_from([1e-60, 1, 1e60])
loads = st.sampled_from([1e-9, 0.3, 0.9, 1 - 1e-5])


@SOME
@given(seeds, units, st.integers(2, 4), st.integers(1, 4), st.sampled_from([0, 1, 8]))
def test_a_closed_cycle_against_its_chain(seed, unit, nodes, population, decades):
    rng = np.random.default_rng(seed)
    rates, routing = unit * 10 ** rng.uniform(0, decades, nodes), np.roll(np.eye(nodes), 1, axis=1)
    path = list(range(rng.integers(1, nodes + 1)))
    start = (population,) + (0,) * (nodes - 1)
    chain = TruncatedChain(network_rules(rates, routing), start, nodes, population)
    brute = TaggedTask(chain, path).response_time()
    law = ClosedNetwork(rates, routing, population).path_time(path)
    t = law.mean() * np.array([1e-100, 0.3, 4, 1e5])
    for name in "logpdf", "logcdf", "logsf":
        assert_allclose(getattr(law, name)(t), getattr(brute, name)(t), rtol=1e-9, atol=1e-10)


@given(seeds, units, loads, st.integers(1, 5))
def test_an_open_line_against_partial_fractions(seed, unit, load, nodes):
    rng = np.random.default_rng(seed)
    rates = unit * np.append(1, 1 + 10 ** rng.uniform(-9, 9, nodes - 1))
    network = OpenNetwork(load * unit * np.eye(nodes)[0], rates, np.eye(nodes, k=1))
    law = network.path_time(range(nodes))
    t = law.mean() * 10 ** rng.uniform(-2, 6)
    with mpmath.workdps(120):
        spare = [mpmath.mpf(rate) - load * unit for rate in rates]
        tail = sum(
            mpmath.exp(-a * t) * mpmath.fprod(b / (b - a) for b in spare if b != a) for a in spare
        )
        assert law.logsf(t) == pytest.approx(float(mpmath.log(tail)), rel=1e-9, abs=0)


@SOME
@given(units, loads, st.integers(1, 5), st.floats(0.3, 30))
def test_a_cooperation_is_unstable_only_if_its_link_is_overloaded(unit, load, phases, speed):
    arrival_rate, link_rate = load * unit / phases, load * unit / phases * speed
    parts = erlang(arrival_rate, unit, phases), server(link_rate)
    if speed < 1 - 1e-6:
        with pytest.raises(UnstableError, match="component 1"):
            Cooperation(*parts)
    elif speed > 1 + 1e-6:
        pair = Cooperation(*parts)
        assert bool(pair.violations()) == (phases > 1)
        if pair.rates["a"] > 1.001 * link_rate:
            with pytest.raises(UnstableError, match="loops"):
                pair.perturbed()


@given(units, loads, st.integers(1, 30), st.complex_numbers(max_magnitude=50))
def test_the_joint_transform_of_an_erlang_tandem(unit, load, phases, z):
    tandem = ErlangTandem(load * unit / phases, unit, 2 * unit, phases)
    s = unit * complex(abs(z.real), z.imag)
    with mpmath.workdps(50):
        # kappa is the root below 1 of a (1 + 1/x + ... + 1/x**(phases - 1)) = x.
        a = mpmath.mpf(tandem.arrival_rate) / unit
        kappa = mpmath.findroot(
            lambda x: a * sum(x**-k for k in range(1, phases + 1)) - 1,
            tandem.kappa * (1 + mpmath.mpf(1e-30)),
            solver="newton",
        )
        first, second = (1 - kappa) * unit, (2 - kappa) * unit
        expected = complex(first / (first + s) * second / (second + s.conjugate()))
    assert tandem.joint_lst(s, s.conjugate()) == pytest.approx(expected, rel=1e-10, abs=0)
