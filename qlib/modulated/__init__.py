"""Markov-modulated queues with geometric batches, after Thornley, Zatschler and Harrison."""

from qlib.modulated.published.balance import BalanceEquations
from qlib.modulated.queue import ModulatedQueue
from qlib.modulated.stream import Stream

__all__ = ["BalanceEquations", "ModulatedQueue", "Stream"]
