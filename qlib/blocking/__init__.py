"""A slotted tandem of two queues with blocking, after Van Houdt and Alfa (2004)."""

from qlib.blocking.arrivals import DiscreteMAP
from qlib.blocking.services import DiscretePhaseType
from qlib.blocking.stability import max_arrival_rate
from qlib.blocking.tandem import BlockingTandem

__all__ = ["BlockingTandem", "DiscreteMAP", "DiscretePhaseType", "max_arrival_rate"]
