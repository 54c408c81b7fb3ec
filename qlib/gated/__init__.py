"""Infinite-server queues behind a gate, from chapters 1 and 3 of Pinotsi's thesis."""

from qlib.gated.d_m_infinity import DMInfinity
from qlib.gated.gi_m_infinity import GatedGIMInfinity
from qlib.gated.m_g_infinity import GatedMGInfinity

__all__ = ["DMInfinity", "GatedGIMInfinity", "GatedMGInfinity"]
