"""The equilibrium and the reversed rates of one automaton whose rates are all known."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from qlib.errors import ModelError, UnstableError, warn_accuracy
from qlib.numerics.chains import qbd
from qlib.numerics.chains.markov import closed_classes, log_stationary
from qlib.productform.arcs import Arc, State
from qlib.productform.levels import RELIABLE, Levels
from qlib.validation import Floats

_DOWN, _LOCAL = 0, 1
_FULL_LOAD = 1 - 1e-12  # closer than this, rounding cannot tell a load from 1
_RELIEVED_LOAD = 1 - 1e-6


class Equilibrium:
    """The solution of an automaton with no passive arcs.

    `states` are the listed ones, in order. If there are repeating `phases`, the last states are
    their first level. Weights are kept as logarithms, because a reversed rate is a ratio of
    probabilities and matters even where they underflow.

    An overloaded automaton is given just enough extra service to be stable. Its reversed rates
    are then those of a saturated queue, which lets the rate iteration pass through an overload
    on its way to a stable solution. `checked` refuses such an equilibrium.
    """

    def __init__(
        self, arcs: Sequence[Arc], states: Sequence[State], phases: Sequence[State], name: str
    ) -> None:
        self.states, self.phases, self.name, self.load = states, phases, name, 0.0
        self._index = {state: i for i, state in enumerate(states)}
        self._phase_index = {phase: i for i, phase in enumerate(phases)}
        self._first = len(states) - len(phases)
        self._arcs: dict[str | None, list[Any]] = defaultdict(list)
        for arc in arcs:
            self._arcs[arc.action].append(arc)
        sources, targets, rates = self._listed_arcs(arcs)
        matrix = np.zeros((len(states), len(states)))
        np.add.at(matrix, (sources, targets), rates)
        if phases:
            down, local, up = self._blocks(arcs)
            down = down + self._relief(up, local, down) * np.eye(len(phases))
            passage = qbd.first_passage(up, local, down)
            matrix[self._first :, self._first :] += up @ passage
        self._logs = self._log_weights(matrix)
        if phases:
            self._levels = Levels(
                self._logs[self._first :], qbd.level_ratio(up, local, down, passage)
            )
        self._inflows: dict[str, Floats] = {}
        self._profiles: dict[str, tuple[Floats, Floats]] = {}

    @property
    def overloaded(self) -> bool:
        """Whether the automaton has no equilibrium without the extra service."""
        return self.load >= _FULL_LOAD

    def checked(self) -> Self:
        """Raise if the automaton is overloaded, and warn if it nearly is."""
        if self.overloaded:
            raise UnstableError(f"the load of {self.name} must be below 1; got {self.load:.6g}")
        if self.phases and (gap := self._levels.gap()) < 1e-7:
            warn_accuracy(
                f"{self.name} is so near instability that its probabilities may have a relative "
                f"error of {1e-15 / max(gap, 1e-15):.0e}"
            )
        return self

    def probability(self, state: State) -> float:
        """Return the probability of a state."""
        if state in self._index:
            return math.exp(self._logs[self._index[state]] - self._log_total)
        weights, log_scale = self._levels.at(self._height(state))
        weight = weights[self._phase_index[state[1]]]
        value = float(weight * math.exp(log_scale - self._log_total))
        if value:
            self._warn_if_rare(weight, state)
        return value

    def flow(self, action: str) -> float:
        """Return the rate at which an action occurs, which is the mean of its reversed rate."""
        rates = np.zeros(len(self.states))
        for arc in self._arcs[action]:
            rates[self._index[arc.source]] += arc.rate
        above = self._levels.log_total(rates[self._first :]) if self.phases else -math.inf
        listed = np.exp(self._logs[: self._first] - self._log_total) @ rates[: self._first]
        return float(listed + math.exp(above - self._log_total))

    def reversed_rate(self, action: str, state: State) -> float:
        """Return r(action, state), or 0 for a state that has no probability."""
        if state in self._index:
            return float(np.nan_to_num(self._profile(action)[0][self._index[state]]))
        below, phase = self._levels.at(self._height(state) - 1)[0], self._phase_index[state[1]]
        weights = below @ self._levels.ratio
        if not weights[phase]:
            return 0.0
        self._warn_if_rare(weights[phase] / weights.max(), state)
        return float(below @ self._inflow(action)[:, phase] / weights[phase])

    def reversed_rates(self, action: str) -> Floats:
        """Return r(action, s) for enough states s to show every value that it takes.

        `surveyed` names the states. One with no probability gets nan.
        """
        listed, above = self._profile(action)
        return np.concatenate([listed, above.ravel()])

    def surveyed(self, position: int) -> State:
        """Return the state at a position of `reversed_rates`."""
        if position < len(self.states):
            return self.states[position]
        row, phase = divmod(position - len(self.states), len(self.phases))
        return self.states[-1][0] + 1 + self._levels.survey[0][row], self.phases[phase]

    @cached_property
    def occupied(self) -> NDArray[np.bool_]:
        """Say which of the surveyed states have positive probability."""
        listed = np.isfinite(self._logs)
        if not self.phases:
            return listed
        return np.append(listed, self._levels.survey[1] @ self._levels.ratio > 0)

    @cached_property
    def _log_total(self) -> float:
        above = [self._levels.log_total(np.ones(len(self.phases)))] if self.phases else []
        return float(logsumexp([*self._logs[: self._first], *above]))

    def _height(self, state: State) -> int:
        return int(state[0] - self.states[-1][0])

    def _listed_arcs(self, arcs: Sequence[Any]) -> tuple[NDArray[Any], NDArray[Any], Floats]:
        kept = [arc for arc in arcs if arc.target in self._index and arc.rate]
        return (
            np.array([self._index[arc.source] for arc in kept], dtype=int),
            np.array([self._index[arc.target] for arc in kept], dtype=int),
            np.array([arc.rate for arc in kept], dtype=float),
        )

    def _blocks(self, arcs: Sequence[Any]) -> Floats:
        """Return the repeating rates: down a level, within it, and up."""
        blocks = np.zeros((3, len(self.phases), len(self.phases)))
        for (level, phase), _, rate, (new_level, new_phase) in arcs:
            if level == self.states[-1][0]:
                step = _LOCAL + new_level - level
                blocks[step, self._phase_index[phase], self._phase_index[new_phase]] += rate
        return blocks

    def _relief(self, up: Floats, local: Floats, down: Floats) -> float:
        """Set the load, and return the extra rate downward that an overload needs."""
        rises, falls = qbd.drifts(up, local, down).T
        if not (rises + falls).all():
            raise ModelError(
                f"the transitions of {self.name} must let every repeating phase lead to a lower "
                "level; from some phase the level never changes"
            )
        with np.errstate(divide="ignore", over="ignore"):
            self.load = float((rises / falls).max())
        return float((rises / _RELIEVED_LOAD - falls).max()) if self.overloaded else 0.0

    def _log_weights(self, matrix: Floats) -> Floats:
        try:
            return log_stationary(matrix)
        except ModelError:
            one, other = (self.states[members[0]] for members in closed_classes(matrix)[:2])
            raise ModelError(
                f"the transitions of {self.name} must give it one equilibrium, but neither of the "
                f"states {one} and {other} leads to the other"
            ) from None

    def _inflow(self, action: str) -> Floats:
        """Return the matrix that takes a level's weights to the action's flow into the next."""
        if action not in self._inflows:
            (down, local, up), ratio = self._blocks(self._arcs[action]), self._levels.ratio
            self._inflows[action] = up + ratio @ (local + ratio @ down)
        return self._inflows[action]

    def _profile(self, action: str) -> tuple[Floats, Floats]:
        """Return an action's reversed rates in the listed states, and in the surveyed levels."""
        if action in self._profiles:
            return self._profiles[action]
        sources, targets, rates = self._listed_arcs(self._arcs[action])
        listed, above = np.where(np.isfinite(self._logs), 0.0, np.nan), np.empty(0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            np.add.at(listed, targets, rates * np.exp(self._logs[sources] - self._logs[targets]))
            if self.phases:
                below, ratio = self._levels.survey[1], self._levels.ratio
                falling = below[0] @ ratio @ self._blocks(self._arcs[action])[_DOWN]
                listed[self._first :] += falling / below[0]
                weights = below @ ratio
                trusted = weights > RELIABLE * weights.max(axis=1, keepdims=True)
                above = np.where(trusted, below @ self._inflow(action) / weights, np.nan)
        self._profiles[action] = listed, above
        return listed, above

    def _warn_if_rare(self, share: float, state: State) -> None:
        if 0 < share <= RELIABLE:
            warn_accuracy(f"the state {state} is too rare within its level to be accurate")
