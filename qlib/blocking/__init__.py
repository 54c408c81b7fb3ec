"""A slotted tandem of two queues with blocking, after Van Houdt and Alfa (2004)."""

from qlib.blocking.stability import max_arrival_rate
from qlib.blocking.tandem import BlockingTandem

__all__ = ["BlockingTandem", "max_arrival_rate"]
