"""Markov automata: Markov chains whose transitions carry labels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import Frozen
from qlib.productform.arcs import Arc, Passive, State, read_arcs, read_state
from qlib.productform.equilibrium import Equilibrium

MAX_STATES = 3000
MAX_PHASES = 200
MAX_ACTIONS = 100
MAX_LEVEL = 2**53


class Automaton(Frozen):
    r"""A Markov chain with labelled transitions (Definition 2.1), finite or repeating by level.

    Parameters
    ----------
    transitions : list of (source, action, rate, target)
        A state is an integer or a tuple. An action is a string, or None for no label. A rate is
        a number, which makes the arc *active*, or `Passive`. Self-loops and parallel arcs are
        allowed.
    repeat_from : int, optional
        If given, states are (level, phase), arcs change the level by at most one, and every arc
        that starts at this level recurs at all higher ones.

    Notes
    -----
    The limits are 200,000 transitions, 100 actions, 3000 states up to the level `repeat_from`,
    and 200 repeating phases. Probabilities come from elimination and logarithmic reduction
    without subtraction, and have a relative error near :math:`10^{-15}/(1 - \rho)` at load
    :math:`\rho`.

    Examples
    --------
    An M/M/1 queue with labelled departures. Reversed, they occur at the arrival rate.

    >>> queue = Automaton(
    ...     [((0, 0), None, 1, (1, 0)), ((1, 0), None, 1, (2, 0)), ((1, 0), "a", 4, (0, 0))],
    ...     repeat_from=1,
    ... )
    >>> round(queue.probability((1, 0)), 6), round(queue.reversed_rate("a", (7, 0)), 6)
    (0.1875, 1.0)
    """

    def __init__(
        self, transitions: Sequence[Sequence[Any]], repeat_from: int | None = None
    ) -> None:
        if repeat_from is not None:
            repeat_from = validation.integer("repeat_from", repeat_from, maximum=MAX_STATES)
        self.transitions = arcs = read_arcs(transitions, repeat_from)
        self.repeat_from = repeat_from
        states = {state for arc in arcs for state in (arc.source, arc.target)}
        phases = set()
        if repeat_from is not None:
            phases = {arc.target[1] for arc in arcs if arc.source[0] == repeat_from}
            if not phases:
                validation.refuse("repeat_from", repeat_from, "be a level at which some arc starts")
            phases |= {phase for level, phase in states if level == repeat_from}
            states = {state for state in states if state[0] < repeat_from}
            states |= {(repeat_from, phase) for phase in phases}
        labelled = [arc for arc in arcs if arc.action is not None]
        self._passive = {str(arc.action) for arc in labelled if isinstance(arc.rate, Passive)}
        self._active = {str(arc.action) for arc in labelled} - self._passive
        for things, count, limit in [
            ("states", len(states), MAX_STATES),
            ("repeating phases", len(phases), MAX_PHASES),
            ("actions", len(self._active | self._passive), MAX_ACTIONS),
        ]:
            if count > limit:
                validation.refuse("transitions", count, f"have at most {limit} {things}")
        try:
            self._states, self._phases = tuple(sorted(states)), tuple(sorted(phases))
        except TypeError:
            validation.refuse("transitions", states, "have states of one kind, which can be sorted")

    def states(self, levels: int = 3) -> list[State]:
        """Return the states in order: all of a finite automaton, or those up to level `levels`."""
        levels = validation.integer("levels", levels, maximum=10 * MAX_STATES)
        if self.repeat_from is None:
            return list(self._states)
        above = range(self.repeat_from + 1, levels + 1)
        listed = [state for state in self._states if state[0] <= levels]
        return listed + [(level, phase) for level in above for phase in self._phases]

    def arcs(self, state: State) -> list[Arc]:
        """Return the transitions out of a state, as (source, action, rate, target)."""
        state = self._read_state("state", state)
        if self.repeat_from is None or state[0] <= self.repeat_from:
            return list(self._arcs_from.get(state, ()))
        shift = state[0] - self.repeat_from
        return [
            Arc(state, action, rate, (level + shift, phase))
            for _, action, rate, (level, phase) in self.arcs((self.repeat_from, state[1]))
        ]

    def probability(self, state: State) -> float:
        """Return the equilibrium probability of a state. No arc may be passive."""
        return self._equilibrium.probability(self._read_state("state", state))

    def reversed_rate(self, action: str, state: State) -> float:
        r"""Return the rate at which `action` leaves `state` when time runs backwards.

        It is :math:`r(a, s) = \sum_u \pi(u)\, q(u, a, s) / \pi(s)`: equation (6), summed over all
        the action's arcs into the state, self-loops included. It is 0 if there are none, or if
        the state has no probability. No arc may be passive.
        """
        equilibrium = self._equilibrium
        action = validation.choice("action", action, sorted(self._active))
        return equilibrium.reversed_rate(action, self._read_state("state", state))

    def draw(
        self, ax: Any = None, *, levels: int = 3, names: Mapping[float, str] | None = None
    ) -> Any:
        """Draw the transition diagram with matplotlib, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        levels : int
            The highest level shown of a repeating automaton. At most 60 states are drawn.
        names : dict, optional
            Text to write in place of a rate, such as ``{6.0: "μ"}``.
        """
        from qlib.presentation.automata import draw_automaton  # matplotlib is optional

        return draw_automaton(self, ax, levels, names)

    def summary(self) -> dict[str, object]:
        """Return the size and the actions."""
        repeating = f", then {len(self._phases)} a level" if self._phases else ""
        return {
            "states": f"{len(self._states)}{repeating}",
            "active actions": ", ".join(sorted(self._active)) or "none",
            "passive actions": ", ".join(sorted(self._passive)) or "none",
        }

    @cached_property
    def _arcs_from(self) -> dict[State, list[Arc]]:
        arcs = defaultdict(list)
        for arc in self.transitions:
            arcs[arc.source].append(arc)
        return dict(arcs)

    @cached_property
    def _listed(self) -> frozenset[State]:
        return frozenset(self._states)

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        if self._passive:
            raise ModelError(
                f"transitions must have no passive arc for an equilibrium, but "
                f"{min(self._passive)!r} is passive: put the automaton in a Cooperation"
            )
        return self._solve({}, "the automaton").checked()

    def _solve(self, rates: Mapping[str, float], name: str) -> Equilibrium:
        """Solve the automaton in isolation, with the given rates for its passive actions."""
        arcs = [
            arc._replace(rate=rates[str(arc.action)] * arc.rate.weight)
            if isinstance(arc.rate, Passive)
            else arc
            for arc in self.transitions
        ]
        return Equilibrium(arcs, self._states, self._phases, name)

    def _read_state(self, name: str, value: object) -> State:
        state = listed = read_state(name, value)
        if self.repeat_from is not None and isinstance(state, tuple):
            level = state[0]
            if isinstance(level, int) and self.repeat_from < level <= MAX_LEVEL:
                listed = (self.repeat_from, *state[1:])
        if listed not in self._listed:
            validation.refuse(name, value, "be a state of the automaton")
        return state
