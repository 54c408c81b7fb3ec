"""Response times in queues: the solvers behind the book. Each name is loaded on first use."""

from typing import TYPE_CHECKING

from qlib import moved as moved
from qlib.lazy import offer

if TYPE_CHECKING:
    from qlib.batch import (
        BatchNetwork as BatchNetwork,
        BatchQueue as BatchQueue,
        BatchTandem as BatchTandem,
    )
    from qlib.blocking import BlockingTandem as BlockingTandem, max_arrival_rate as max_arrival_rate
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
    from qlib.errors import (
        AccuracyWarning as AccuracyWarning,
        ModelError as ModelError,
        UnstableError as UnstableError,
    )
    from qlib.forkjoin import (
        DeterministicForkJoin as DeterministicForkJoin,
        OrderedForkJoin as OrderedForkJoin,
    )
    from qlib.gated import (
        DMInfinity as DMInfinity,
        GatedGIMInfinity as GatedGIMInfinity,
        GatedMGInfinity as GatedMGInfinity,
    )
    from qlib.laws.deterministic import Deterministic as Deterministic
    from qlib.laws.transform import TransformDistribution as TransformDistribution
    from qlib.modulated import (
        BalanceEquations as BalanceEquations,
        ModulatedQueue as ModulatedQueue,
        Stream as Stream,
    )
    from qlib.numerics.inversion.laplace import invert_laplace as invert_laplace
    from qlib.productform import (
        Automaton as Automaton,
        ClosedNetwork as ClosedNetwork,
        Cooperation as Cooperation,
        ErlangFeedback as ErlangFeedback,
        ErlangTandem as ErlangTandem,
        OpenNetwork as OpenNetwork,
        Passive as Passive,
    )
    from qlib.simulation import batch_means as batch_means
else:
    __all__, __getattr__, __dir__ = offer(
        __name__,
        {
            "batch": "BatchNetwork BatchQueue BatchTandem",
            "blocking": "BlockingTandem max_arrival_rate",
            "classic.arrivals": "DiscreteMAP MAP",
            "classic.gim1": "GIM1",
            "classic.mapph1": "MAPPH1",
            "classic.mg1": "MG1",
            "classic.mm1": "MM1",
            "classic.mmc": "MMC",
            "classic.phase_type": "DiscretePhaseType PhaseType",
            "errors": "AccuracyWarning ModelError UnstableError",
            "forkjoin": "DeterministicForkJoin OrderedForkJoin",
            "gated": "DMInfinity GatedGIMInfinity GatedMGInfinity",
            "laws.deterministic": "Deterministic",
            "laws.transform": "TransformDistribution",
            "modulated": "BalanceEquations ModulatedQueue Stream",
            "numerics.inversion.laplace": "invert_laplace",
            "productform": "Automaton ClosedNetwork Cooperation ErlangFeedback ErlangTandem "
            "OpenNetwork Passive",
            "simulation": "batch_means",
        },
    )
