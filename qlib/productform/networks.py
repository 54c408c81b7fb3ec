"""Networks of exponential servers, and the time along an overtake-free path (Proposition 4.2)."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qlib import validation
from qlib.errors import ModelError, UnstableError
from qlib.frozen import Frozen
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.numerics.chains.markov import closed_classes, reachable, stationary
from qlib.productform.paths import read_path, require_overtake_free
from qlib.productform.simulator.network import simulate_network
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_NODES = 500
MAX_POPULATION = 10_000
MAX_PATH_STATES = 40_000
_ROUNDING = 1e-14


class _Network(Frozen):
    """Single servers that work in order of arrival, joined by random routing."""

    throughputs: Floats
    loads: Floats

    def __init__(self, service_rates: ArrayLike, routing: ArrayLike) -> None:
        self.service_rates = validation.real_array("service_rates", service_rates, 1, MAX_NODES)
        if (self.service_rates <= 0).any():
            validation.refuse("service_rates", service_rates, "all be positive")
        matrix = validation.non_negative_array("routing", routing, 2, MAX_NODES)
        size = len(self.service_rates)
        if matrix.shape != (size, size):
            rule = f"be {size} x {size}, with a row for each of the service_rates"
            validation.refuse("routing", routing, rule)
        self.routing = matrix
        leaving = validation.shortfalls("routing", matrix, 1)
        self._leaving = np.where(leaving > _ROUNDING, leaving, 0)

    def simulate(
        self, count: int, seed: Seed = None, *, path: Sequence[int] | None = None
    ) -> Samples:
        """Record `count` visits to nodes, or `count` passages along a path.

        The path need not be overtake-free, and may visit a node twice.

        Returns
        -------
        Samples
            With no path, the ``node`` and the ``sojourn`` time of each visit. With one,
            ``sojourns``, which has a column for each step, and their sum ``response``.
        """
        return simulate_network(self, None if path is None else self._read(path), count, seed)

    def summary(self) -> dict[str, object]:
        """Return each node's throughput and load."""
        return {"throughputs": self.throughputs, "loads": self.loads}

    def _read(self, path: object) -> tuple[int, ...]:
        nodes = read_path(path, self.routing)
        if not self.throughputs[nodes[0]]:
            validation.refuse("path", path, "start at a node that some task visits")
        return nodes


class OpenNetwork(_Network):
    """A Jackson network of single exponential servers, each working in order of arrival.

    Parameters
    ----------
    arrival_rates : array_like
        The rate of Poisson arrivals from outside at each node. There are at most 500 nodes.
    service_rates : array_like
    routing : array_like
        ``routing[i][j]`` is the probability of going from node i to node j, which may be i.
        What a row lacks of 1 is the probability of leaving.

    Attributes
    ----------
    throughputs, loads : ndarray
        The total rate of visits to each node, and the share of time for which it is busy.

    Examples
    --------
    >>> OpenNetwork([1, 0], [2, 3], [[0, 1], [0, 0]]).path_time([0, 1]).mean()
    1.5
    """

    def __init__(
        self, arrival_rates: ArrayLike, service_rates: ArrayLike, routing: ArrayLike
    ) -> None:
        super().__init__(service_rates, routing)
        arrivals = validation.non_negative_array("arrival_rates", arrival_rates, 1, MAX_NODES)
        if len(arrivals) != len(self.routing):
            rule = f"have {len(self.routing)} entries, one for each of the service_rates"
            validation.refuse("arrival_rates", arrival_rates, rule)
        if not arrivals.any():
            validation.refuse("arrival_rates", arrival_rates, "have a positive entry")
        self.arrival_rates = arrivals
        self.throughputs, self._spare = self._solve_traffic()
        self.loads = self.throughputs / self.service_rates
        for node in np.flatnonzero(self._spare <= _ROUNDING * self.service_rates):
            raise UnstableError(
                f"the load of node {node} must be below 1; got {self.loads[node]:.6g}, since "
                f"service_rates[{node}] is {self.service_rates[node]:.6g} and tasks reach it at "
                f"the rate {self.throughputs[node]:.6g}"
            )

    def path_time(self, path: Sequence[int]) -> MatrixExponential:
        """Return the law of the time along an overtake-free path, for a task that takes it.

        It runs from arrival at the first node to departure from the last. The sojourn times are
        independent exponentials, whose rates are the service rates less the throughputs.

        Raises
        ------
        ModelError
            If the path repeats a node, or some route from one of its nodes to a later one avoids
            the node that follows the former. The message names that route.
        """
        nodes = self._read(path)
        require_overtake_free(nodes, self.routing)
        return MatrixExponential.sum_of_exponentials(self._spare[list(nodes)])

    response_time = path_time

    def _solve_traffic(self) -> tuple[Floats, Floats]:
        """Return the throughputs, and the service rates less the throughputs."""
        used = reachable(self.routing > 0, self.arrival_rates > 0)
        routing, leaving = self.routing[np.ix_(used, used)], self._leaving[used]
        for trap in closed_classes(routing):
            if not leaving[trap].any():
                raise UnstableError(
                    "every load must be below 1, but routing lets no task leave the nodes "
                    f"{np.flatnonzero(used)[trap].tolist()}, so theirs is infinite"
                )
        chain, arrivals = AbsorbingChain(routing, leaving), self.arrival_rates[used]
        flows = chain.solve(arrivals, left=True)
        # Near a load of 1 the spare rate needs digits of the throughput that a float drops.
        # They come from the residual of the traffic equations, in exact arithmetic.
        exact = [Fraction(flow) for flow in flows]
        excess = [
            Fraction(a) - Fraction(p) * x for a, p, x in zip(arrivals, leaving, exact, strict=True)
        ]
        for i, j in np.argwhere(routing).tolist():
            moved = exact[i] * Fraction(routing[i, j])
            excess[i] -= moved
            excess[j] += moved
        correction = chain.solve(np.array(excess, dtype=float), left=True)
        throughputs, spare = np.zeros(len(used)), self.service_rates.copy()
        throughputs[used], spare[used] = flows + correction, spare[used] - flows - correction
        return throughputs, spare


class ClosedNetwork(_Network):
    """A fixed number of tasks that circulate among single exponential servers.

    Parameters
    ----------
    service_rates : array_like
        There are at most 500 nodes, each working in order of arrival.
    routing : array_like
        ``routing[i][j]`` is the probability of going from node i to node j, which may be i.
        Rows sum to 1, and every node leads to every other.
    population : int
        The number of tasks, at most 10,000.

    Attributes
    ----------
    throughputs, loads : ndarray
        The total rate of visits to each node, and the share of time for which it is busy.

    Examples
    --------
    >>> cycle = ClosedNetwork([2, 2], [[0, 1], [1, 0]], population=5)
    >>> round(cycle.path_time([0, 1]).mean(), 9)
    3.0
    """

    def __init__(self, service_rates: ArrayLike, routing: ArrayLike, population: int) -> None:
        super().__init__(service_rates, routing)
        self.population = validation.integer("population", population, 1, MAX_POPULATION)
        validation.shortfalls("routing", self.routing, 1, balanced=True)
        if len(trap := closed_classes(self.routing)[0]) < len(self.routing):
            raise ModelError(
                f"routing must lead from every node to every other; got one in which no task "
                f"leaves the nodes {trap.tolist()}"
            )
        demands = stationary(self.routing) / self.service_rates
        self._demands = demands / demands.max()
        ratios = [0.0] * self.population
        for demand in self._demands.tolist():
            ratios = _add_node(ratios, demand)[0]
        self.loads = self._demands / ratios[-1]
        self.throughputs = self.loads * self.service_rates

    def path_time(self, path: Sequence[int]) -> MatrixExponential:
        r"""Return the law of the time along an overtake-free path, for a task that takes it.

        Proposition 4.2 mixes over all placings of the other :math:`N - 1` tasks. The same law is
        the exit time of a chain whose state :math:`(i, r)` says that :math:`r` of those tasks
        are not yet counted, at step :math:`i` of the path. After each service another is counted
        with probability :math:`x_i G_i(r - 1)/G_i(r)`, and otherwise the next step begins. Here
        :math:`x_i` is the relative load, and :math:`G_i` is Buzen's constant for the nodes that
        have not been passed. The path's length times :math:`N` may be at most 40,000.

        Raises
        ------
        ModelError
            If the path can be overtaken, as for `OpenNetwork.path_time`.
        """
        nodes, size = self._read(path), self.population
        if len(nodes) * size > MAX_PATH_STATES:
            rule = f"have at most {MAX_PATH_STATES // size} nodes when population is {size}"
            validation.refuse("path", path, rule)
        require_overtake_free(nodes, self.routing)
        ratios = [0.0] * (size - 1)
        for demand in np.delete(self._demands, nodes).tolist():
            ratios = _add_node(ratios, demand)[0]
        # A sum ignores order. With the fast nodes first, their states soon empty, and the
        # uniformisation no longer has to keep up with them.
        counting, passing = [], []
        for node in sorted(nodes, key=lambda node: self.service_rates[node]):
            ratios, occupied, empty = _add_node(ratios, float(self._demands[node]))
            counting.append(self.service_rates[node] * np.array(occupied))
            passing.append(self.service_rates[node] * np.array(empty))
        counts, passes = np.concatenate(counting), np.concatenate(passing)
        rates = sparse.diags_array(counts[1:], offsets=-1, shape=(len(counts),) * 2)
        rates = rates + sparse.diags_array(passes[size:], offsets=-size, shape=rates.shape)
        states = np.arange(len(counts))
        return MatrixExponential(
            states == states[-1], rates, passes * (states < size), patient=True
        )

    response_time = path_time


def _add_node(ratios: list[float], demand: float) -> tuple[list[float], list[float], list[float]]:
    """Take one step of Buzen's convolution, on ratios, which neither overflow nor cancel.

    `ratios` holds G(r)/G(r - 1) for r = 1, 2, .... Return the same with one more node, and for
    r = 0, 1, ... the probabilities that the new node is occupied, and that it is empty.
    """
    new_ratios, occupied, empty = [], [0.0], [1.0]
    for ratio in ratios:
        elsewhere = ratio * empty[-1]
        total = demand + elsewhere
        new_ratios.append(total)
        occupied.append(demand / total if total else 0.0)
        empty.append(elsewhere / total if total else 1.0)
    return new_ratios, occupied, empty
