"""The states and labelled arcs of an automaton, and the rules that they must keep."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import Frozen

State = Any  # an integer, or a tuple of integers and strings

MAX_TRANSITIONS = 200_000
_MAX_STATE_PARTS = 100


class Passive(Frozen):
    """The rate of an arc that waits for the same action in another automaton.

    Parameters
    ----------
    weight : float
        The probability of taking this arc when the action occurs. The weights of an action's
        arcs out of one state must sum to 1.

    Examples
    --------
    >>> Passive(0.25)
    Passive(weight=0.25)
    """

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = validation.probability("weight", weight)


class Arc(NamedTuple):
    """One transition of an automaton."""

    source: State
    action: str | None
    rate: float | Passive
    target: State


def read_state(name: str, value: object) -> State:
    """Return a state as a plain integer or tuple."""
    if not (isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim)):
        return _read_integer(name, value)
    parts = validation.sequence(name, value, _MAX_STATE_PARTS)
    return tuple(part if isinstance(part, str) else read_state(name, part) for part in parts)


def _read_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        validation.refuse(name, value, "be an integer, or a tuple of integers and strings")
    return int(value)


def read_arcs(transitions: object, repeat_from: int | None) -> tuple[Arc, ...]:
    """Check the argument `transitions` of an automaton."""
    rows = validation.sequence("transitions", transitions, MAX_TRANSITIONS)
    arcs = tuple(_read_arc(f"transitions[{i}]", row, repeat_from) for i, row in enumerate(rows))
    weights = defaultdict(list)
    for arc in arcs:
        if isinstance(arc.rate, Passive):
            weights[arc.action, arc.source].append(arc.rate.weight)
    active = {arc.action for arc in arcs if not isinstance(arc.rate, Passive)}
    for (action, source), shares in weights.items():
        if action in active:
            raise ModelError(f"transitions must not make {action!r} both active and passive")
        if abs(math.fsum(shares) - 1) > 1e-9:
            rule = f"give the passive arcs of {action!r} out of {source} weights that sum to 1"
            validation.refuse("transitions", shares, rule)
    return arcs


def _read_arc(name: str, row: object, repeat_from: int | None) -> Arc:
    if not isinstance(row, tuple | list) or len(row) != 4:
        validation.refuse(name, row, "be (source, action, rate, target)")
    source, target = (read_state(f"a state in {name}", row[end]) for end in (0, 3))
    action, rate = row[1:3]
    if not (action is None or isinstance(action, str)):
        validation.refuse(f"the action in {name}", action, "be a string or None")
    if not isinstance(rate, Passive):
        rate = validation.non_negative(f"the rate in {name}", rate)
    elif action is None:
        validation.refuse(name, row, "name an action, since it is passive")
    if repeat_from is not None:
        for state in source, target:
            is_pair = isinstance(state, tuple) and len(state) == 2
            if not (is_pair and isinstance(state[0], int) and state[0] >= 0):
                rule = "be (level, phase) with level >= 0, since repeat_from is given"
                validation.refuse(f"a state in {name}", state, rule)
        if abs(source[0] - target[0]) > 1:
            validation.refuse(name, row, "change the level by at most one")
        if source[0] > repeat_from:
            validation.refuse(name, row, f"start at or below the level repeat_from={repeat_from}")
    return Arc(source, action, rate, target)
