"""The raw balance equations of one phase, and the elimination of their streams (Sec. 3).

The arithmetic is exact, in fractions or in rational functions, because each step asks whether a
coefficient is zero.
"""

import math
from typing import Any

from qlib.modulated.description import Flow

Weights = dict[int, Any]  # an equation, as the multiple of each raw equation that it holds


class PhaseEquations:
    """The equations of one phase. Elimination never mixes phases, and its weights never hold Q.

    Parameters
    ----------
    upward, downward : list of Flow
        The flows of this phase.
    capacity : int or None
    one
        The unit of the field that the parameters belong to.
    """

    def __init__(
        self, upward: list[Flow], downward: list[Flow], capacity: int | None, one: Any
    ) -> None:
        self.upward, self.downward, self.one = upward, downward, one
        self.top = capacity or math.inf
        # Streams with the same direction and batch parameter are eliminated as one: taken in
        # turn, each would bring the other back wherever their floors differ.
        self.passes = [
            (step, batch, count)
            for step, flows in ((-1, upward), (1, downward))
            for count, batch in enumerate(dict.fromkeys(f.batch for f in flows if f.batch), 1)
        ]
        self._known: dict[tuple[int, int], Weights] = {}

    def raw(self, level: int, source: int) -> Any:
        """Return the coefficient of the level `source` in a raw equation (Sec. 2.6), without Q."""
        if source == level:
            rates = [f.rate for f in self.upward if level < self.top]
            return -sum(rates + [f.downward_rate(level) for f in self.downward], 0 * self.one)
        flows = self.upward if source < level else self.downward
        return sum((self._jump(flow, level, source) for flow in flows), 0 * self.one)

    def _jump(self, flow: Flow, level: int, source: int) -> Any:
        """Return the rate at which one flow moves the queue from `source` to `level`."""
        extra = abs(level - source) - 1
        if source < level:
            rate, is_cut = flow.rate, level == self.top
        elif extra and level < flow.floor:
            return 0 * self.one
        else:
            rate, is_cut = flow.downward_rate(source), level <= flow.floor
        return rate * (1 if is_cut else 1 - flow.batch) * (flow.batch**extra if extra else 1)

    def weights(self, level: int, passes: int | None = None) -> Weights:
        """Return the equation of a level after the first `passes` eliminations, or after all."""
        done = len(self.passes) if passes is None else passes
        if done == 0:
            return {level: self.one}
        if (level, done) not in self._known:
            self._known[level, done] = self._eliminate(level, done - 1)
        return self._known[level, done]

    def _eliminate(self, level: int, done: int) -> Weights:
        """Apply the operator of Eq. (2), divided through by the weight of the target."""
        step, batch, count = self.passes[done]
        flows = [f for f in (self.upward if step < 0 else self.downward) if f.batch == batch]
        floor = min(f.floor for f in flows)
        test = level + step * (len(self.passes) + 2)
        if step > 0:
            test = max(test, *(f.floor + 1 for f in flows))

        def content(equation: Weights) -> Any:
            """The stream's coefficient at the test level, which may lie outside the queue."""
            terms = (w * self._jump(f, j, test) for j, w in equation.items() for f in flows)
            return sum(terms, 0 * self.one)

        target = self.weights(level, done)
        # Near the end of the queue that the stream comes from, its sum is short already.
        distance = level if step < 0 else self.top - level
        if step > 0 and distance >= count and not content(target):
            # If the stream has vanished here, the level below took this equation in a swap.
            lower = (self.weights(j, done) for j in range(level - 1, max(floor - count, -1), -1))
            target = next(filter(content, lower), target)
        if distance <= count or not content(target):
            return target
        eliminator = self.weights(level + step, done)
        if not content(eliminator):
            return eliminator
        ratio = content(target) / content(eliminator)
        scale = 1 - batch if level == self.top else self.one  # clears the ratio's denominator
        return {
            j: scale * (target.get(j, 0) - ratio * eliminator.get(j, 0))
            for j in target.keys() | eliminator.keys()
        }
