"""What the simulators share: their arguments, their results, and error bars."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation

MAX_COUNT = 20_000_000


class Samples(dict[str, NDArray[Any]]):
    """The arrays that a simulation returns, as ``samples["name"]`` or ``samples.name``."""

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise AttributeError(f"no samples named {name!r}; there are {', '.join(self)}")
        return self[name]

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
