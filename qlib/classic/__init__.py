"""The textbook queues and their inputs, on which the topics build."""

from typing import TYPE_CHECKING

from qlib.lazy import offer

if TYPE_CHECKING:
    from qlib.classic.arrivals import MAP as MAP, DiscreteMAP as DiscreteMAP
    from qlib.classic.gim1 import GIM1 as GIM1
    from qlib.classic.mapph1 import MAPPH1 as MAPPH1
    from qlib.classic.mg1 import MG1 as MG1
    from qlib.classic.mm1 import MM1 as MM1
    from qlib.classic.mmc import MMC as MMC
    from qlib.classic.phase_type import (
        DiscretePhaseType as DiscretePhaseType,
        PhaseType as PhaseType,
    )
else:
    __all__, __getattr__, __dir__ = offer(
        __name__,
        {
            "arrivals": "DiscreteMAP MAP",
            "gim1": "GIM1",
            "mapph1": "MAPPH1",
            "mg1": "MG1",
            "mm1": "MM1",
            "mmc": "MMC",
            "phase_type": "DiscretePhaseType PhaseType",
        },
    )
