"""The objects that a release is asked to pickle, and the questions that they must still answer.

To add a release, run this file with that release's qlib on the path:

    python tests/released/stored.py tests/released/COMMIT.pickles.xz
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import qlib

SERVICE = "DiscretePhaseType.erlang(2, 5)"
LINE = f"BlockingTandem(DiscreteMAP.interrupted_bernoulli(9, 0.2), {SERVICE}, {SERVICE}, buffer=2)"
SOURCE = (
    "Automaton([((0, 0), None, 1, (1, 0)), ((1, 0), None, 1, (2, 0)), ((1, 0), 'a', 4, (0, 0))], 1)"
)
SINK = "Automaton([(0, 'a', Passive(), 1), (1, None, 6, 0)])"
FLOWS = "[[-1, 1], [2, -2]], [Stream([1, 2], 0.3)], [Stream([2, 3], 0.2)]"
KILLED = "[[0]], [Stream({})], [Stream(1)], [Stream(0.2)]"
SLOW = "[[-1e4, 1e4], [1e4, -1e4]], [Stream([0.5, 1.5])], [Stream(1)], capacity=3000"
TABLE = "stats.rv_discrete(values=([0.5, 1.25], [0.5, 0.5]))"

# Each model, and what is asked of it. An answer that is a law is pickled too.
MODELS = {
    "MM1(1, 2)": [
        "queue_length()",
        "response_time()",
        "response_time('ps')",
        "response_time(service=0.7)",
        "response_time('ps', 3.0)",
    ],
    "BatchQueue([2, 1], [5, 4])": ["sojourn_time()", "queue_length()", "completion_probability()"],
    "BatchNetwork([[1], [0]], [[2], [1, 3]], {(0, 1, 1, 2): 1.0})": ["queue_length(1)"],
    "BatchTandem(([2], [3, 1]), ([2, 10], [8, 1]))": ["sojourn_time()", "joint_lst(1, 2)"],
    SOURCE: ["probability((3, 0))", "reversed_rate('a', (2, 0))"],
    f"Cooperation({SOURCE}, {SINK}).perturbed()": ["probability((1, 0), 1)", "rates['a']"],
    "ErlangTandem(1, 6, 8)": ["sojourn_time()", "probability(1, 1, 2)"],
    "ErlangFeedback(6, 8, 2, 0.8)": ["sojourn_time()"],
    "OpenNetwork([1, 0], [2, 3], [[0, 1], [0, 0]])": ["path_time([0, 1])"],
    "ClosedNetwork([2, 3], [[0, 1], [1, 0]], 5)": ["path_time([0, 1])"],
    "DiscreteMAP.bernoulli(0.25)": ["rate"],
    SERVICE: ["pmf(4)", "mean()"],
    LINE: [
        "response_time()",
        "first_response_time()",
        "blocking_time()",
        "queue_length(0)",
        "queue_length(1)",
        "queue_length_pmf(2, 1)",
        "blocking_probability",
    ],
    f"ModulatedQueue({FLOWS}, capacity=6)": [
        "queue_length()",
        "sojourn_time()",
        "loss_probability",
    ],
    f"ModulatedQueue({KILLED.format(0.7)})": ["queue_length()", "sojourn_time()"],
    f"ModulatedQueue({KILLED.format(0.9)}, capacity=60)": ["sojourn_time()"],
    f"ModulatedQueue({KILLED.format(3)}, capacity=200)": ["sojourn_time()"],
    f"ModulatedQueue({SLOW})": ["sojourn_time()"],
    f"BalanceEquations({FLOWS})": ["recurrence()[1][0, 0]"],
    "GatedMGInfinity(2, stats.expon())": ["stage_length()", "stage_size()"],
    "GatedMGInfinity(2, stats.foldnorm(1))": ["stage_length()"],
    "GatedMGInfinity(0.5, stats.geom(0.5))": ["stage_length()"],
    "GatedGIMInfinity(stats.expon(), 1)": ["stage_size()"],
    "GatedGIMInfinity(stats.expon(scale=0.01), 1)": ["stage_size()"],
    "DMInfinity(1, 0.3)": ["queue_length()", "departures()"],
    "DeterministicForkJoin(1, [1.5, 2])": ["response_time()", "pmf([0, 1])"],
    "OrderedForkJoin(0.5, [stats.expon(scale=0.4), Deterministic(0.7)])": [
        "response_time()",
        "workload(1)",
        "workload_lst([0.7, 0.4])",
    ],
    "OrderedForkJoin(0.5, [stats.halfnorm()])": ["response_time()", "workload(0)"],
    f"OrderedForkJoin(0.5, [{TABLE}])": ["response_time()"],
    "OrderedForkJoin.from_transform(0.5, shared_size, [0.3, 0.7])": [
        "response_time()",
        "workload(1)",
    ],
    "TransformDistribution(gamma_transform)": ["sf(2)", "pdf(0)", "mean()"],
    "Deterministic(2)": ["mean()"],
    "batch_means([1, 3, 5, 7], 2)": ["error"],
    "MM1(1, 2).simulate(5, seed=1)": ["response_time"],
}


def gamma_transform(s):
    return (2 / (2 + s)) ** 3


def shared_size(u):
    return 1 / (1 + u @ np.array([0.3, 0.7]))


def figures(answer, level=0.9):
    """Reduce an answer to numbers."""
    if not hasattr(answer, "ppf"):
        return np.ravel(answer).tolist()
    x = answer.ppf(level) * 1.01
    density = answer.pmf(np.floor(x)) if hasattr(answer, "pmf") else answer.pdf(x)
    values = answer.mean(), x, answer.sf(x), answer.cdf(x), density, answer.lst(1 / answer.mean())
    return [float(value) for value in values]


def ask(model, question):
    return eval(f"model.{question}", {"model": model})


def write(path):
    """Pickle everything twice: new, and once its caches have filled."""
    names = {name: getattr(qlib, name) for name in qlib.__all__}
    names |= {"stats": stats, "gamma_transform": gamma_transform, "shared_size": shared_size}
    records = {}
    for recipe, questions in MODELS.items():
        model = eval(recipe, names)
        record = records[recipe] = {"models": [pickle.dumps(model)], "laws": {}, "answers": {}}
        for question in questions:
            answer = ask(model, question)
            new = pickle.dumps(answer)
            figures(answer, 0.6)
            if hasattr(answer, "ppf"):
                record["laws"][question] = [new, pickle.dumps(answer)]
            record["answers"][question] = figures(answer)
        record["models"].append(pickle.dumps(model))
    path.write_bytes(lzma.compress(pickle.dumps(records)))


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[2]))
    from tests.released import stored  # so that its functions are pickled under their own names

    stored.write(Path(sys.argv[1]))
