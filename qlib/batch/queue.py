"""A single batch queue."""

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.batch.node import POSITIONS, Node, batch_rates, check_not_too_rare, places
from qlib.batch.simulator.tasks import simulate_queue
from qlib.batch.tagged import Supply, TaggedTask, check_size
from qlib.frozen import Frozen
from qlib.laws.geometric import Geometric
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.simulation import Samples
from qlib.validation import Floats, Seed


class BatchQueue(Frozen):
    r"""Bor's minimal discard queue: tasks arrive and leave in batches, first come first served.

    A departure of size k takes the front k tasks as a *full* batch, or discards them all if
    there are fewer. While the queue is empty, *special* batches arrive as well as normal ones.
    They make the queue's length geometric, with the ratio that solves (3.2):

    .. math:: A(1/\rho) + D(\rho) = A(1) + D(1).

    Parameters
    ----------
    arrivals, departures : array_like
        The rates of batches of size 1, 2, ..., up to 1000. These are the coefficients of
        A(z) and D(z). Sojourn times need sizes up to about 170, or more if few sizes occur.

    Attributes
    ----------
    rho : float
        The ratio of the geometric law. It is not the load.
    load : float
        The tasks that normal batches bring, as a share of what departures can take.
    decay_rate : float
        The rate at which the tail of a sojourn time decays.
    special_arrivals, special_departures : ndarray
        The rates of special batches at an empty queue, and of discarding a queue, by size.

    Examples
    --------
    >>> queue = BatchQueue(arrivals=[2, 1, 1, 1], departures=[20, 10])
    >>> print(f"{queue.rho:.4f} {queue.sojourn_time().ppf(0.99):.4f}")
    0.5849 0.3561
    """

    def __init__(self, arrivals: ArrayLike, departures: ArrayLike) -> None:
        self.arrivals = batch_rates("arrivals", arrivals)
        self.departures = batch_rates("departures", departures)
        self._node = node = Node.solve(self.arrivals, self.departures)
        self.rho, self.load, self.decay_rate = node.rho, node.load, node.decay_rate
        self.special_arrivals = node.special_arrivals
        self.special_departures = node.special_departures

    def reversed(self) -> "BatchQueue":
        """Return the queue with time running backward, which is of the same kind (Prop. 3.2.4)."""
        check_not_too_rare(self.rho ** len(self.departures), "the largest full batch")
        backward = self._node.reversed()
        return BatchQueue(backward.arrivals, backward.departures)

    def queue_length(self) -> Geometric:
        """Return the law of the number of tasks present."""
        return Geometric(self.rho, self._node.gap)

    def response_time(self, position: str = "random", paths: str = "normal") -> MatrixExponential:
        """Return the law of the time that a task from a normal batch stays.

        Parameters
        ----------
        position : {"random", "first", "last"}
            The task's place in its arriving batch; "random" counts every task once.
        paths : {"normal", "any"}
            Count only tasks that leave in a full batch, or discarded ones too.
        """
        task, start = self._tagged(position, paths)
        check_not_too_rare(float(start @ task.chances), "leaving in a full batch")
        return task.law(start)

    sojourn_time = response_time

    def completion_probability(self, position: str = "random") -> float:
        """Return the chance that a task from a normal batch leaves in a full batch."""
        task, start = self._tagged(position, "normal")
        return min(float(start @ task.chances), 1.0)

    def simulate(self, count: int, seed: Seed = None, position: str = "random") -> Samples:
        """Follow `count` tasks from normal batches.

        Returns
        -------
        Samples
            ``sojourn_time``, and ``normal``, which marks those that left in a full batch.
        """
        position = validation.choice("position", position, POSITIONS)
        return simulate_queue(self._node, position, count, seed)

    def summary(self) -> dict[str, object]:
        return {
            "load": self.load,
            "rho": self.rho,
            "mean queue length": self.queue_length().mean(),
            "decay rate": self.decay_rate,
        }

    def _tagged(self, position: str, paths: str) -> tuple[TaggedTask, Floats]:
        position = validation.choice("position", position, POSITIONS)
        normal = validation.choice("paths", paths, ("normal", "any")) == "normal"
        supply = Supply(direct=self.arrivals) if normal else None
        task = TaggedTask(self._node, len(self.arrivals) - 1, supply)
        check_size(task.transitions)
        ahead, behind, chances = map(np.array, zip(*places(self.arrivals, position), strict=True))
        starts = task.state(ahead, False, behind, 0)
        return task, np.bincount(starts, chances, task.size).astype(float)
