"""Sojourn times by brute force: follow a tagged task forwards through a truncated chain.

Nothing here assumes a product form or reverses time, so it checks the results that do. A state
is a tuple that begins with the queue lengths, and every node serves in order of arrival.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.numerics.chains.markov import explore, stationary
from qlib.validation import Floats

State = tuple[int, ...]


class Move(NamedTuple):
    """A transition to `state`, in which a task may leave the node `source` and join `target`.

    A task from outside has the source None, or a string that says what kind it is.
    """

    rate: float
    state: State
    source: int | str | None = None
    target: int | None = None


Rules = Callable[[State], Iterable[Move]]


def network_rules(
    service_rates: Sequence[float], routing: ArrayLike, arrival_rates: Sequence[float] = ()
) -> Rules:
    """Return the moves of a network of exponential servers."""
    rows = np.asarray(routing, dtype=float).tolist()

    def shifted(state: State, source: int | None, target: int | None) -> State:
        return tuple(n - (i == source) + (i == target) for i, n in enumerate(state))

    def moves(state: State) -> Iterator[Move]:
        for node, rate in enumerate(arrival_rates):
            yield Move(rate, shifted(state, None, node), None, node)
        for node, (rate, row) in enumerate(zip(service_rates, rows, strict=True)):
            leaving = 1 - sum(row) if len(arrival_rates) else 0
            for target, share in [*enumerate(row), (None, leaving)]:
                if state[node] and share > 1e-14:
                    yield Move(rate * share, shifted(state, node, target), node, target)

    return moves


def erlang_rules(
    arrival_rate: float,
    phase_rate: float,
    second_rate: float,
    phases: int = 2,
    *,
    special_rates: Sequence[float] = (),
    loop_rate: float = 0.0,
    external_rate: float = 0.0,
    exit_probability: float = 1.0,
) -> Rules:
    """Return the moves of an Erlang tandem, plain by default, on states (n, m, phase)."""

    def moves(state: State) -> Iterator[Move]:
        n, m, phase = state
        yield Move(arrival_rate, (n + 1, m, phase), None, 0)
        yield Move(external_rate + (loop_rate if phase else 0), (n, m + 1, phase), None, 1)
        if not n:
            for skipped, rate in enumerate(special_rates, start=1):
                yield Move(rate, (1, m, skipped), "special", 0)
        elif phase < phases - 1:
            yield Move(phase_rate, (n, m, phase + 1))
        else:
            yield Move(phase_rate, (n - 1, m + 1, 0), 0, 1)
        if m:
            yield Move(second_rate * exit_probability, (n, m - 1, phase), 1, None)
            yield Move(second_rate * (1 - exit_probability), (n + 1, m - 1, phase), 1, 0)

    return moves


class TruncatedChain:
    """The chain of `rules` from the state `start`, with at most `limit` tasks at its `nodes`.

    `probabilities` maps each state to its stationary probability.
    """

    def __init__(self, rules: Rules, start: State, nodes: int, limit: int) -> None:
        @cache
        def moves(state: State) -> list[Move]:
            return [move for move in rules(state) if move.rate and sum(move.state[:nodes]) <= limit]

        self.moves = moves
        states, rates = explore([start], lambda x: [(m.state, m.rate) for m in moves(x)])
        self.probabilities = dict(zip(states, stationary(rates).tolist(), strict=True))

    def flows(self) -> Iterator[tuple[Move, float]]:
        """Yield every move, with the number of times that it happens in unit time."""
        for state, probability in self.probabilities.items():
            for move in self.moves(state):
                yield move, probability * move.rate


class TaggedTask:
    """A random one of the tasks that take `path`.

    Tasks whose source is `ignore` are left out. So are those that leave behind, at the end of
    the path, a state that `given` rejects.
    """

    def __init__(
        self,
        chain: TruncatedChain,
        path: Sequence[int],
        ignore: str = "",
        given: Callable[[State], bool] = lambda state: True,
    ) -> None:
        def moves(tagged: Any) -> Iterator[tuple[Any, float]]:
            if tagged in ("done", "astray"):
                return
            state, step, ahead = tagged
            for rate, after, source, target in chain.moves(state):
                if source != path[step]:
                    yield (after, step, ahead), rate
                elif ahead:
                    yield (after, step, ahead - 1), rate
                elif step == len(path) - 1:
                    yield "done" if given(after) else "astray", rate
                elif target == path[step + 1]:
                    yield (after, step + 1, after[path[step + 1]] - 1), rate
                else:
                    yield "astray", rate

        entries: dict[Any, float] = {}
        for move, flow in chain.flows():
            if move.target == path[0] and move.source != ignore:
                entry = move.state, 0, move.state[path[0]] - 1
                entries[entry] = entries.get(entry, 0) + flow
        states, rates = explore(["done", "astray", *entries], moves)
        self._rates, (self._done, astray) = rates[2:, 2:], rates[2:, :2].toarray().T
        self._exits = self._done + astray
        self._steps = np.array([step for _, step, _ in states[2:]])
        self._chain = AbsorbingChain(self._rates, self._exits)
        self._success = self._chain.solve(self._done)
        start = np.array([entries.get(state, 0) for state in states[2:]])
        self._start = start / (start @ self._success)

    def joint_lst(self, s: ArrayLike) -> float:
        """Return the joint transform of the sojourn times, at one real argument for each step."""
        discounted = AbsorbingChain(self._rates, self._exits + np.asarray(s)[self._steps])
        return float(self._start @ discounted.solve(self._done))

    def joint_pdf(self, times: Sequence[float]) -> float:
        """Return the joint density of the sojourn times, at one time for each step."""
        generator = self._rates - sparse.diags_array(self._rates.sum(axis=1) + self._exits)
        entering = self._start
        for step, time in enumerate(times):
            inside, present = self._steps == step, np.zeros(len(entering))
            present[inside] = expm_multiply(time * generator[inside][:, inside].T, entering[inside])
            entering = present @ self._rates
        return float(present @ self._done)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the means of the sojourn times, and their covariance matrix."""
        during = self._steps == np.arange(self._steps.max() + 1)[:, None]
        spent = during * self._chain.solve(self._start, left=True)
        remaining = np.array([self._chain.solve(step * self._success) for step in during])
        means, products = spent @ self._success, spent @ remaining.T
        return means, products + products.T - np.outer(means, means)

    def response_time(self) -> MatrixExponential:
        """Return the law of the time along the whole path."""
        return MatrixExponential.from_weights(self._start, self._rates, self._done, self._success)
