"""What the simulators share: their arguments, their results, and error bars."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation
from qlib.validation import Floats

MAX_COUNT = 20_000_000
MAX_EVENTS = 5e8


class Samples(dict[str, NDArray[Any]]):
    """The arrays that a simulation returns, as ``samples["name"]`` or ``samples.name``.

    An array named ``sojourn_time`` or ``response`` also answers to ``response_time``.
    """

    def __missing__(self, name: str) -> NDArray[Any]:
        for synonym in ("sojourn_time", "response") if name == "response_time" else ():
            if synonym in self:
                return self[synonym]
        raise KeyError(name)

    def __getattr__(self, name: str) -> NDArray[Any]:
        try:
            return self[name]
        except KeyError:
            known = ", ".join(self)
            raise AttributeError(f"no samples named {name!r}; there are {known}") from None

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {array.shape}" for name, array in self.items())
        return f"Samples({shapes})"


class Estimate(NamedTuple):
    """A simulated mean and its standard error; both are arrays if the samples were vectors."""

    mean: Any
    error: Any

    def __repr__(self) -> str:
        pairs = zip(np.ravel(self.mean), np.ravel(self.error), strict=True)
        return ", ".join(f"{mean:.5g} ± {error:.2g}" for mean, error in pairs)


def batch_means(samples: ArrayLike, batches: int = 40) -> Estimate:
    """Estimate a mean, with a standard error, from correlated samples.

    Successive customers have similar delays, so the usual standard error is too small. The
    means of long consecutive batches are nearly independent, and their spread gives a fair one.

    Parameters
    ----------
    samples : array_like
        Observations in order of time, along the first axis.
    batches : int
        Each batch should be much longer than the queue's memory.

    Examples
    --------
    >>> batch_means([1, 3, 5, 7], batches=2)
    4 ± 2
    """
    batches = validation.integer("batches", batches, minimum=2)
    values = validation.points("samples", samples)
    if values.ndim == 0 or len(values) < batches or not np.isfinite(values).all():
        validation.refuse("samples", samples, f"hold at least {batches} finite observations")
    means = np.array([batch.mean(axis=0) for batch in np.array_split(values, batches)])
    return Estimate(values.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(batches))


def start_run(count: object, seed: object) -> tuple[int, int, np.random.Generator]:
    """Check the arguments of `simulate`; return the count, a warm-up to drop, and a generator."""
    kept = validation.integer("count", count, minimum=1, maximum=MAX_COUNT)
    return kept, max(1000, kept // 10), validation.random_generator("seed", seed)


def draws(sample: Callable[[int], NDArray[Any]], block: int = 8192) -> Iterator[Any]:
    """Yield random values for ever. Drawing them a block at a time is many times faster."""
    while True:
        yield from sample(block).tolist()


def check_effort(count: int, events: float, limit: float = MAX_EVENTS) -> None:
    """Refuse a simulation in which the customers of interest are too rare among the events."""
    if not events <= limit:
        rule = f"need at most {limit:.0e} simulated events, not {events:.0e} with its warm-up"
        validation.refuse("count", count, rule)


def lindley(services: Floats, gaps: Floats) -> Floats:
    """Return the waits at one server, from empty; ``gaps[n]`` follows the arrival of customer n.

    The recursion W[n + 1] = max(W[n] + services[n] - gaps[n], 0) is a walk's height over its
    running minimum.

    Examples
    --------
    >>> lindley(np.array([3.0, 1, 1, 1]), np.array([1.0, 1, 5, 1]))
    array([0., 2., 2., 0.])
    """
    walk = np.append(0.0, np.cumsum(services - gaps)[:-1])
    return walk - np.minimum.accumulate(walk)
