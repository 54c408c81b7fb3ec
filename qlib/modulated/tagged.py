"""The Markov chain that follows one customer through a modulated queue.

Its state is (place, behind, phase). Place 1 is the front, and the first c_m places are in
service. Those behind matter only as a shield against killing from the tail, and are counted up
to a cap.

If the capacity is infinite, the distance from a new customer's place down to place c has a
discrete phase-type law. One state of that law then stands for the place: this countdown is exact,
and has only as many states as there are upward flows.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.errors import ModelError
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.modulated.description import Flow
from qlib.modulated.doubling import Rules, Solution
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

MAX_TRANSITIONS = 12_000_000
MAX_LINKED_STATES = 10_000  # states that all lead to each other are factorised together

Indices = NDArray[np.intp]


class TooLarge(ModelError):
    """The chain would pass a size limit."""


def tagged_chain(solution: Solution, cap: int) -> MatrixExponential:
    """Return the time in the queue of an accepted customer, counting at most `cap` behind."""
    rules = solution.rules
    last, countdown = count_places(solution)
    phases, links = len(rules.switching), np.count_nonzero(rules.switching)
    limit("linked states", phases * max(countdown, 1) * (cap + 1), MAX_LINKED_STATES)
    cells = (last + countdown) * (cap + 2) // 2
    limit("transitions", cells * int(phases + links), MAX_TRANSITIONS)
    chain = Builder(solution, cap)
    chain.reserve(len(chain.cells) * links)
    between = chain.transitions(rules.upward, rules.downward)
    between += sparse.kron(sparse.eye_array(len(chain.cells)), rules.switching, "csr")
    return MatrixExponential(chain.initial().ravel(), between, chain.exits.ravel())


def count_places(solution: Solution) -> tuple[int, int]:
    """Return how many places are held as numbers, and how many states the countdown has."""
    rules = solution.rules
    if solution.reaches_top and rules.capacity:
        return rules.capacity, 0
    return max(rules.servers), len(rules.upward)


class Builder:
    """Collects the transitions. A cell is a pair (place, behind); cells are numbered by place.

    With `front`, there are cells only for the places that can be in service.
    """

    def __init__(self, solution: Solution, cap: int, front: bool = False) -> None:
        self.rules = rules = solution.rules
        self.phases, self.reserved = len(rules.switching), 0
        self.last, countdown = count_places(solution)
        places = np.arange(1, self.last + countdown + 1)
        self.room = np.full(len(places), cap) if countdown else np.minimum(cap, self.last - places)
        self.first = np.append([0, 0], np.cumsum(self.room + 1))  # indexed by place
        self.place = np.repeat(places, self.room + 1)
        if front:
            self.place = self.place[self.place <= max(rules.servers)]
        self.cells = np.arange(len(self.place))
        self.behind = self.cells - self.first[self.place]
        self.safe = (self.behind == cap) & outgrows_killing(rules, cap)
        self.shield = np.where(self.safe, 0, self.behind)
        self.exits = np.zeros((len(self.cells), self.phases))
        self.moves: list[tuple[NDArray[Any], NDArray[Any], Floats]] = []
        self.entering = solution.read(np.arange(1, self.last + 1 + bool(countdown))).rising
        if countdown:
            self._count_down(solution.rise_matrix())

    def _count_down(self, rise: Floats) -> None:
        """Reverse the matrix-geometric flows x R**k into a chain that counts k down to zero."""
        first = np.maximum(self.entering[-1], 1e-290)
        total = np.maximum(np.linalg.solve(np.eye(len(rise)) - rise.T, first), first)
        self.steps, self.ends = rise.T * total / total[:, None], first / total
        self.entering = np.vstack([self.entering[:-1], np.diag(total)])

    def transitions(self, upward: list[Flow], downward: list[Flow]) -> sparse.csr_array:
        """Return the rates at which these flows move the state, and add theirs to `exits`."""
        for flow in upward:
            room = self.room[self.place - 1] - self.behind
            cells = self.cells[room > 0]
            self._batch(flow, cells, cells + 1, flow.rate, room[cells] - 1, direction=1)
        for flow in downward:
            if flow.head:
                self._serve_while_in_service(flow)
                self._serve_while_waiting(flow)
            else:
                self._kill_from_tail(flow)
        sources, targets, rates = map(np.concatenate, zip(*self.moves, strict=True))
        self.moves.clear()
        return sparse.csr_array((rates, (sources, targets)), shape=(self.exits.size,) * 2)

    def initial(self) -> Floats:
        """A customer joins with a rising batch, and the rest of that batch lines up behind."""
        initial = np.zeros_like(self.exits)
        more_fit = self.behind < self.room[self.place - 1]
        for flow, rising in zip(self.rules.upward, self.entering.T, strict=True):
            rest = flow.batch**self.behind * (1 - flow.batch * more_fit)
            initial[:, flow.phase] += rising[self.place - 1] * rest
        return initial

    def _kill_from_tail(self, flow: Flow) -> None:
        exposed = (self.place > flow.floor) & ~self.safe
        self.exits[exposed, flow.phase] += flow.rate * flow.batch ** self.behind[exposed]
        victims = self.shield - np.maximum(flow.floor - self.place, 0)
        cells = self.cells[victims > 0]
        self._batch(flow, cells, cells - 1, flow.rate, victims[cells] - 1, overrun=exposed[cells])

    def _serve_while_in_service(self, flow: Flow) -> None:
        """Any other server's batch takes its extra customers from behind the tagged one."""
        servers = flow.floor + 1
        cells = self.cells[self.place <= min(servers, self.last)]
        place, behind = self.place[cells], self.shield[cells]
        waiting = np.maximum(place + behind - servers, 0)
        self.exits[cells, flow.phase] += flow.rate
        for others, targets in (
            (place - 1, self.first[place - 1] + self.behind[cells]),
            (behind - waiting, cells - 1),
        ):
            some = others > 0
            self._batch(flow, cells[some], targets[some], flow.rate * others[some], waiting[some])

    def _serve_while_waiting(self, flow: Flow) -> None:
        """A batch moves the tagged customer forward, and takes it too if it is long enough."""
        servers, b = flow.floor + 1, flow.batch
        cells = self.cells[self.place > servers]
        reached = np.minimum(self.place[cells] - 1, self.last)
        rates = np.full(len(cells), servers * flow.rate)
        counting = self.place[cells] > self.last
        if counting.any():
            visits = self.steps @ expected_visits(b * self.steps, 1 - b + b * self.ends)
            self.reserve(len(visits) * counting.sum())
            sources = cells[counting, None]
            stage = self.place[sources[:, 0]] - self.last - 1
            targets = self.first[self.last + 1 : -1] + self.behind[sources]
            self._add(flow, sources, targets, servers * flow.rate * (1 - b) * visits[stage])
            rates[counting] *= (self.ends + b * visits @ self.ends)[stage]
        self.exits[cells, flow.phase] += rates * b ** (reached - servers + 1)
        which, extra, chances = self._extras(b, reached - servers, overrun=True)
        targets = self.first[reached[which] - extra] + self.behind[cells[which]]
        self._add(flow, cells[which], targets, rates[which] * chances)

    def _batch(
        self,
        flow: Flow,
        cells: Indices,
        targets: Indices,
        rates: Any,
        most: Indices,
        direction: int = -1,
        overrun: Any = False,
    ) -> None:
        """Move to `targets`, and then change the number behind by up to `most` more."""
        which, extra, chances = self._extras(flow.batch, most, overrun)
        rates = np.broadcast_to(rates, cells.shape)[which] * chances
        self._add(flow, cells[which], targets[which] + direction * extra, rates)

    def _extras(self, b: float, most: Indices, overrun: Any) -> tuple[Indices, Indices, Floats]:
        """List the numbers of extra customers in a batch, from 0 to `most`, with their chances.

        A longer batch is cut to `most`, or with `overrun` is left for the caller to count.
        """
        horizon = math.ceil(math.log(1e-18) / math.log(b)) if b else 0
        counts = np.minimum(most, horizon) + 1
        self.reserve(counts.sum())
        which = np.repeat(np.arange(len(most)), counts)
        extra = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        is_cut = (extra == most[which]) & ~np.broadcast_to(overrun, most.shape)[which]
        chances = (b ** np.arange(counts.max(initial=0)))[extra]
        return which, extra, chances * np.where(is_cut, 1, 1 - b)

    def _add(self, flow: Flow, sources: Indices, targets: Indices, rates: Floats) -> None:
        states = [
            (np.broadcast_to(cells, rates.shape) * self.phases + flow.phase).astype(np.int32)
            for cells in (sources, targets)
        ]
        self.moves.append((states[0].ravel(), states[1].ravel(), rates.ravel()))

    def reserve(self, transitions: Any) -> None:
        """Count transitions before they are built."""
        self.reserved += int(transitions)
        limit("transitions", self.reserved, MAX_TRANSITIONS)


def outgrows_killing(rules: Rules, cap: int) -> bool:
    """Say whether a customer with `cap` behind should be taken as safe from the tail for good.

    Where the line behind tends to grow, that errs once, by the chance of its melting away.
    Holding the count at the cap would run the same risk again and again in a long stay.
    """
    from_tail = [flow for flow in rules.downward if not flow.head]
    killed = sum(rules.phase_law[f.phase] * f.rate / (1 - f.batch) for f in from_tail)
    truncated = cap + 1 < (rules.capacity or math.inf)
    return truncated and 0 < killed < rules.offered and len(from_tail) < len(rules.downward)


def limit(what: str, size: int, most: int) -> None:
    """Raise `TooLarge` if a size is above its limit."""
    if size > most:
        raise TooLarge(
            f"capacity, servers and phases must give the sojourn time's chain at most {most} "
            f"{what}; got {size} or more"
        )
