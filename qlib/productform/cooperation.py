"""Two automata that share actions, and the Reversed Compound Agent Theorem."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qlib import validation
from qlib.errors import ModelError, UnstableError, warn_accuracy
from qlib.frozen import Frozen
from qlib.productform.arcs import Arc, Passive, State
from qlib.productform.automaton import Automaton
from qlib.productform.equilibrium import Equilibrium
from qlib.productform.rate_equations import solve_rate_equations
from qlib.validation import Floats

_NAMES = ("component 0 (first)", "component 1 (second)")
_SAME_RATE = 1e-9
_MAX_JOINT_ARCS = 10_000_000
_FAULTS = {
    1: "the reversed rate of {action!r} changes at",
    3: "the passive action {action!r} is not enabled in",
    4: "the active action {action!r} does not enter",
}


class Violation(NamedTuple):
    """A condition of Theorem 2.3 that fails, and the smallest state in which it does."""

    condition: int
    component: int
    action: str
    state: State

    def __str__(self) -> str:
        fault = _FAULTS[self.condition].format(action=self.action)
        return (
            f"condition {self.condition}: {fault} state {self.state} of component {self.component}"
        )


class Cooperation(Frozen):
    r"""Two automata that move together on shared actions (Definition 2.2).

    An action is shared if it is active in one component and passive in the other. The joint arc
    has the active rate times the passive weight, and is blocked where no passive arc is enabled.

    Each component is solved alone, with the rate :math:`x_a` for its passive action :math:`a`.
    These rates solve :math:`x_a = \sup_s r(a, s)`, where :math:`r` is the reversed rate in the
    active component. If :math:`r(a, s)` is the same in all states, and passive actions are
    always enabled, the joint equilibrium is the product of the two (Theorem 2.3).

    Parameters
    ----------
    first, second : Automaton
        Components 0 and 1.

    Raises
    ------
    UnstableError
        If a component is overloaded by the mean rates of its partner's actions. The rates
        :math:`x_a` may be higher. If they alone have no solution with both components stable
        (the theorem's condition 2), the error comes from `perturbed`.

    Examples
    --------
    A source that is on or off feeds a server with no waiting room.

    >>> source = Automaton([(0, None, 1, 1), (1, None, 1, 0), (1, "a", 2, 1)])
    >>> server = Automaton([(0, "a", Passive(), 1), (1, None, 6, 0)])
    >>> pair = Cooperation(source, server)
    >>> for violation in pair.violations():
    ...     print(violation)
    condition 3: the passive action 'a' is not enabled in state 1 of component 1
    condition 4: the active action 'a' does not enter state 0 of component 0
    >>> pair.perturbed().added_rate("a", 0), round(pair.perturbed().probability(0, 1), 6)
    (2.0, 0.125)
    """

    _trouble: str | None = None  # why the perturbed cooperation has no equilibrium

    def __init__(self, first: Automaton, second: Automaton) -> None:
        for name, automaton in ("first", first), ("second", second):
            if not isinstance(automaton, Automaton):
                validation.refuse(name, automaton, "be an Automaton")
        for name, waiting, other in ("first", first, second), ("second", second, first):
            for action in sorted(waiting._passive - other._active):
                validation.refuse(name, action, "have only passive actions that its partner drives")
        self.first, self.second = self._components = first, second
        self._driver = dict.fromkeys(second._passive, 0) | dict.fromkeys(first._passive, 1)
        self._has_loops = False
        try:
            self._rates, self._equilibria = self._solve(_highest_reversed_rate)
            for equilibrium in self._equilibria:
                equilibrium.checked()
        except UnstableError as error:
            self._trouble = str(error)
        if self._trouble:
            # Loops add traffic, so without them the components may well keep up.
            self._rates, self._equilibria = self._solve(Equilibrium.flow)
            self._refuse_overload()
            self._trouble = self._trouble if self._violations else None

    @property
    def rates(self) -> dict[str, float]:
        """The solution of the rate equations, by action."""
        if self._trouble is None:
            return dict(sorted(self._rates.items()))
        with contextlib.suppress(UnstableError):
            rates, equilibria = self._solve(_highest_reversed_rate)
            if not any(equilibria[side].overloaded for side in self._driver.values()):
                return dict(sorted(rates.items()))
        raise self._unstable_if_perturbed()

    def violations(self) -> list[Violation]:
        """Return the conditions of Theorem 2.3 that fail, at most once for each action.

        A record has the fields `condition`, `component`, `action` and `state`, and names the
        smallest state at fault. States with no probability are passed over, and so is an action
        that never occurs.

        - Condition 1: the reversed rate differs from its first positive value.
        - Condition 3: the passive action is not enabled.
        - Condition 4: the reversed rate is zero.
        """
        return [] if self._has_loops else list(self._violations)

    def probability(self, state0: State, state1: State) -> float:
        """Return the product-form probability of a joint state, or raise if there is none."""
        states = self._read_states(state0, state1)
        if violations := self.violations():
            remedy = "cannot arrange without an overload" if self._trouble else "would arrange"
            raise ModelError(
                f"first and second must meet the conditions for a product form, which "
                f"perturbed() {remedy}; {'; '.join(map(str, violations))}"
            )
        if not self._is_connected:
            raise ModelError(
                "first and second must form one joint chain, but its states fall into separate "
                "classes, as in a closed network; the equilibrium depends on where it starts"
            )
        first, second = self._equilibria
        return first.probability(states[0]) * second.probability(states[1])

    def perturbed(self) -> Self:
        """Return the cooperation with the smallest self-loops that give a product form.

        Each state of an active side gains a loop that raises its reversed rate to the action's
        rate. Each state that blocked an action gains a passive loop, and loses it instead.
        Loops change neither component's equilibrium, and so leave `rates` as they are. They may
        vary with the level, so they appear in `added_rate` and `arcs`, not in `first` or `second`.
        """
        if self._trouble:
            raise self._unstable_if_perturbed()
        looped = copy.copy(self)
        vars(looped).pop("_is_connected", None)
        vars(looped)["_has_loops"] = True
        return looped

    def added_rate(self, action: str, state: State) -> float:
        """Return the rate of the loop that `perturbed` added to a state of the active side."""
        action = validation.choice("action", action, sorted(self._driver))
        side, rate = self._driver[action], self._rates[action]
        state = self._components[side]._read_state("state", state)
        if not self._has_loops:
            return 0.0
        shortfall = rate - self._equilibria[side].reversed_rate(action, state)
        return shortfall if shortfall > 1e-13 * rate else 0.0

    def arcs(self, state0: State, state1: State) -> list[Arc]:
        """Return the joint transitions out of a state, as (source, action, rate, target)."""
        source = self._read_states(state0, state1)
        own = [self._own_arcs(side, source[side]) for side in (0, 1)]
        joint = []
        for side in 0, 1:
            for _, action, rate, target in own[side]:
                if isinstance(rate, Passive):
                    continue
                answers = [(1.0, source[1 - side])]
                if action in self._driver:
                    answers = [
                        (a.rate.weight, a.target) for a in own[1 - side] if a.action == action
                    ]
                for weight, other in answers:
                    pair = (other, target) if side else (target, other)
                    joint.append(Arc(source, action, rate * weight, pair))
        return [arc for arc in joint if arc.rate]

    def draw(
        self, ax: Any = None, *, levels: int = 2, names: Mapping[float, str] | None = None
    ) -> Any:
        """Draw the joint transition diagram. The arguments are those of `Automaton.draw`."""
        from qlib.presentation.automata import draw_cooperation  # matplotlib is optional

        return draw_cooperation(self, ax, levels, names)

    def summary(self) -> dict[str, object]:
        """Return the rates, and whether the conditions hold."""
        rates: dict[str, object] = {"if perturbed": "unstable"}
        if not self._trouble:
            rates = {f"rate of {action}": x for action, x in self.rates.items()}
        failed = ", ".join(sorted({str(violation.condition) for violation in self.violations()}))
        return rates | {"conditions that fail": failed or "none"}

    def __repr__(self) -> str:
        return super().__repr__() + (".perturbed()" if self._has_loops else "")

    def _read_states(self, state0: State, state1: State) -> tuple[State, State]:
        return self.first._read_state("state0", state0), self.second._read_state("state1", state1)

    def _unstable_if_perturbed(self) -> UnstableError:
        return UnstableError(
            f"the loops that give a product form add too much traffic: with them, {self._trouble}"
        )

    def _refuse_overload(self) -> None:
        """Raise for an overloaded component, unless its partner may hold back the work."""
        blocked = {found.action for found in self._violations if found.condition == 3}
        for automaton, equilibrium in zip(self._components, self._equilibria, strict=True):
            arcs = [arc for arc in automaton.transitions if arc.action in blocked]
            if equilibrium.overloaded and all(arc.target[0] < arc.source[0] for arc in arcs):
                equilibrium.checked()

    def _solve(
        self, rate_of: Callable[[Equilibrium, str], float]
    ) -> tuple[dict[str, float], list[Equilibrium]]:
        # One side's passive rates determine the other's, so only the fewer are unknowns.
        lead = int(len(self.second._passive) < len(self.first._passive))
        unknown = sorted(self._components[lead]._passive)

        def sweep(guess: Floats) -> tuple[dict[str, float], list[Equilibrium]]:
            rates, solved = dict(zip(unknown, guess.tolist(), strict=True)), {}
            for side in lead, 1 - lead:
                solved[side] = self._components[side]._solve(rates, _NAMES[side])
                for action in self._components[1 - side]._passive:
                    rates[action] = rate_of(solved[side], action)
            return rates, [solved[0], solved[1]]

        def update(guess: Floats) -> Floats:
            rates = sweep(guess)[0]
            return np.array([rates[action] for action in unknown])

        solution = np.empty(0)
        if unknown:
            arcs = self.first.transitions + self.second.transitions
            given = [arc.rate for arc in arcs if isinstance(arc.rate, float) and arc.rate] or [1.0]
            solution = solve_rate_equations(update, unknown, min(given), max(given))
        return sweep(solution)

    @cached_property
    def _violations(self) -> list[Violation]:
        found = []
        for action, side in self._driver.items():
            if not self._rates[action]:
                continue
            rates = self._equilibria[side].reversed_rates(action)
            usual = rates[rates > 0][0]
            differs = (rates > 0) & (abs(rates - usual) > _SAME_RATE * usual)
            for condition, faults in (1, differs), (4, rates == 0):
                if faults.any():
                    state = self._equilibria[side].surveyed(int(faults.argmax()))
                    found.append(Violation(condition, side, action, state))
            for state in self._occupied(1 - side):
                if all(arc.action != action for arc in self._components[1 - side].arcs(state)):
                    found.append(Violation(3, 1 - side, action, state))
                    break
        return sorted(found)

    def _occupied(self, side: int) -> Iterator[State]:
        """Yield the states that have probability, high enough to meet every phase often."""
        equilibrium = self._equilibria[side]
        phases = len(equilibrium.phases)
        enough = len(equilibrium.states) + (6 + min(phases, 30)) * phases
        return map(equilibrium.surveyed, np.flatnonzero(equilibrium.occupied[:enough]).tolist())

    def _own_arcs(self, side: int, state: State) -> list[Any]:
        """Return one component's arcs out of a state, with any loops that were added."""
        arcs = self._components[side].arcs(state)
        for action, driver in sorted(self._driver.items()) if self._has_loops else ():
            if driver == side:
                arcs.append(Arc(state, action, self.added_rate(action, state), state))
            elif all(arc.action != action for arc in arcs):
                arcs.append(Arc(state, action, Passive(), state))
        return arcs

    @cached_property
    def _is_connected(self) -> bool:
        """Say whether the product form is the only equilibrium of the joint chain.

        Under a product form every state recurs, so the direction of the arcs does not matter.
        """
        sides = []
        for side in 0, 1:
            low, graphs = self._shared_moves(side)
            if len(low) == 1 or not graphs:
                return True
            sides.append((low, graphs))
        (low0, graphs0), (low1, graphs1) = sides
        sizes = [graphs0[action].nnz * graphs1[action].nnz for action in self._driver]
        if sum(sizes) > _MAX_JOINT_ARCS:
            warn_accuracy("the joint chain is too large to check that it has one equilibrium")
            return True
        joint = sum(sparse.kron(graphs0[action], graphs1[action]) for action in self._driver)
        labels = connected_components(joint, directed=False)[1]
        return len(set(labels[np.kron(low0, low1)])) == 1

    def _shared_moves(self, side: int) -> tuple[Any, dict[str, Any]]:
        """Merge the states that a component can link alone; return each shared action's graph.

        The mask marks the merged states that are far below the cut through the levels.
        """
        index = {state: i for i, state in enumerate(self._occupied(side))}
        links: dict[str | None, list[tuple[int, int]]] = {a: [] for a in [None, *self._driver]}
        for state, source in index.items():
            for _, action, rate, target in self._own_arcs(side, state):
                if target in index and getattr(rate, "weight", rate):
                    links[action if action in self._driver else None].append(
                        (source, index[target])
                    )

        def graph(action: str | None, merged: Any) -> Any:
            ends = merged[np.array(links[action], dtype=int).reshape(-1, 2).T]
            return sparse.csr_array((np.ones(ends.shape[1]), ends), shape=(merged.max() + 1,) * 2)

        count, merged = connected_components(graph(None, np.arange(len(index))), directed=False)
        listed = [i for state, i in index.items() if state in self._components[side]._listed]
        low = np.isin(np.arange(count), merged[listed])
        return low, {action: graph(action, merged) for action in self._driver}


def _highest_reversed_rate(equilibrium: Equilibrium, action: str) -> float:
    return float(np.nanmax(equilibrium.reversed_rates(action)))
