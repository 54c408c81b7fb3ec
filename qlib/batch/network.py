"""A network of batch queues, and its product form."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.batch.node import MAX_BATCH, Node, batch_rates, combined, log_ratio, sizes, tails
from qlib.batch.simulator.lengths import Routing, simulate_network
from qlib.errors import ModelError
from qlib.frozen import Frozen
from qlib.laws.geometric import Geometric
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_NODES = 200
_LONGEST_STEP = 0.02


class BatchNetwork(Frozen):
    """A network of minimal discard queues, whose lengths are independent (Thm 3.2.1).

    Each node behaves as a `BatchQueue` that receives its own arrivals, and the full batches
    routed to it, in Poisson streams. If (3.5) has several solutions, the least is taken.

    Parameters
    ----------
    arrivals, departures : list of array_like
        Each node's rates of batches of size 1, 2, ...; a node's arrivals may be ``[0]``.
        There may be 200 nodes.
    routing : dict, optional
        ``{(source, size, target, new_size): probability}``: the chance that a full batch
        goes on to the target, as a batch of the new size. Other batches leave the network.

    Attributes
    ----------
    rho : ndarray
        The ratio of each node's geometric length.
    special_arrivals : tuple of ndarray
        They come from a node's total arrival rates, not from its external ones.

    Examples
    --------
    >>> BatchNetwork([[1], [0]], [[2], [1, 3]], {(0, 1, 1, 2): 1.0}).rho.round(4)
    array([0.5   , 0.5229])
    """

    def __init__(
        self,
        arrivals: Sequence[ArrayLike],
        departures: Sequence[ArrayLike],
        routing: Mapping[tuple[int, int, int, int], float] | None = None,
    ) -> None:
        self.arrivals = tuple(
            batch_rates(f"arrivals[{i}]", rates, allow_none=True)
            for i, rates in enumerate(validation.sequence("arrivals", arrivals, MAX_NODES))
        )
        self.departures = tuple(
            batch_rates(f"departures[{i}]", rates)
            for i, rates in enumerate(validation.sequence("departures", departures, MAX_NODES))
        )
        if len(self.departures) != len(self.arrivals):
            rule = f"list as many nodes as arrivals, which lists {len(self.arrivals)}"
            validation.refuse("departures", departures, rule)
        self._routing = _checked_routing({} if routing is None else routing, len(self.arrivals))
        self._routes = [
            (source, size, target, new_size, share * self.departures[source][size - 1])
            for (source, size, target, new_size), share in self._routing.items()
            if size <= len(self.departures[source])
        ]
        totals = self._total_arrivals(self._least_solution())
        self._nodes = tuple(
            Node.solve(total, self.departures[i], f"node {i}") for i, total in enumerate(totals)
        )
        self.rho = np.array([node.rho for node in self._nodes])
        self.special_arrivals = tuple(node.special_arrivals for node in self._nodes)

    @property
    def routing(self) -> Routing:
        """A copy of the routing probabilities."""
        return dict(self._routing)

    def queue_length(self, node: int) -> Geometric:
        """Return the law of the number of tasks at one node."""
        chosen = self._nodes[validation.integer("node", node, maximum=len(self._nodes) - 1)]
        return Geometric(chosen.rho, chosen.gap)

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Look at the network at `count` random times.

        Returns
        -------
        Samples
            ``queue_length``, with a row for each look and a column for each node.
        """
        rules = self.arrivals, self.special_arrivals, self.departures, self._routing
        return simulate_network(*rules, count, seed)

    def summary(self) -> dict[str, object]:
        return {"load": [node.load for node in self._nodes], "rho": self.rho}

    def _total_arrivals(self, rho: Floats) -> list[Floats]:
        totals = list(self.arrivals)
        for source, size, target, new_size, rate in self._routes:
            flow = np.append(np.zeros(new_size - 1), rate * rho[source] ** size)
            totals[target] = combined(totals[target], flow)
        return totals

    def _least_solution(self) -> Floats:
        """Iterate upward from empty queues; an overloaded node is held at rho = 1."""
        rho = np.zeros(len(self.arrivals))
        for sweep in range(len(rho) + 400):
            totals = self._total_arrivals(rho)
            exponents = np.array(list(map(log_ratio, totals, self.departures)))
            rise = np.exp(exponents) - rho
            if (np.abs(rise) <= 4e-15 * rho * (1 - np.maximum(exponents, -750))).all():
                return rho + rise
            if sweep > len(rho) + 20:  # only feedback lasts so long, and it can be very slow
                rise = self._newton_step(rho + rise, totals, rise)
            rho = np.clip(rho + rise, 0, 1)
        raise ModelError("routing feeds back so strongly that the equations for rho do not settle")

    def _newton_step(self, rho: Floats, totals: list[Floats], rise: Floats) -> Floats:
        """Take Newton's step, kept short so as not to pass the least solution."""
        slopes = np.zeros((len(rho), len(rho)))
        for source, size, target, new_size, rate in self._routes:
            if rate * rho[source] ** size > 0 and (x := rho[target]) < 1:
                up, down = tails(totals[target]), tails(self.departures[target])
                j, k = sizes(up), sizes(down) - 1
                stiffness = up @ (j * x ** (-j - 1)) + down[1:] @ (k[1:] * x ** (k[1:] - 1))
                push = size * rate * rho[source] ** (size - 1) * (x ** -j[:new_size]).sum()
                slopes[target, source] += push / stiffness
        # Where the feedback grows there is no solution near by, and the step goes on upward.
        growth = np.abs(np.linalg.eigvals(slopes)).max()
        step = np.linalg.solve(max(1, growth + 1e-13) * np.eye(len(rho)) - slopes, rise)
        return step * min(1, _LONGEST_STEP / np.abs(step).max())


def _checked_routing(routing: object, nodes: int) -> Routing:
    form = "map (source, size, target, new_size) to a probability"
    if not isinstance(routing, Mapping):
        validation.refuse("routing", routing, form)
    checked: Routing = {}
    totals: dict[tuple[int, int], float] = {}
    for key, value in routing.items():
        if not isinstance(key, tuple) or len(key) != 4:
            validation.refuse("routing", key, form)
        name = f"routing[{key}]"
        source = validation.integer(f"the source in {name}", key[0], 0, nodes - 1)
        size = validation.integer(f"the size in {name}", key[1], 1, MAX_BATCH)
        target = validation.integer(f"the target in {name}", key[2], 0, nodes - 1)
        new_size = validation.integer(f"the new size in {name}", key[3], 1, MAX_BATCH)
        checked[source, size, target, new_size] = share = validation.probability(name, value)
        totals[source, size] = total = totals.get((source, size), 0) + share
        if total > 1 + 1e-12:
            name = f"routing of batches of size {size} from node {source}"
            validation.refuse(name, total, "sum to at most 1")
    return checked
