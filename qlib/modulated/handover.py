"""The sojourn time under tail killing, in a queue too long to have a state for each place.

Where arrivals outrun the killing, a customer soon has so many behind that it is safe. It is walked
until then, and the doubled transform gives the rest of its stay. The walks need only a short
queue: a bottom, a top, and between them one place that stands for all the others.

The equilibrium gives the exact share of customers that the tail takes. Whatever the walks miss of
that share is the chance that the handover goes wrong.
"""

import dataclasses
import math

import numpy as np

from qlib.modulated.blocks import count_entries, fold
from qlib.modulated.description import Flow
from qlib.modulated.doubling import Rules, Solution
from qlib.modulated.length import QueueLength
from qlib.modulated.tagged import TaggedChain, limit
from qlib.modulated.transform import Passage, SojournTransform, at_place, merge, scaled
from qlib.modulated.walk import Walk, limit_work, work_per_jump
from qlib.validation import Complexes, Floats

_MAX_PHASES = 100
_MISSED = 1e-9  # as a share of the customers who are served


class HandoverTransform(SojournTransform):
    """The function E[exp(-sT)], for a queue that is served and reaches its capacity."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        rules = solution.rules
        limit("phases", len(rules.switching), _MAX_PHASES)
        self._spared = dataclasses.replace(rules, downward=[f for f in rules.downward if f.head])
        tail = [False] * len(rules.upward) + [not flow.head for flow in rules.downward]
        killed = solution.passages(np.array(tail)) / solution.throughput
        allowed = _MISSED * max(1 - killed, 1e-6)
        sizes = _guess_sizes(rules, allowed)
        while abs(killed - self._walk(sizes, allowed)) > allowed:
            sizes *= 1.4

    def _walk(self, sizes: Floats, allowed: float) -> float:
        """Walk from the bottom, the top and the middle, and return the share that is killed.

        That is inf if the `lead`, the places set aside for a customer to advance, was too short.
        """
        solution, rules, (cap, jumps, lead) = self.solution, self.solution.rules, sizes
        capacity, ups, servers = rules.capacity or 0, len(rules.upward), max(rules.servers)
        limit("places at its two ends", servers + lead + cap + 2, capacity)
        cap, jumps, bottom = int(cap), int(jumps), servers + int(lead)
        # The middle needs a walk for each flow. A deeper top may leave nobody there.
        depth = capacity - int(QueueLength(solution).ppf(allowed / 1e4))
        top = max(cap + 1, depth if depth <= min(ups * lead, capacity - bottom - 1) else 0)
        inflow = solution.read(np.r_[1 : bottom + 2, capacity - top : capacity + 1]).inflow
        inflow /= solution.throughput
        self._middle = solution.repeating_block(capacity - top - bottom)
        self._inflow = np.append(inflow[bottom, :ups], inflow[bottom + 1, ups:])
        self._shares = self._inflow @ count_entries(self._middle, np.eye(len(self._inflow), ups))
        starts = np.zeros((2 + ups, bottom + top, ups))
        starts[0, :bottom], starts[1, bottom:] = inflow[:bottom, :ups], inflow[-top:, :ups]
        starts[2:, bottom] = np.diag(self._shares)

        self._leaving, killed = np.zeros(jumps), 0.0
        self._safe = np.zeros((len(starts), len(rules.switching), bottom + top))
        overshoot = 1 / (1 - max(flow.batch for flow in self._spared.downward))
        runs = np.flatnonzero(starts.sum(axis=(1, 2)) > allowed / 1e3)
        for run in runs[::-1]:
            # All but the top need just enough places for the cap to fit behind.
            chain = TaggedChain(
                rules, starts[run, : None if run == 1 else bottom + cap + 1], cap, True
            )
            limit_work(len(runs) * jumps * work_per_jump(chain))
            walk, present, strayed = Walk(chain), starts[run].sum(), 0.0
            for jump in range(jumps):
                killed += present * np.vdot(chain.killed, walk.state) / walk.rate
                walk.jump()
                self._leaving[jump] += present * walk.hazards[-1]
                present *= 1 - walk.hazards[-1]
                strayed += present * overshoot * walk.state[:, :servers].sum()
                if run and strayed > allowed / 10:
                    return math.inf
            self._rate, self._safe[run, :, : chain.last] = (
                walk.rate,
                present * walk.state.sum(axis=2),
            )
        return float(killed)

    def bound(self) -> float:
        """Return the decay rate of the time at the front. No singularity lies nearer to 0."""
        return self._decay_at_front(self._spared)

    def _entries(self) -> int:
        return super()._entries() + len(self._leaving)

    def _log(self, s: Complexes) -> Complexes:
        servers, step = max(self._spared.servers), -np.log1p(s / self._rate)
        # Each walk becomes a row that acts on the vector g at the last server's place.
        transfer, defect, settled = at_place(self._spared, servers + 1, s)
        rows = np.zeros((len(s), len(self._safe), transfer.shape[1]), dtype=complex)
        logs = np.zeros((len(s), 1, 1))
        for place in range(self._safe.shape[2], servers, -1):
            rows = rows @ transfer + self._safe[:, :, place - 1] @ settled * np.exp(-logs)
            sizes = np.maximum(np.abs(rows).max(axis=(1, 2), keepdims=True), 1)
            rows, logs = rows / sizes, logs + np.log(sizes)
        # Only the walk from the bottom has anybody in service.
        front = np.ones((len(s), transfer.shape[1], 1), dtype=complex)
        serving = np.zeros_like(front[:, :1])
        for place in range(1, servers + 1):
            onward, _, settled = at_place(self._spared, place, s)
            serving += self._safe[:1, :, place - 1] @ settled @ front
            front = onward @ front

        joining = np.zeros((len(s), len(self._inflow), rows.shape[2]), dtype=complex)
        joining[:, : len(self._shares)] = rows[:, 2:] / np.maximum(self._shares, 1e-300)[:, None]
        each = Passage.of_place(transfer, defect, joining)
        through, _, joined = fold(self._middle, lambda _: each, merge)
        parts = [
            scaled(serving),
            scaled(rows[:, :1] @ front, logs),
            scaled(rows[:, 1:2] @ through.rows @ front, logs + through.logs),
            scaled(self._inflow[:, None] * joined.rows @ front, logs + joined.logs),
        ]
        values, scales = (np.hstack(side)[:, :, 0] for side in zip(*parts, strict=True))
        jumps = np.arange(1, len(self._leaving) + 1)
        exponents = np.c_[
            np.log(self._leaving) + np.outer(step, jumps), scales + jumps[-1] * step[:, None]
        ]
        tops = exponents.real.max(axis=1, keepdims=True)
        terms = np.exp(exponents - tops)
        terms[:, len(jumps) :] *= values
        return np.log(terms.sum(axis=1)) + tops[:, 0]


def _guess_sizes(rules: Rules, chance: float) -> Floats:
    """Estimate, by Chernoff's bound, the cap, jumps and lead that leave so small a chance."""
    heads = [f._replace(rate=f.rate * (f.floor + 1)) for f in rules.downward if f.head]
    tails = [f for f in rules.downward if not f.head]

    def growth(gains: list[Flow], losses: list[Flow], tilt: float) -> float:
        """The rate at which E[exp(tilt * (gains - losses))] grows."""
        rates = -rules.switching.sum(axis=1)
        for flows, excess in (gains, math.expm1(tilt)), (losses, math.expm1(-tilt)):
            for f in flows:
                if (rest := 1 - f.batch * (1 + excess)) <= 0:
                    return math.inf
                rates[f.phase] += f.rate * excess / rest
        return float(np.linalg.eigvals(rules.switching + np.diag(rates)).real.max())

    tilts, rarity = np.geomspace(1e-4, 8, 100), -math.log(chance)
    exposure = np.array([growth(tails, rules.upward, tilt) for tilt in tilts])
    # At the top, the shield can grow only as fast as the services make room for it.
    fading = -np.maximum(exposure, [growth([], heads, tilt) for tilt in tilts]).min()
    if fading <= 0:
        return np.full(3, math.inf)
    time = rarity / fading
    lead = min((time * growth(heads, [], tilt) + rarity + 6) / tilt for tilt in tilts)
    cap = max(rules.servers) + 2 + rarity / tilts[exposure < 0].max()
    return np.array([cap, 16 + time * rules.fastest, lead + 2])
