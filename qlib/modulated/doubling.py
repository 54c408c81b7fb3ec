"""The equilibrium of a modulated queue, by repeated doubling of blocks of levels."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib.errors import ModelError
from qlib.modulated.blocks import Block, Level, count_entries, join, join_all, stochastic
from qlib.modulated.description import Flow
from qlib.modulated.reading import Reader, Reading
from qlib.numerics.chains.markov import stationary
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

_MAX_LEVELS = 2**62


@dataclass(frozen=True)
class Rules:
    """A queue in floating point: the rates between phases, and the flows between levels."""

    switching: Floats
    upward: list[Flow]
    downward: list[Flow]
    servers: tuple[int, ...]
    capacity: int | None

    @cached_property
    def phase_law(self) -> Floats:
        return stationary(self.switching)

    @cached_property
    def offered(self) -> float:
        """Customers who arrive in a unit of time."""
        return float(sum(self.phase_law[f.phase] * f.rate / (1 - f.batch) for f in self.upward))

    @cached_property
    def load(self) -> float:
        return self.offered / self.drained(max(self.servers) + 2) if self.downward else math.inf

    @cached_property
    def shielding(self) -> float:
        """The mean growth, in a unit of time, of a long line behind a waiting customer."""
        tail = [f for f in self.downward if not f.head]
        return self.offered - sum(self.phase_law[f.phase] * f.rate / (1 - f.batch) for f in tail)

    @cached_property
    def lowest(self) -> float:
        """The least level in equilibrium. It is above 0 only if nobody is ever served."""
        floors = [0 if f.head else f.floor for f in self.downward]
        return min([*floors, self.capacity or math.inf])

    def require_departures(self) -> None:
        """Refuse to describe the customers of a queue that stays full."""
        if self.lowest == self.capacity:
            raise ModelError(
                "services or negatives must let customers leave, for them to have sojourn times; "
                "got rates with which the queue stays full for ever"
            )

    @cached_property
    def fastest(self) -> float:
        """The greatest rate of events in any phase."""
        rates = self.switching.sum(axis=1)
        for f in self.upward:
            rates[f.phase] += f.rate
        for f in self.downward:
            rates[f.phase] += f.downward_rate(max(self.servers) + 1)
        return float(rates.max())

    @cached_property
    def relaxation_time(self) -> float:
        """The time in which the phase forgets its start."""
        generator = self.switching - np.diag(self.switching.sum(axis=1))
        gaps = np.sort(np.abs(np.linalg.eigvals(generator).real))[1:]
        return float(1 / max(gaps.min(initial=np.inf), 1e-16 * self.fastest))

    def drained(self, level: int) -> float:
        """Customers who leave a level in a unit of time, counting in full any batch with room."""
        return float(
            sum(
                self.phase_law[f.phase]
                * f.downward_rate(level)
                / (1 - f.batch if level > f.floor + 1 else 1)
                for f in self.downward
            )
        )


class Solution:
    """The levels as two blocks that meet at a cut, and the equilibrium flow into each.

    The cut is where the mean drift changes sign. The queue soon comes back to it from either
    side, so no time spent in a block can overflow.

    Attributes
    ----------
    sides : list of (Block, ndarray)
        The block below the cut and the one above, each with the rates of the flows into it.
    reaches_top : bool
        False if the capacity is infinite, or so far off that its probability underflows. With
        `every_level` the blocks go on to the capacity even then.
    """

    _every_level = False

    def __init__(self, rules: Rules, every_level: bool = False) -> None:
        self.rules, self._every_level = rules, every_level
        capacity, servers = rules.capacity or math.inf, max(rules.servers)
        blocks: list[Block] = [self._level(j) for j in range(int(min(servers + 1, capacity)))]
        cut = 1 + sum(rules.offered > rules.drained(j) for j in range(1, len(blocks)))
        self.reaches_top = True
        if capacity > servers + 1:
            blocks += self._repeat(self._level(servers + 1), capacity - servers - 1)
        if rules.lowest == capacity:
            self._stay_full(join_all(blocks))
            return
        if self.reaches_top:
            blocks.append(self._level(int(capacity)))
        if rules.load > 1:
            cut = len(blocks) - 1
        lower, upper = join_all(blocks[:cut]), join_all(blocks[cut:])
        ups = lower.ups
        rising = stationary(upper.exits[:ups, ups:] @ lower.exits[ups:, :ups])
        falling = rising @ upper.exits[:ups, ups:]
        cycle = rising @ upper.time[:ups] + falling @ lower.time[ups:]
        self.sides = [
            (lower, np.append(0 * rising, falling) / cycle),
            (upper, np.append(rising, 0 * falling) / cycle),
        ]

    def _stay_full(self, lower: Block) -> None:
        """Spend all time at the top, as one stay of unit length."""
        flows = len(lower.time)
        phase_time = np.tile(self.rules.phase_law, (flows, 1))
        top = Level(1, lower.ups, np.eye(flows), np.ones(flows), lower.size, phase_time)
        self.sides = [(lower, np.zeros(flows)), (top, np.eye(flows)[0])]

    def _level(self, number: int) -> Level:
        rules = self.rules
        room = number != rules.capacity
        flows = rules.upward + rules.downward
        rates = [f.rate * room for f in rules.upward]
        rates += [f.downward_rate(number) for f in rules.downward]
        passing = [f.batch * room for f in rules.upward]
        passing += [f.batch * (number > f.floor) for f in rules.downward]
        phases = np.array([f.phase for f in flows])
        leaving = np.bincount(phases, rates, len(rules.switching)).astype(float)
        waits = expected_visits(rules.switching, leaving)
        phase_time = (1 - np.array(passing))[:, None] * waits[phases]
        exits = stochastic(np.diag(passing) + phase_time[:, phases] * rates)
        return Level(1, len(rules.upward), exits, phase_time.sum(axis=1), number, phase_time)

    def _repeat(self, level: Level, count: float) -> list[Block]:
        """Cover `count` equal levels with blocks of 1, 2, 4, ..., or stop where none is reached."""
        powers: list[Block] = [level]
        while 2 * powers[-1].size <= count:
            passable = self._every_level or powers[-1].exits[: level.ups, : level.ups].any()
            if self.rules.load < 1 and not passable:
                self.reaches_top = False
                self.repeating = level, powers[-1]
                return powers[-1:]
            if powers[-1].size >= _MAX_LEVELS:
                raise ModelError(f"capacity must be given, as the queue passes {_MAX_LEVELS:.0e}")
            powers.append(join(powers[-1], powers[-1]))
        return [block for block in powers if int(count) & block.size]

    def repeating_block(self, count: int) -> Block:
        """Return a run of the levels between the servers and a top that is reached."""
        return join_all(self._repeat(self._level(max(self.rules.servers) + 1), count))

    def countdown(self) -> tuple[Floats, Floats, Floats]:
        """Reverse the matrix-geometric flows x R**k into a chain that counts k down to zero.

        They enter the levels above the servers, if the top is never reached. Return their sums,
        the chances of the chain's steps, and the chances of its end.
        """
        (level, rest), ups = self.repeating, len(self.rules.upward)
        first = np.maximum(self.read(np.array([level.number])).inflow[0, :ups], 1e-290)
        total = first @ count_entries(rest, np.eye(len(rest.time), ups))[:ups]
        rise = join(level, rest).crossings[:ups, :ups]
        return total, rise.T * total / total[:, None], first / total

    def read(self, levels: NDArray[Any]) -> Reading:
        """Describe the given levels, a one-dimensional array of whole numbers from 0 up."""
        return Reader(self.sides, len(self.rules.switching)).read(levels)

    @cached_property
    def loss_probability(self) -> float:
        """The rest of each batch that fills the queue, and the whole of each that finds it full."""
        if not self.reaches_top:
            return 0.0
        top = self.read(np.array([self.rules.capacity]))
        lost = sum(
            (rising * f.batch + top.phases[0, f.phase] * f.rate) / (1 - f.batch)
            for f, rising in zip(self.rules.upward, top.inflow[0], strict=False)
        )
        return min(float(lost / self.rules.offered), 1.0)

    @cached_property
    def throughput(self) -> float:
        """Customers accepted in a unit of time. Each makes one rise, so nothing is subtracted."""
        return self.passages(np.arange(len(self.sides[0][1])) < len(self.rules.upward))

    def passages(self, flows: NDArray[np.bool_]) -> float:
        """Return the rate at which the marked flows enter a level, each moving one customer."""
        counts = [inflow @ count_entries(block, np.c_[flows * 1.0]) for block, inflow in self.sides]
        return float(np.sum(counts))
