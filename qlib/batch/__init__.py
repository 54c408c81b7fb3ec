"""Batch queues with a geometric equilibrium, after Bor, and the M/M/1 queue that they extend."""

from qlib.batch.mm1 import MM1
from qlib.batch.network import BatchNetwork
from qlib.batch.queue import BatchQueue
from qlib.batch.tandem import BatchTandem

__all__ = ["MM1", "BatchNetwork", "BatchQueue", "BatchTandem"]
