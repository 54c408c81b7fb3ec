from qlib import Deterministic, TransformDistribution
from qlib.laws.geometric import Geometric
from qlib.laws.matrix_exponential import MatrixExponential


def gamma_transform(s):
    return (2 / (2 + s)) ** 3


def waiting_transform(s):
    return 0.5 * (s + 2) / (s + 1)


LAWS = {
    "constant": lambda: Deterministic(2.5),
    "zero": lambda: Deterministic(0),
    "geometric": lambda: Geometric(0.9, 0.1),
    "cyclic phases": lambda: MatrixExponential([0.3, 0.7], [[0, 2], [1, 0]], [0.5, 0]),
    "many phases": lambda: MatrixExponential.sum_of_exponentials([3e6] * 120),
    "transform": lambda: TransformDistribution(gamma_transform),
    "transform with an atom": lambda: TransformDistribution(waiting_transform),
}

CONSTRUCTORS = [
    {"build": Deterministic, "arguments": {"value": 1.0}},
    {"build": TransformDistribution, "arguments": {"lst": gamma_transform}},
]
