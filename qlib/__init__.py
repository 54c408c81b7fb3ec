"""Response times in queues: the solvers behind the book."""

from qlib.batch import *  # noqa: F403
from qlib.blocking import *  # noqa: F403
from qlib.errors import AccuracyWarning, ModelError, UnstableError  # noqa: F401
from qlib.forkjoin import *  # noqa: F403
from qlib.gated import *  # noqa: F403
from qlib.laws.deterministic import Deterministic  # noqa: F401
from qlib.laws.transform import TransformDistribution  # noqa: F401
from qlib.modulated import *  # noqa: F403
from qlib.numerics.laplace import invert_laplace  # noqa: F401
from qlib.productform import *  # noqa: F403
from qlib.simulation import batch_means  # noqa: F401
