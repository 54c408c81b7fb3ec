"""The Markov chain of a tagged customer, with each batch moved one customer at a time.

A state is the phase, the customer's place, and the number behind it. Those behind matter only as
a shield against killing from the tail, and are counted up to a cap. A batch in transit is a node
of no duration, which settles in its state or passes on to the next node. So the description grows
only as the number of states, however long the batches are.

If the capacity is infinite, the distance from a new customer's place down to place c has a
discrete phase-type law. One state of that law then stands for the place: this countdown is exact,
and has only as many states as there are upward flows.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas

from qlib.errors import ModelError
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.modulated.description import Flow
from qlib.modulated.doubling import Rules, Solution
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats

MAX_NODES = 8_000_000
MAX_TRANSITIONS = 12_000_000
MAX_LINKED_STATES = 10_000  # states that all lead to each other are factorised together

Indices = NDArray[np.intp]


class TooLarge(ModelError):
    """The chain would pass a size limit."""


def limit(what: str, size: float, most: float) -> None:
    """Raise `TooLarge` if a size is above its limit."""
    if size > most:
        raise TooLarge(
            f"capacity, servers, phases and batch lengths must give the sojourn time's chain at "
            f"most {most:,.0f} {what}; got {size:,.0f} or more. Its mean is still given, and "
            "simulate() estimates the rest"
        )


def tagged_chain(solution: Solution, cap: int, safe: bool = False) -> "TaggedChain":
    """Return the chain of a customer who is accepted in equilibrium."""
    rules = solution.rules
    last = rules.capacity if solution.reaches_top and rules.capacity else max(rules.servers)
    _limit_nodes(rules, last, cap)
    rising = solution.read(np.arange(1, last + 1)).inflow[:, : len(rules.upward)]
    if solution.reaches_top:
        return TaggedChain(rules, rising, cap, safe)
    total, steps, ends = solution.countdown()
    return TaggedChain(rules, np.vstack([rising, np.diag(total)]), cap, safe, (steps, ends))


def _limit_nodes(rules: Rules, places: int, cap: int) -> None:
    width = len(rules.switching) + len(rules.upward) + len(rules.downward)
    limit("states and batches in transit", places * (cap + 1) * width, MAX_NODES)


class TaggedChain:
    """The rules that move a customer. States are numbered as an array (phase, place, behind).

    Parameters
    ----------
    rules : Rules
    entering : ndarray
        The rate at which each upward flow brings a customer to each place.
    cap : int
        The most customers counted behind.
    safe : bool
        Whether reaching the cap makes a customer safe from the tail for good. If not, any more
        behind are forgotten. The true stay is shorter than the first kind, and longer than the
        second.
    countdown : pair of ndarray, optional
        The chances of the countdown's steps, and of its end. Its states are the last places.

    Attributes
    ----------
    starts, lands : sparse array
        The rates from states to nodes, and the chances from nodes to states.
    onward, leaves : ndarray
        The chance that a node passes its batch to the next node, or takes the customer.
    behind, direction : ndarray
        The number behind at each node, and the change that passing on makes to it.
    departs : ndarray
        The rate at which each state is left with no batch passing through a node.
    counting : ndarray
        The rates between the states of the countdown, in each phase.
    joins : ndarray
        The chance that the customer begins at each node, with the rest of its batch to come.
    exits, killed : ndarray
        The whole rate of leaving the queue from each state, and the part due to the tail.
    """

    def __init__(
        self,
        rules: Rules,
        entering: Floats,
        cap: int,
        safe: bool = False,
        countdown: tuple[Floats, Floats] | None = None,
    ) -> None:
        _limit_nodes(rules, len(entering), cap)
        self.rules, self._countdown = rules, countdown
        self.shape = phases, places, _ = len(rules.switching), len(entering), cap + 1
        stages = len(countdown[1]) if countdown else 0
        self.last, self.size = places - stages, phases * places * (cap + 1)
        place, behind = np.indices(self.shape[1:], dtype=np.int32)
        place += 1
        room = cap if countdown else np.minimum(cap, places - place)
        self._place, self._behind, self._fits = place, behind, behind <= room
        self._exposed = self._fits & ~(safe & (behind == cap))
        self._states = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        self._nodes: list[list[NDArray[Any]]] = []
        self._starts: list[list[NDArray[Any]]] = []
        self.departs, self.killed = np.zeros((2, *self.shape))
        self.counting = np.zeros((phases, stages, stages))

        joining = [self._arrive(flow, behind < room) for flow in rules.upward]
        for flow in rules.downward:
            (self._serve if flow.head else self._kill)(flow)
        # No customer is ever in a place that nobody leaves. A way out keeps every system regular.
        self.departs[:, : int(rules.lowest)] = rules.fastest
        if not any(flow.head for flow in rules.downward):
            self.departs[:, ~self._exposed] += 1e-40 * rules.fastest

        settles, passing, ends, self.direction = map(np.concatenate, zip(*self._nodes, strict=True))
        sources, targets, rates = map(np.concatenate, zip(*self._starts, strict=True))
        del self._nodes, self._starts
        count = len(passing)
        self.starts = sparse.csc_array((rates, (sources, targets)), shape=(self.size, count))
        self.lands = sparse.csr_array(
            (1 - passing, settles, np.arange(count + 1, dtype=np.int32)), shape=(count, self.size)
        )
        self.onward, self.leaves, self.behind = passing * ~ends, passing * ends, settles % (cap + 1)
        self._band = np.asfortranarray([np.roll(-self.onward, 1), np.ones(count)])
        self.exits = self.departs.ravel() + self.starts @ blas.dtbsv(1, self._band, self.leaves)
        self.joins = np.zeros(count)
        self.joins[np.transpose(joining)] = entering / entering.sum()

    def settle(self, inflow: Floats) -> Floats:
        """Turn flows into the nodes into flows into the states."""
        return self.lands.T @ blas.dtbsv(1, self._band, inflow, trans=1, diag=1)

    def local_rates(self) -> sparse.csr_array:
        """Return the rates between states that pass through no node."""
        phases, places, counts = self.shape
        m, i, j = np.nonzero(self.counting)
        rows, columns = (m * places + self.last + k for k in (i, j))
        rates = sparse.csr_array(
            (self.counting[m, i, j], (rows, columns)), shape=(phases * places,) * 2
        )
        rates += sparse.kron(self.rules.switching, sparse.eye_array(places), "csr")
        return sparse.kron(rates, sparse.eye_array(counts), "csr")

    @cached_property
    def _spans(self) -> Indices:
        """The number of nodes in which a batch may settle, from each node on."""
        here, stops = np.arange(len(self.onward)), np.flatnonzero(self.onward == 0)
        # The far tail of the stay can come from a very rare batch, but only from one that shields.
        rarest = np.where(self.direction > 0, 1e-100, 1e-18)
        horizon = np.log(rarest) / np.log(np.maximum(self.onward, 1e-300))
        return 1 + np.minimum(stops[np.searchsorted(stops, here)] - here, horizon).astype(np.intp)

    def transitions(self) -> float:
        """Count the transitions that `written_down` would list; inf if its limits forbid it."""
        phases, places, counts = self.shape
        local = np.count_nonzero(self.rules.switching) * places + np.count_nonzero(self.counting)
        count = float(local * counts + np.diff(self.starts.indptr) @ self._spans)
        linked = phases * max(places - self.last, 1) * counts
        return count if count <= MAX_TRANSITIONS and linked <= MAX_LINKED_STATES else np.inf

    def written_down(self) -> MatrixExponential:
        """Return the law of the stay, from a list of every size of every batch."""
        starts = self.starts.tocoo()
        spans = self._spans[starts.col]
        which = np.repeat(np.arange(len(spans)), spans)
        extra = np.arange(len(which)) - (np.cumsum(spans) - spans)[which]
        first = starts.col[which]
        rates = starts.data[which] * self.onward[first] ** extra * self.lands.data[first + extra]
        moves = starts.row[which], self.lands.indices[first + extra]
        between = sparse.csr_array((rates, moves), shape=(self.size,) * 2) + self.local_rates()
        return MatrixExponential(self.settle(self.joins), between, self.exits)

    def _lanes(self, flow: Flow, passing: Any, used: Any, direction: int) -> Indices:
        """Add a node for each used (place, behind), and return their numbers in that layout.

        A batch runs along a lane: up or down the number behind, or for `direction` 0 down the
        places. If it passes the end of its lane, it takes the tagged customer.
        """

        def in_order(grid: Any) -> Any:
            return grid[:, ::direction] if direction else grid.T[:, ::-1]

        chosen, numbers = in_order(used), np.full(used.shape, -1, dtype=np.int32)
        lane = np.nonzero(chosen)[0]
        in_order(numbers)[chosen] = sum(len(part[0]) for part in self._nodes) + np.arange(len(lane))
        settles, passing = (in_order(a)[chosen] for a in (self._states[flow.phase], passing))
        ends = np.diff(lane, append=-1) != 0
        self._nodes.append(
            [settles, flow.batch * passing, ends, np.full(len(lane), direction, "b")]
        )
        return numbers

    def _start(self, flow: Flow, rates: Any, targets: Indices) -> None:
        """Add batches that leave each (place, behind) at some multiple of the flow's rate."""
        chosen = (rates > 0) & self._fits
        sources, rates = self._states[flow.phase][chosen], flow.rate * rates[chosen]
        self._starts.append([sources, targets[chosen], rates])

    def _arrive(self, flow: Flow, has_room: NDArray[np.bool_]) -> Indices:
        nodes = self._lanes(flow, has_room, self._fits, 1)
        self._start(flow, has_room, nodes + 1)
        return nodes[:, 0]

    def _kill(self, flow: Flow) -> None:
        striking = self._exposed & (self._place + self._behind > flow.floor)
        nodes = self._lanes(flow, striking, self._fits, -1)
        self._start(flow, striking & (self._behind > 0), nodes + 1)
        self.departs[flow.phase, :, 0] += flow.rate * striking[:, 0]
        at_risk = striking & (self._place > flow.floor)
        self.killed[flow.phase] += flow.rate * flow.batch**self._behind * at_risk

    def _serve(self, flow: Flow) -> None:
        """The extra customers of a batch are taken in turn from the last server's place."""
        servers, place, behind = flow.floor + 1, self._place, self._behind
        numbered = self._fits & (place <= self.last)
        self.departs[flow.phase] += flow.rate * (numbered & (place <= servers))
        # In service, the batches of other servers take their extras from behind.
        others_wait = self._exposed & (place + behind >= servers)
        nodes = self._lanes(flow, others_wait, numbered & (place < servers), -1)
        self._start(flow, (place - 1) * (numbered & (place <= servers)), np.roll(nodes, 1, axis=0))
        self._start(flow, np.minimum(behind, servers - place) * self._exposed, nodes + 1)
        # While waiting, the customer is moved forward, and perhaps taken.
        nodes = self._lanes(flow, numbered, numbered & (place >= servers), 0)
        self._start(flow, servers * (numbered & (place > servers)), nodes + 1)
        if self._countdown:
            (steps, ends), b = self._countdown, flow.batch
            visits = steps @ expected_visits(b * steps, 1 - b + b * ends)
            self.counting[flow.phase] += servers * flow.rate * (1 - b) * visits
            rates = np.zeros(place.shape)
            rates[self.last :] = servers * (ends + b * visits @ ends)[:, None]
            self._start(flow, rates, np.broadcast_to(nodes[self.last - 1], place.shape))
