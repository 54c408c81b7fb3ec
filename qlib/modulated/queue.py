"""The Markov-modulated queue with geometric batches."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qlib import validation
from qlib.errors import ModelError, UnstableError, warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.modulated import simulator, sojourn
from qlib.modulated.description import Description
from qlib.modulated.doubling import Rules, Solution
from qlib.modulated.length import QueueLength
from qlib.modulated.stream import is_symbolic
from qlib.simulation import Samples
from qlib.validation import Floats, Seed

MAX_ENTRIES = 50_000_000


class ModulatedQueue(Description):
    r"""A queue with batch arrivals, batch services and negative customers, in a random environment.

    The state is the level :math:`j`, the number present, and a phase :math:`m` that follows a
    Markov chain of its own (Sec. 2.6). Each `Stream` moves the level by geometric batches.

    - Arrivals fill the queue as far as its capacity, and the excess is lost.
    - Each busy server completes its customer together with a batch of waiting ones.
    - Negative customers remove others. Their rate is scaled by :math:`c_m / c`, the share of
      the servers that work in the phase, so nobody is killed in a phase without servers.

    Parameters
    ----------
    generator : array_like
        The irreducible generator :math:`Q` of the phases; ``[[0]]`` for no modulation.
    arrivals, services, negatives : list of Stream
    servers : int or list of int
        The number :math:`c_m` of working servers: one value, or one for each phase.
    capacity : int, optional
        The most customers present, those in service included. None or inf is no limit.
    killing : {"tail-vulnerable", "tail-safe", "head-per"}
        Negative customers remove the latest arrivals; or those, sparing anyone in service; or
        they strike each busy server at :math:`1/c` of their rate, and act as a service does.

    Attributes
    ----------
    load : float
        Customers offered, as a share of those that a long queue would serve or kill.

    Raises
    ------
    UnstableError
        If the capacity is infinite and the load is not below 1.

    Notes
    -----
    Blocks of levels are doubled, so the cost grows as the logarithm of the capacity. Nothing is
    subtracted: a probability at level :math:`j`, however small, has a relative error of about
    :math:`10^{-15} j`.

    The limits are 500 phases, 10,000 servers and a capacity of :math:`10^9`. With :math:`n`
    pairs of a stream and a phase where it is active, :math:`(c + 40)\,n^2` may be at most
    :math:`5 \times 10^7`.

    Examples
    --------
    >>> from qlib import Stream
    >>> queue = ModulatedQueue(
    ...     [[-1, 1], [2, -2]],
    ...     arrivals=[Stream([1, 2], batch=[0.5, 0.3])],
    ...     services=[Stream([2, 3], batch=[0.2, 0.4])],
    ...     capacity=4,
    ... )
    >>> print(f"{queue.loss_probability:.4f} {queue.queue_length().mean():.4f}")
    0.2502 1.4107
    """

    def _prepare(self) -> None:
        for name, terms in self._terms().items():
            for term in terms:
                if is_symbolic(term) and term.free_symbols:
                    validation.refuse(name, term, "hold numbers; symbols are for BalanceEquations")
        switching = self.generator.astype(float)
        np.fill_diagonal(switching, 0)
        upward, downward = self._flows(float)
        room, flows = self.capacity or math.inf, len(upward) + len(downward)
        if (entries := (min(max(self.servers), room) + 40) * flows**2) > MAX_ENTRIES:
            raise ModelError(
                f"(servers + 40) × (streams × phases of the generator)² must be at most "
                f"{MAX_ENTRIES:.0e}; got {entries:.1e}"
            )
        self._rules = Rules(switching, upward, downward, self.servers, self.capacity)
        self.load = self._rules.load
        if self.capacity is None and self.load > 1 - 1e-14:  # 1, to within rounding
            raise UnstableError(
                f"the load of the arrivals must be below 1 when the capacity is infinite; "
                f"got {self.load:.6g}"
            )
        if room > 1e8 and abs(1 - self.load) < 1e-8:
            warn_accuracy("the load is within 1e-8 of 1, so results may have under eight digits")

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self._rules)

    @cached_property
    def _sojourn_time(self) -> ContinuousLaw:
        return sojourn.sojourn_time(self._solution)

    @property
    def loss_probability(self) -> float:
        """The share of arriving customers refused for lack of room. The killed do not count."""
        return self._solution.loss_probability

    def probabilities(self, level: ArrayLike) -> Floats:
        r"""Return the vector :math:`v_j`: the probability of a level together with each phase.

        An array of levels gives a row for each. Levels above the capacity have probability 0.
        """
        levels = validation.points("level", level)
        whole = np.isfinite(levels) & (levels >= 0) & (levels == np.floor(levels))
        if not whole.all() or np.asarray(level).dtype == bool:
            validation.refuse("level", level, "be a whole number from 0 up, or an array of them")
        rows = self._solution.read(levels.ravel()).phases
        return rows.reshape(*levels.shape, len(self.generator))

    def queue_length(self) -> DiscreteLaw:
        """Return the law of the number present at a random instant, those in service included."""
        return QueueLength(self._solution)

    def response_time(self) -> ContinuousLaw:
        r"""Return the law of the time that an accepted customer stays, until served or killed.

        Customers keep their order of arrival, and the first :math:`c_m` are in service, so a
        breakdown sends the latest of them back to wait. A service batch takes its extra
        customers from the front of the waiting line.

        Notes
        -----
        The law is phase-type, or the inverse of a transform. The relative error is below 1e-7,
        but in the left tail of an inverse the error is absolute, near 1e-9. The mean comes from
        Little's law, and has no limit of size; nor has the rest without killing from the tail.

        With it, the customers behind the tagged one matter. They are counted up to a cap, which
        grows until a lower and an upper bound on the answer agree to 1e-8. Where that is slow,
        an infinite queue has an exact transform, and in a long finite one the customer is
        followed only until the chance of a later kill is below 1e-9.

        What remains is costly: a capacity of some hundreds or more that is often reached, with
        long batches or no service; or many phases with very long batches. Past 8 million states
        and batches in transit, or about 30 s of work, comes an `AccuracyWarning` with the gap
        between the bounds, or a `ModelError` if they are far apart.

        Raises
        ------
        ModelError
            If nobody ever leaves, so that the queue stays full.
        """
        return self._sojourn_time

    sojourn_time = response_time

    def simulate(self, count: int, seed: Seed = None) -> Samples:
        """Simulate the queue, and return four arrays of `count` values each.

        Returns
        -------
        Samples
            ``sojourn_time`` and ``killed``, for customers in order of departure; ``lost``, the
            number refused just before each accepted customer; and ``queue_length``, at evenly
            spaced instants.
        """
        return simulator.simulate(self._rules, count, seed)

    def summary(self) -> dict[str, object]:
        """Return the load, the loss, and the mean queue length and sojourn time."""
        return {
            "load": self.load,
            "loss probability": self.loss_probability,
            "mean queue length": self.queue_length().mean(),
            "mean sojourn time": sojourn.mean_sojourn_time(self._solution),
        }
