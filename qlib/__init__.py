"""Response times in queues: the solvers behind the book."""

from qlib.batch import MM1, BatchNetwork, BatchQueue, BatchTandem
from qlib.blocking import BlockingTandem, DiscreteMAP, DiscretePhaseType, max_arrival_rate
from qlib.errors import AccuracyWarning, ModelError, UnstableError
from qlib.forkjoin import DeterministicForkJoin, OrderedForkJoin
from qlib.gated import DMInfinity, GatedGIMInfinity, GatedMGInfinity
from qlib.laws.deterministic import Deterministic
from qlib.laws.transform import TransformDistribution
from qlib.modulated import BalanceEquations, ModulatedQueue, Stream
from qlib.numerics.laplace import invert_laplace
from qlib.productform import (
    Automaton,
    ClosedNetwork,
    Cooperation,
    ErlangFeedback,
    ErlangTandem,
    OpenNetwork,
    Passive,
)
from qlib.simulation import batch_means

__all__ = [
    "MM1",
    "AccuracyWarning",
    "Automaton",
    "BalanceEquations",
    "BatchNetwork",
    "BatchQueue",
    "BatchTandem",
    "BlockingTandem",
    "ClosedNetwork",
    "Cooperation",
    "DMInfinity",
    "Deterministic",
    "DeterministicForkJoin",
    "DiscreteMAP",
    "DiscretePhaseType",
    "ErlangFeedback",
    "ErlangTandem",
    "GatedGIMInfinity",
    "GatedMGInfinity",
    "ModelError",
    "ModulatedQueue",
    "OpenNetwork",
    "OrderedForkJoin",
    "Passive",
    "Stream",
    "TransformDistribution",
    "UnstableError",
    "batch_means",
    "invert_laplace",
    "max_arrival_rate",
]
