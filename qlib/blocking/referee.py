"""The tandem built state by state from its rules, as a check on both solvers.

It knows nothing of ages or of Kronecker products. It counts customers, up to a cut.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qlib import validation
from qlib.blocking.tandem import BlockingTandem
from qlib.classic.phase_type import DiscretePhaseType
from qlib.numerics.chains.markov import closed_classes, explore
from qlib.validation import Floats

MAX_STATES = 500_000
MAX_HORIZON = 100_000
_NO_SERVICE, _BLOCKED = -1, -2


class Line(NamedTuple):
    """The customers at each node, and each server's phase: -1 if it is idle, -2 if blocked."""

    n1: int
    s1: int
    n2: int
    s2: int


class RuleChain:
    """The chain of queue lengths and phases, in which an arrival to `cut` customers is lost.

    Later arrivals cannot delay a customer. So its response time is the time that the line takes
    to empty, from the state that it leaves on arriving, if nobody else comes.

    Attributes
    ----------
    queue_lengths : ndarray
        The joint law of the two queue lengths.

    Examples
    --------
    >>> from qlib import DiscreteMAP
    >>> service = DiscretePhaseType.geometric(2)
    >>> chain = RuleChain(BlockingTandem(DiscreteMAP.bernoulli(0.25), service, service, 0), 60)
    >>> round(1 - float(chain.delays(200)["blocking_time"][0]), 6)
    0.230769
    """

    def __init__(self, tandem: BlockingTandem, cut: int) -> None:
        self.tandem = tandem
        D = tandem.arrivals.D0, tandem.arrivals.D1
        width = (tandem.buffer + 3) * len(tandem.first.exits) * len(tandem.second.exits) * len(D[0])
        cut = validation.integer("cut", cut, minimum=1, maximum=MAX_STATES // width)
        slot = cache(self.outcomes)

        def moves(line: Line, arriving: int) -> list[tuple[Line, float]]:
            return slot(line, int(arriving and line.n1 < cut))

        empty = Line(0, _NO_SERVICE, 0, _NO_SERVICE)
        self.lines, _ = explore([empty], lambda line: moves(line, 0) + moves(line, 1))
        steps = [explore(self.lines, partial(moves, arriving=k))[1] for k in (0, 1)]
        chain = sparse.csr_array(sparse.kron(steps[0], D[0]) + sparse.kron(steps[1], D[1]))
        states = closed_classes(chain)[0]
        inflow = chain[states][:, states].T.tocsr()
        weights = np.zeros(chain.shape[0])
        weights[states] = np.append(1, _visits(inflow[1:, 1:], inflow[1:, :1].toarray().ravel()))
        law = weights.reshape(len(self.lines), -1) / weights.sum()

        self._n1, self._s1, self._n2, _ = np.transpose(self.lines)
        self.queue_lengths = np.zeros((cut + 1, tandem.buffer + 2))
        np.add.at(self.queue_lengths, (self._n1, self._n2), law.sum(axis=1))
        self._no_arrival = steps[0].T.tocsr()
        self._on_arrival = law @ D[1].sum(axis=1) @ steps[1] / tandem.arrivals.rate

    def delays(self, horizon: int) -> dict[str, Floats]:
        """Return the mass functions, on 0 to `horizon`, of a customer's three times.

        The keys are ``response_time``, ``first_response_time`` and ``blocking_time``.
        """
        horizon = validation.integer("horizon", horizon, maximum=MAX_HORIZON)
        at_first, anywhere = self._n1 > 0, self._n1 + self._n2 > 0
        blocked = (self._n1 == 1) & (self._s1 == _BLOCKED)
        serving = at_first & ~blocked
        # Summed over all times, how often the tagged customer is in each state before it blocks.
        visits = _visits(self._no_arrival[serving][:, serving], self._on_arrival[serving])
        on_blocking = self._no_arrival[:, serving] @ visits * blocked
        return {
            "response_time": self._stay(self._on_arrival, anywhere, horizon),
            "first_response_time": self._stay(self._on_arrival, at_first, horizon),
            "blocking_time": self._stay(on_blocking, blocked, horizon),
        }

    def _stay(self, start: Floats, inside: np.ndarray, horizon: int) -> Floats:
        """Return the mass function of the time until the line leaves the states `inside`."""
        step, leave = self._no_arrival[inside][:, inside], (~inside @ self._no_arrival)[inside]
        pmf, law = [1 - start.sum()], start[inside]
        for _ in range(horizon):
            pmf.append(law @ leave)
            law = step @ law
        return np.array(pmf)

    def outcomes(self, line: Line, arrivals: int) -> list[tuple[Line, float]]:
        """List where one slot can lead, if so many customers arrive in it."""
        first, second, buffer = self.tandem.first, self.tandem.second, self.tandem.buffer
        outcomes = []
        for s2, p2 in _serve(second, line.s2):
            for s1, p1 in _serve(first, line.s1):
                n1, n2 = line.n1, line.n2 - (line.n2 > 0 and s2 == _NO_SERVICE)
                if n1 > 0 and s1 < 0:
                    s1 = _BLOCKED
                    if n2 <= buffer:
                        n1, n2, s1 = n1 - 1, n2 + 1, _NO_SERVICE
                n1 += arrivals
                outcomes += [
                    (Line(n1, next1, n2, next2), p1 * p2 * q1 * q2)
                    for next1, q1 in _start(first, n1, s1)
                    for next2, q2 in _start(second, n2, s2)
                ]
        return outcomes


def _visits(inflow: sparse.csr_array, start: Floats) -> Floats:
    """Solve x = start + inflow @ x. Row exchanges would drown the smallest entries."""
    matrix = sparse.csc_array(sparse.eye_array(len(start)) - inflow)
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(start)


def _serve(service: DiscretePhaseType, phase: int) -> Iterator[tuple[int, float]]:
    if phase < 0:
        yield phase, 1.0
    else:
        chances = [service.exits[phase].item(), *service.moves[phase].tolist()]
        yield from ((after, p) for after, p in enumerate(chances, _NO_SERVICE) if p)


def _start(service: DiscretePhaseType, present: int, phase: int) -> list[tuple[int, float]]:
    if present and phase == _NO_SERVICE:
        return list(enumerate(service.initial.tolist()))
    return [(phase, 1.0)]
