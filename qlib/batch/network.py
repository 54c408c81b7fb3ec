"""A network of batch queues, and its product form."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.batch.node import MAX_BATCH, Node, batch_rates, log_ratios, sizes, tails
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
        totals = _Traffic(self.arrivals, self.departures, self._routing).least_solution()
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


class _Traffic:
    """The equations (3.5). Rates have a row for each node, and the routes are held as arrays."""

    def __init__(
        self, arrivals: Sequence[Floats], departures: Sequence[Floats], routing: Routing
    ) -> None:
        keys = np.array(list(routing), dtype=int).reshape(-1, 4)
        self.departures = _table(departures, keys[:, 1].max(initial=1))
        rates = self.departures[keys[:, 0], keys[:, 1] - 1] * list(routing.values())
        self.source, self.size, self.target, self.new_size = keys[rates > 0].T
        self.rates, self.arrivals = rates[rates > 0], _table(arrivals, self.new_size.max(initial=1))

    def least_solution(self) -> list[Floats]:
        """Return each node's total arrival rates.

        The iteration rises from empty queues; an overloaded node is held at rho = 1.
        """
        rho, exponents = np.zeros((2, len(self.arrivals)))
        totals = np.full_like(self.arrivals, np.nan)
        for sweep in range(len(rho) + 400):
            previous, totals = totals, self._totals(rho)
            changed = (totals != previous).any(axis=1)
            exponents[changed] = log_ratios(totals[changed], self.departures[changed])
            rise = np.exp(exponents) - rho
            if (np.abs(rise) <= 4e-15 * rho * (1 - np.maximum(exponents, -750))).all():
                return [np.polynomial.polyutils.trimseq(row) for row in self._totals(rho + rise)]
            if sweep > len(rho) + 20:  # only feedback lasts so long, and it can be very slow
                rise = self._newton_step(rho + rise, totals, rise)
            rho = np.clip(rho + rise, 0, 1)
        raise ModelError("routing feeds back so strongly that the equations for rho do not settle")

    def _totals(self, rho: Floats) -> Floats:
        totals, flows = self.arrivals.copy(), self.rates * rho[self.source] ** self.size
        np.add.at(totals.ravel(), self.target * totals.shape[1] + self.new_size - 1, flows)
        return totals

    def _newton_step(self, rho: Floats, totals: Floats, rise: Floats) -> Floats:
        """Take Newton's step, kept short so as not to pass the least solution."""
        up, down, identity = tails(totals), tails(self.departures), np.eye(len(rho))
        j, k, x = sizes(up), sizes(down) - 1, np.maximum(rho, 1e-300)[:, None]
        pushes = self.size * self.rates * rho[self.source] ** (self.size - 1)
        pushes *= (rho[self.source] > 0) & (rho[self.target] > 0) & (rho[self.target] < 1)
        with np.errstate(divide="ignore"):  # in logarithms, since a rare node's powers overflow
            terms = np.hstack([np.log(j * up) - j * np.log(x), np.log(k * down) + k * np.log(x)])
            stiffness = np.maximum(np.logaddexp.reduce(terms, axis=1, keepdims=True), -1e300)
            gains = np.logaddexp.accumulate((1 - j) * np.log(x), axis=1) - stiffness
            pushes = np.exp(np.log(pushes) + gains[self.target, self.new_size - 1])
        slopes = np.zeros_like(identity)
        np.add.at(slopes, (self.target, self.source), pushes)
        # Each node has its own unit, or rounding at a busy one would swamp a rare one.
        units = np.maximum(rho, 1e-150)
        slopes *= units / units[:, None]
        # Where the feedback grows there is no solution near by, and the step goes on upward.
        matrix = max(1, _growth(slopes) * (1 + 1e-13)) * identity - slopes
        step = np.where(rho > 1e-150, units * np.linalg.solve(matrix, rise / units), rise)
        return step * min(1, _LONGEST_STEP / np.abs(step).max())


def _growth(slopes: Floats) -> float:
    """Bound the spectral radius from above by Noda's iteration: closely, unless it is below 1."""
    vector, bound = np.ones(len(slopes)), np.inf
    for _ in range(50):
        previous, bound = bound, (slopes @ vector / vector).max()
        if bound < 1 - 1e-13 or bound > previous * (1 - 1e-14):
            break
        vector = abs(np.linalg.solve(bound * (1 + 1e-13) * np.eye(len(slopes)) - slopes, vector))
        vector = np.maximum(vector / vector.max(), 1e-200)
    return float(min(bound, previous))


def _table(rows: Sequence[Floats], width: int) -> Floats:
    width = max(width, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows])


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
