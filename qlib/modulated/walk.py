"""The tagged customer's chain, uniformised and run jump by jump without being written down."""

import itertools
import math

import numpy as np

from qlib.laws.erlang_mixture import ErlangMixture
from qlib.laws.geometric_tail import GeometricTail
from qlib.modulated.tagged import TaggedChain, limit
from qlib.validation import Floats

MAX_WORK = 30.0  # in the nominal seconds of `work_per_jump`
_MARGIN = 1.01  # over the fastest rate, so that someone is always left
_DRIFT = 1e-9
_ROUNDING = 1e-14


def work_per_jump(chain: TaggedChain) -> float:
    """Estimate the work in nominal seconds; a clock would make results irreproducible."""
    return 6e-5 + 1.2e-8 * (chain.size + len(chain.onward))


def limit_work(work: float) -> None:
    """Raise `TooLarge` if some work is more than `MAX_WORK`."""
    limit("nominal seconds of work", work, MAX_WORK)


def jumps_within(chain: TaggedChain, time: float) -> float:
    """Return a number of jumps that is all but certain to outlast some time."""
    count = min(_MARGIN * chain.rules.fastest * time, 1e300)
    return 30 + count + 8 * math.sqrt(count)


class Walk:
    """A customer's progress, at jumps that come at a fixed `rate`.

    Attributes
    ----------
    state : ndarray
        The law of (phase, place, behind), given that the customer is still present.
    logs : list of float
        The logarithm of the chance of being present after each number of jumps.
    hazards : list of float
        The chance that a customer who is present leaves at each jump.
    """

    def __init__(self, chain: TaggedChain) -> None:
        self.chain, self.rate = chain, _MARGIN * chain.rules.fastest
        self.state = chain.settle(chain.joins).reshape(chain.shape)
        self.logs, self.hazards = [0.0], list[float]()
        outflow = chain.starts.sum(axis=1).reshape(chain.shape) + chain.departs
        outflow += chain.rules.switching.sum(axis=1)[:, None, None]
        outflow[:, chain.last :] += chain.counting.sum(axis=2)[:, :, None]
        self._staying = np.maximum(self.rate - outflow, 0)
        self._starts, self._laws = chain.starts.T, list[tuple[float, ErlangMixture]]()

    def jump(self) -> None:
        """Advance by one jump."""
        chain, state = self.chain, self.state
        limit_work(len(self.logs) * work_per_jump(chain))
        flow: Floats = chain.settle(self._starts @ state.ravel()).reshape(state.shape)
        flow += self._staying * state
        if len(state) > 1:
            flow += (chain.rules.switching.T @ state.reshape(len(state), -1)).reshape(state.shape)
        flow[:, chain.last :] += chain.counting.mT @ state[:, chain.last :]
        self.hazards.append(max(chain.exits @ state.ravel() / self.rate, 1e-300))
        self.logs.append(self.logs[-1] + math.log1p(-self.hazards[-1]))
        flow /= flow.sum()
        if len(self.logs) % 8 == 0:
            flow[flow < 1e-150] = 0  # subnormal products are very slow
        self.state = flow

    def law(self, time: float, rarest: float = 0.0) -> ErlangMixture:
        """Return a law that holds up to some time, or until the tail has fallen to `rarest`."""
        enough = jumps_within(self.chain, time)
        for index in itertools.count():
            if index == len(self._laws):
                self._extend()
            reach, law = self._laws[index]
            if reach >= enough or law.count.sf(np.floor(reach)) <= rarest:
                break
        return law

    def _extend(self) -> None:
        """Add a law that is exact for more jumps, and then keeps its chance of leaving."""
        for _ in range(32 + len(self.hazards) // 8):
            before = self.state
            self.jump()
        jumps, hazard = len(self.hazards), self.hazards[-1]
        # No state, however rare, can later gain on the whole faster than some state just has.
        seen = self.state > 1e-140
        gain = (self.state[seen] / np.maximum(before[seen], 1e-300)).max() - 1
        masses = np.append(-np.inf, np.log(self.hazards) + self.logs[:-1])
        law = ErlangMixture(GeometricTail(masses, 1 - hazard, hazard), self.rate)
        self._laws.append((math.inf if gain < _ROUNDING else jumps + _DRIFT / gain, law))
