"""Batch queues with a geometric equilibrium, after Bor."""

from qlib.batch.network import BatchNetwork
from qlib.batch.queue import BatchQueue
from qlib.batch.tandem import BatchTandem

__all__ = ["BatchNetwork", "BatchQueue", "BatchTandem"]
