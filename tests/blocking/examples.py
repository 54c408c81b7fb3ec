import numpy as np
from numpy.testing import assert_allclose

from qlib import BlockingTandem, DiscreteMAP, DiscretePhaseType
from qlib.blocking.contour import Contour
from qlib.blocking.readouts import Readouts
from qlib.blocking.referee import RuleChain

BURSTY = DiscreteMAP.interrupted_bernoulli(40, 1 / 16)
FIRST = DiscretePhaseType([1 / 3, 2 / 3], [[4 / 5, 0], [0, 19 / 20]])
SECOND = DiscretePhaseType(
    [1 / 16, 1 / 8, 13 / 16], [[3 / 4, 1 / 8, 0], [1 / 10, 4 / 5, 0], [0, 0, 0.93887]]
)
FULL_RANK = DiscreteMAP([[0.85, 0.02], [0.03, 0.55]], [[0.1, 0.03], [0.04, 0.38]])
CYCLIC = DiscretePhaseType([0.6, 0.4], [[0.2, 0.3], [0.1, 0.5]])
DENSE = DiscretePhaseType([0.5, 0.2, 0.3], [[0.1, 0.4, 0.1], [0.2, 0.3, 0], [0, 0.25, 0.35]])


def periodic(period):
    D0 = np.eye(period, k=1)
    return DiscreteMAP(D0, np.eye(period, k=1 - period))


def constant(slots):
    return DiscretePhaseType.erlang(slots, slots)


def figure_1a(buffer):
    return BlockingTandem(BURSTY, FIRST, SECOND, buffer)


def clockwork():
    return BlockingTandem(periodic(4), constant(2), constant(3), 1)


def by_contour(tandem):
    """Solve by the contour whatever the size, and with no doubling to fall back on."""
    contour = Contour(tandem._factors, tandem.first, tandem.second, tandem._servers, tandem.rho)
    return Readouts(contour, None) if contour.error < 1e-2 else None


def assert_matches_the_rules(tandem, cut):
    rules = RuleChain(tandem, cut)
    for name, pmf in rules.delays(60).items():
        assert_allclose(getattr(tandem, name)().pmf(range(61)), pmf, rtol=1e-10, atol=1e-13)
    joint = rules.queue_lengths
    n1, n2 = np.indices(joint.shape)
    assert_allclose(tandem.queue_length_pmf(n1, n2), joint, atol=1e-12)
    assert_allclose(tandem.queue_length(0).pmf(n1[:, 0]), joint.sum(axis=1), atol=1e-12)
    assert_allclose(tandem.queue_length(1).pmf(n2[0]), joint.sum(axis=0), atol=1e-12)


LAWS = {
    "service": lambda: SECOND,
    "Erlang service": lambda: DiscretePhaseType.erlang(5, 15),
    "constant service": lambda: constant(3),
    "response time": lambda: figure_1a(2).response_time(),
    "first response time": lambda: figure_1a(2).first_response_time(),
    "blocking time": lambda: figure_1a(2).blocking_time(),
    "first queue": lambda: figure_1a(2).queue_length(0),
    "second queue": lambda: figure_1a(2).queue_length(1),
    "response time by the contour": lambda: by_contour(figure_1a(2)).response_time,
    "first queue by the contour": lambda: by_contour(figure_1a(2)).first_queue,
    "constant response time": lambda: clockwork().response_time(),
    "never blocked": lambda: clockwork().blocking_time(),
    "bounded first queue": lambda: clockwork().queue_length(0),
}

CONSTRUCTORS = [
    {
        "build": DiscreteMAP,
        "arguments": {"D0": [[0.5]], "D1": [[0.5]]},
        "oversized": [("D0", np.broadcast_to(0.0, (10**5, 10**5)))],
    },
    {"build": DiscreteMAP.bernoulli, "arguments": {"p": 0.5}, "oversized": [("p", 1.5)]},
    {
        "build": DiscreteMAP.interrupted_bernoulli,
        "arguments": {"mean_sojourn": 40, "arrival_probability": 0.1},
        "oversized": [("mean_sojourn", 1e300), ("arrival_probability", 2)],
    },
    {
        "build": DiscretePhaseType,
        "arguments": {"alpha": [1], "T": [[0.5]]},
        "oversized": [("alpha", [1e-4] * 10**4), ("T", [[1 - 1e-14]]), ("T", [[1e308]])],
    },
    {
        "build": DiscretePhaseType.geometric,
        "arguments": {"mean": 3},
        "oversized": [("mean", 1e300)],
    },
    {
        "build": DiscretePhaseType.erlang,
        "arguments": {"phases": 2, "mean": 3},
        "oversized": [("phases", 10**9), ("mean", 1e13)],
    },
    {
        "build": BlockingTandem,
        "arguments": {"arrivals": BURSTY, "first": FIRST, "second": SECOND, "buffer": 2},
        "oversized": [("buffer", 10**12), ("buffer", 10_001)],
    },
]
