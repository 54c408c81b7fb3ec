"""Fork-join queues: each customer splits into parts, one for each of several parallel stations."""

from qlib.forkjoin.deterministic import DeterministicForkJoin
from qlib.forkjoin.ordered import OrderedForkJoin

__all__ = ["DeterministicForkJoin", "OrderedForkJoin"]
