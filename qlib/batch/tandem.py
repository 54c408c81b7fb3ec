"""Two batch queues in tandem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.batch.crossing import Crossing, crossing
from qlib.batch.node import POSITIONS, Node, batch_rates, combined
from qlib.batch.simulator.tasks import simulate_tandem
from qlib.frozen import Frozen
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.simulation import Samples
from qlib.validation import Seed

PATHS = ("normal", "normal-exit", "any")
METHODS = ("exact", "thesis")


class BatchTandem(Frozen):
    """Two minimal discard queues. Full batches cross unchanged from the first to the second.

    Only tasks that cross are counted. The methods share three options, which together pick
    one group of tasks, so means add up and ``joint_lst(0, 0)`` is 1.

    ``position`` : "random", "first" or "last"
        The task's place in its *crossing* batch; "random" counts every crossing task once.
    ``paths`` : "normal", "normal-exit" or "any"
        "normal" tasks came in a normal batch and leave the second node in a full one.
        "normal-exit" drops the first condition, and "any" drops both.
    ``method`` : "exact" or "thesis"
        "thesis" is Bor's (4.6). It is an approximation for "normal" paths, unless the first
        node's arrivals all have size 1.

    Parameters
    ----------
    arrivals, departures : pair of array_like
        Each node's rates of batches of size 1, 2, ...; the second node's own arrivals may be
        ``[0]``. Exact sojourn times need sizes up to about 12, or more if few sizes occur.

    Attributes
    ----------
    rho : ndarray
        The ratios of the two queues' geometric lengths, which are independent.
    special_arrivals : pair of ndarray
        The second node's come from its own arrivals and the crossing batches together.

    Examples
    --------
    >>> tandem = BatchTandem(arrivals=([2, 1], [3, 1]), departures=([2, 10], [8, 1]))
    >>> print(f"{tandem.sojourn_time().mean():.6f}")
    1.038617
    """

    def __init__(self, arrivals: Sequence[ArrayLike], departures: Sequence[ArrayLike]) -> None:
        self.arrivals = tuple(
            batch_rates(f"arrivals[{i}]", rates, allow_none=i == 1)
            for i, rates in enumerate(_pair("arrivals", arrivals))
        )
        self.departures = tuple(
            batch_rates(f"departures[{i}]", rates)
            for i, rates in enumerate(_pair("departures", departures))
        )
        first = Node.solve(self.arrivals[0], self.departures[0], "node 0")
        total = combined(self.arrivals[1], first.full_departures)
        self._nodes = first, Node.solve(total, self.departures[1], "node 1")
        self.rho = np.array([node.rho for node in self._nodes])
        self.special_arrivals = tuple(node.special_arrivals for node in self._nodes)
        self._crossings: dict[tuple[str, str, str], Crossing] = {}

    def response_time(
        self,
        node: int | None = None,
        position: str = "random",
        paths: str = "normal",
        method: str = "exact",
    ) -> MatrixExponential:
        """Return the law of the time at node 0 or node 1, or by default of their sum."""
        node = validation.choice("node", node, (None, 0, 1))
        return self._crossing(position, paths, method).law(node)

    sojourn_time = response_time

    def joint_lst(
        self,
        s1: ArrayLike,
        s2: ArrayLike,
        position: str = "random",
        paths: str = "normal",
        method: str = "exact",
    ) -> Any:
        """Return E[exp(-s1 T1 - s2 T2)]. The arguments broadcast, and may be complex."""
        first, second = validation.transform_arguments(s1=s1, s2=s2)
        found = self._crossing(position, paths, method)
        values = np.where(np.isnan(first) | np.isnan(second), np.nan, 0).astype(first.dtype)
        finite = np.isfinite(first) & np.isfinite(second)
        values[finite] = found.lst(first[finite], second[finite])
        return values[()]

    def correlation(
        self, position: str = "random", paths: str = "normal", method: str = "exact"
    ) -> float:
        """Return the correlation between a task's times at the two nodes."""
        m = self._crossing(position, paths, method).moments(2)
        variances = (m[2, 0] - m[1, 0] ** 2) * (m[0, 2] - m[0, 1] ** 2)
        return float((m[1, 1] - m[1, 0] * m[0, 1]) / np.sqrt(variances))

    def completion_probability(self, position: str = "random", method: str = "exact") -> float:
        """Return the share of the crossing tasks whose path is "normal"."""
        return min(self._crossing(position, "normal", method).mass, 1.0)

    def simulate(self, count: int, seed: Seed = None, position: str = "random") -> Samples:
        """Follow `count` crossing tasks.

        Returns
        -------
        Samples
            ``sojourn_time``, its two parts as the columns of ``node_times``, and the masks
            ``normal`` and ``normal_exit`` for those kinds of path.
        """
        position = validation.choice("position", position, POSITIONS)
        return simulate_tandem(self._nodes, self.arrivals[1], position, count, seed)

    def summary(self) -> dict[str, object]:
        return {
            "load": [node.load for node in self._nodes],
            "rho": self.rho,
            "decay rate": [node.decay_rate for node in self._nodes],
        }

    def _crossing(self, position: str, paths: str, method: str) -> Crossing:
        key = (
            validation.choice("position", position, POSITIONS),
            validation.choice("paths", paths, PATHS),
            validation.choice("method", method, METHODS),
        )
        if key not in self._crossings:
            self._crossings[key] = crossing(self._nodes, self.arrivals[1], *key)
        return self._crossings[key]


def _pair(name: str, value: object) -> tuple[Any, ...]:
    items = validation.sequence(name, value, limit=2)
    if len(items) != 2:
        validation.refuse(name, value, "hold two lists of rates, one for each node")
    return items
