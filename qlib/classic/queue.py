"""What the textbook queues have in common."""

from abc import ABC, abstractmethod

import numpy as np

from qlib.classic import simulator
from qlib.errors import UnstableError
from qlib.frozen import Frozen
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

# A load that is computed from a mean or a matrix, and meant to be 1, can fall just short of it.
FULL_LOAD = 1 - 1e-14


class Queue(Frozen, ABC):
    """A queue whose customers are served in order of arrival, in equilibrium."""

    rho: float

    @abstractmethod
    def waiting_time(self) -> ContinuousLaw:
        """Return the law of an accepted customer's time before service. It has an atom at 0."""

    @abstractmethod
    def response_time(self) -> ContinuousLaw:
        """Return the law of an accepted customer's time from arrival to departure."""

    @abstractmethod
    def queue_length(self) -> DiscreteLaw:
        """Return the law of the number present at a random instant, those in service included."""

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the gap before each customer, and its service time."""

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Follow `count` accepted customers, after a warm-up.

        Returns
        -------
        Samples
            For each customer its ``response_time``, ``waiting_time`` and ``service``, and the
            number ``lost`` just before it; and ``queue_length`` at `count` random instants.
        """
        return simulator.simulate(self._draw, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the load and the means."""
        return {
            "load": self.rho,
            "mean waiting time": self.waiting_time().mean(),
            "mean response time": self.response_time().mean(),
            "mean queue length": self.queue_length().mean(),
        }


def require_stable(load: float, formula: str, limit: float = 1.0) -> None:
    """Refuse a load that is not below 1. Its `formula` names the parameters that give it."""
    if not load < limit:
        raise UnstableError(
            f"the queue is unstable: its load {formula} is {load:.12g} and must be below 1"
        )
