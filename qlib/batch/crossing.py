"""The joint law of a task's two sojourn times, seen from the moment when it crosses.

Given the two queues' lengths and the task's place in its batch, its past and its future are
independent. The future is a `TaggedTask` at the second node; the past is one at the first node
of the reversed network. A matrix of weights joins their first states.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.batch.node import Node, check_not_too_rare, places, tilted
from qlib.batch.tagged import MAX_TRANSITIONS, Supply, TaggedTask, check_size
from qlib.errors import warn_accuracy
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.validation import Floats

_REMEMBERED_ENTRIES = 2**22
_SETTLED = 2e-10  # the finer of two cut-offs is kept, and its error is far below their gap


class Crossing:
    """The task's past and future. A supply of None puts no condition on that end of its path."""

    def __init__(
        self,
        nodes: tuple[Node, Node],
        position: str,
        past_supply: Supply | None,
        future_supply: Supply | None,
    ) -> None:
        self.nodes, self.position = nodes, position
        # Each queue's length is an exact value as far as the other end of the path needs it.
        self.tops = [supply.top if supply else 0 for supply in (future_supply, past_supply)]
        batches = nodes[0].full_departures
        self.past = TaggedTask(nodes[0].reversed(), self.tops[0] + len(batches) - 1, past_supply)
        self.future = TaggedTask(nodes[1], self.tops[1] + len(batches) - 1, future_supply)
        joins = (np.flatnonzero(batches) + 1).sum() * math.prod(top + 1 for top in self.tops)
        self.transitions = self.past.transitions + self.future.transitions + int(joins)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The probability of each pair of first states (Props. 4.2.1 and 4.2.2)."""
        spots = zip(*places(self.nodes[0].full_departures, self.position), strict=True)
        ahead, behind, chances = (np.array(values)[:, None, None] for values in spots)
        first, second = np.ogrid[: self.tops[0] + 1, : self.tops[1] + 1]
        for node, length, top in zip(self.nodes, (first, second), self.tops, strict=True):
            chances = chances * node.rho**length * np.where(length < top, node.gap, 1)
        rows = self.past.state(first + behind, first < self.tops[0], ahead, second)
        columns = self.future.state(second + ahead, second < self.tops[1], behind, first)
        entries = chances.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(self.past.size, self.future.size))

    @cached_property
    def mass(self) -> float:
        """The share of the crossing tasks whose path meets the conditions."""
        return float(self.past.chances @ self.weights @ self.future.chances)

    def law(self, node: int | None) -> MatrixExponential:
        """Return the law of the time at one node, or of the total."""
        past, future = self.past, self.future
        if node == 1:
            return future.law(past.chances @ self.weights)
        start = self.weights @ future.chances
        if node == 0:
            return past.law(start)
        # Transposing the past makes it run forward again, from the arrival to the crossing.
        rates = sparse.block_array([[past.rates().T, self.weights], [None, future.rates()]])
        return MatrixExponential.from_weights(
            np.append(past.successes, np.zeros(future.size)),
            rates,
            np.append(np.zeros(past.size), future.successes),
            np.append(past.solve(start, left=True), future.chances),
        )

    def lst(self, s1: NDArray[Any], s2: NDArray[Any]) -> NDArray[Any]:
        """Return the joint transform at pairs of finite arguments."""
        past, future = self.past, self.future
        # On a grid each argument recurs, and is solved for once.
        remember = lru_cache(_REMEMBERED_ENTRIES // future.size + 1)
        before = remember(lambda s: past.solve(past.successes, s) @ self.weights)
        after = remember(lambda s: future.solve(future.successes, s))
        values = [before(first) @ after(second) for first, second in zip(s1, s2, strict=True)]
        return np.array(values) / self.mass

    def moments(self, order: int) -> Floats:
        """Return E[T1**a T2**b] for a, b <= order, each time in units of its node's decay time."""
        sides = []
        for task in self.past, self.future:
            vectors = [task.chances]
            for n in range(1, order + 1):
                vectors.append(task.solve(n * task.node.decay_rate * vectors[-1]))
            sides.append(np.array(vectors))
        return sides[0] @ self.weights @ sides[1].T / self.mass


def crossing(
    nodes: tuple[Node, Node], external: Floats, position: str, paths: str, method: str
) -> Crossing:
    """Set up the crossing for one kind of path; `external` are the second node's own arrivals."""
    first, second = nodes
    check_not_too_rare(first.full_departures.sum() / first.departures.sum(), "a crossing")
    future = None
    if paths != "any" and len(second.departures) > 1:
        # From this length the first queue fills any batch at the second before it can run short.
        top = len(first.departures) + len(second.departures) - 2
        upstream = first.arrivals, first.special_arrivals, first.departures
        future = Supply(external, *upstream, top=top, rho=first.rho)
    if paths == "normal" and len(first.arrivals) > 1 and method == "exact":
        return _with_settled_cut_off(nodes, external, position, future)
    past = Supply(direct=first.full_departures) if paths == "normal" else None
    found = Crossing(nodes, position, past, future)
    check_size(found.transitions)
    check_not_too_rare(found.mass, "this kind of path")
    return found


def _with_settled_cut_off(
    nodes: tuple[Node, Node], external: Floats, position: str, future: Supply | None
) -> Crossing:
    """The reversed second queue can drain without feeding the first, so no cut-off is exact."""
    backward = nodes[1].reversed()
    fed, lost = (tilted(rates, 1 / backward.rho) for rates in (nodes[0].full_departures, external))
    # Reversed discards are special arrivals, even where the full batch's rate underflows.
    upstream = backward.arrivals, tilted(nodes[1].special_departures, backward.rho), fed, lost

    def cut_at(top: int) -> Crossing:
        supply = Supply(np.zeros(0), *upstream, top, backward.rho)
        return Crossing(nodes, position, supply, future)

    top = max(16, 2 * len(backward.departures), 2 * len(backward.arrivals))
    check_size(cut_at(3 * top // 2).transitions)
    previous, change = np.zeros(5), math.inf
    while (finer := cut_at(top)).transitions <= MAX_TRANSITIONS:
        check_not_too_rare(finer.mass, "this kind of path")
        found, figures = finer, np.append(finer.moments(1), finer.mass)
        previous, change = figures, np.abs(previous / figures - 1).max()
        if change < _SETTLED:
            return found
        top = 3 * top // 2
    warn_accuracy(
        f"the second queue could be followed only to length {found.tops[1]}, so the sojourn "
        f'time may have a relative error of {change:.0e}; method="thesis" needs no cut-off'
    )
    return found
