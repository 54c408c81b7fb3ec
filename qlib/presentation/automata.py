"""Transition diagrams of automata. Labelled arcs are coloured, and passive ones are dashed."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from qlib import validation
from qlib.frozen import brief
from qlib.presentation.diagrams import Diagram
from qlib.presentation.style import COLOURS
from qlib.validation import Floats

MAX_DRAWN_STATES = 60
_STEP = 2.4
_RADIUS = 0.42


def draw_automaton(automaton: Any, ax: Axes | None, levels: int, names: object) -> Axes:
    """Draw levels from left to right with a row for each phase, or finite states in a ring."""
    states = _few(automaton.states(levels))
    if automaton.repeat_from is not None:
        rows = sorted({phase for _, phase in states}, key=lambda phase: (str(type(phase)), phase))
        points = np.array([(level, -0.9 * rows.index(phase)) for level, phase in states])
    elif all(abs(states.index(a[0]) - states.index(a[3])) <= 1 for a in automaton.transitions):
        points = np.array([(i, 0) for i in range(len(states))])
    else:
        angles = np.linspace(0, 2 * np.pi, len(states), endpoint=False)
        points = np.column_stack([-np.cos(angles), np.sin(angles)]) * 0.75 / np.sin(angles[1] / 2)
    places = dict(zip(states, _STEP * points, strict=True))
    arcs = [arc for state in states for arc in automaton.arcs(state)]
    labels = {state: _state_text(automaton, state) for state in states}
    return _draw(ax, places, labels, arcs, names, label_all=True)


def draw_cooperation(pair: Any, ax: Axes | None, levels: int, names: object) -> Axes:
    """Draw the first component from left to right and the second upwards.

    Arcs of the same kind repeat across the grid, and only one of each is labelled.
    """
    columns, rows = (_in_order_of_work(part, levels) for part in (pair.first, pair.second))
    states = _few([(x, y) for y in rows for x in columns])
    places = {(x, y): _STEP * np.array([columns.index(x), 0.95 * rows.index(y)]) for x, y in states}
    labels = {
        (x, y): f"{_state_text(pair.first, x)};{_state_text(pair.second, y)}" for x, y in states
    }
    arcs = [arc for state in states for arc in pair.arcs(*state)]
    return _draw(ax, places, labels, arcs, names, label_all=False)


def _few(states: list[Any]) -> list[Any]:
    if not 0 < len(states) <= MAX_DRAWN_STATES:
        rule = f"have 1 to {MAX_DRAWN_STATES} states, up to the given levels"
        validation.refuse("a diagram", len(states), rule)
    return states


def _in_order_of_work(automaton: Any, levels: int) -> list[Any]:
    """Within a level a later phase comes first, since it leaves less to do."""
    states = _few(automaton.states(levels))
    if automaton.repeat_from is None:
        return states
    return sorted(states, key=lambda state: (state[0], -states.index(state)))


def _state_text(automaton: Any, state: Any) -> str:
    if not isinstance(state, tuple):
        return str(state)
    one_phase = automaton.repeat_from is not None and (
        len({phase for _, phase in automaton.states(automaton.repeat_from)}) == 1
    )
    return ",".join(map(str, state[:1] if one_phase else state))


def _arc_text(action: str | None, rate: Any, names: Mapping[float, str]) -> str:
    if isinstance(rate, float):
        text = next((names[key] for key in names if np.isclose(key, rate, atol=0)), brief(rate, 3))
    else:
        text = "x" if rate.weight == 1 else f"{brief(rate.weight, 3)}x"
    return text if action is None else f"{action}, {text}"


def _draw(
    ax: Axes | None,
    places: dict[Any, Floats],
    labels: dict[Any, str],
    arcs: Sequence[Any],
    names: Any,
    label_all: bool,
) -> Axes:
    if not (ax is None or isinstance(ax, Axes)):
        validation.refuse("ax", ax, "be matplotlib axes, or None")
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(isinstance(rate, Real) for rate in names):
        validation.refuse("names", names, "be a dict from rates to their text")
    shown = [arc for arc in arcs if arc.rate and arc.target in places]
    centres = np.array(list(places.values()))
    low, high, middle = centres.min(axis=0), centres.max(axis=0), centres.mean(axis=0)
    radius = max(_RADIUS, 0.115 * max(map(len, labels.values())))
    links = {(arc.source, arc.target) for arc in shown}
    drawn: Counter[Any] = Counter()
    curves: dict[Any, list[Floats]] = defaultdict(list)  # the arcs that share each label
    reach = [low - radius - 0.3, high + radius + 0.3]
    diagram = Diagram(ax=ax or plt.figure().add_subplot())
    for number, (source, action, rate, target) in enumerate(shown):
        start, end, text = places[source], places[target], _arc_text(action, rate, names)
        colour, dashed = COLOURS[6 if action is None else 1], not isinstance(rate, float)
        if source == target:
            angle = np.pi / 2 * (1 if start[1] >= middle[1] else -1) + 1.3 * drawn[source, target]
            reach.append(_loop(diagram, start, radius, angle, text, colour, dashed))
        else:
            crosses = _passes_a_state(start, end, centres, radius)
            bend = 0.3 if crosses else 0.17 if (target, source) in links else 0.0
            bend += 0.3 * drawn[source, target]
            diagram.arrow(
                tuple(start), tuple(end), bend=bend, gap=radius, colour=colour, dashed=dashed
            )
            kind = number if label_all else tuple(np.round(end - start, 3))
            curves[text, colour, kind].append(_curve(start, end, bend, radius))
        drawn[source, target] += 1
    reach.extend(_write_labels(diagram, curves, centres, radius))
    for state, centre in places.items():
        diagram.circle(tuple(centre), labels[state], radius)
    for state in {arc.source for arc in arcs if arc.rate and arc.target not in places}:
        for axis, dots in enumerate(("⋯", "⋮")):
            if places[state][axis] == high[axis] and (axis == 0 or not label_all):
                reach.append(spot := places[state] + (radius + 0.4 + 0.3 * axis) * np.eye(2)[axis])
                diagram.text(tuple(spot), dots)
    low, high = np.min(reach, axis=0) - 0.3, np.max(reach, axis=0) + 0.3
    spare = max(0, 10 - (high[0] - low[0])) / 2 if ax is None else 0
    diagram.ax.set(xlim=(low[0] - spare, high[0] + spare), ylim=(low[1], high[1]))
    if ax is None:
        plt.gcf().set_size_inches(6.4, 6.4 * (high[1] - low[1]) / (high[0] - low[0] + 2 * spare))
    return diagram.ax


def _passes_a_state(start: Floats, end: Floats, centres: Floats, radius: float) -> bool:
    along = (centres - start) @ (end - start) / ((end - start) @ (end - start))
    distances = np.hypot(*(centres - start - np.outer(along, end - start)).T)
    return bool(((along > 0.01) & (along < 0.99) & (distances < radius)).any())


def _curve(start: Floats, end: Floats, bend: float, gap: float) -> Floats:
    """Return 21 points along the arrow that `Diagram.arrow` draws."""

    def control(tail: Floats, head: Floats) -> Floats:
        return (tail + head) / 2 + bend * np.array([tail[1] - head[1], head[0] - tail[0]])

    aim = control(start, end)
    tail, head = (p + gap * (aim - p) / np.hypot(*(aim - p)) for p in (start, end))
    t = np.linspace(0, 1, 21)[:, None]
    return (1 - t) ** 2 * tail + 2 * t * (1 - t) * control(tail, head) + t**2 * head


def _write_labels(
    diagram: Diagram, curves: Mapping[Any, list[Floats]], centres: Floats, radius: float
) -> list[Floats]:
    """Write each label beside one of its arcs, where it is clearest of everything else."""
    turns = np.linspace(0, 2 * np.pi, 24)
    rim = radius * np.column_stack([np.cos(turns), np.sin(turns)])
    fixed = [*(centres[:, None] + rim)]
    spots = []
    for (text, colour, _), own in curves.items():
        half = np.array([0.085 * len(text), 0.14])
        best, most_room = own[0][0], -np.inf
        for curve in own:
            others = [other for group in curves.values() for other in group if other is not curve]
            obstacles = np.vstack(fixed + others)
            for at, side in product((10, 7, 13), (1, -1)):
                dx, dy = curve[at + 1] - curve[at - 1]
                normal = side * np.array([-dy, dx]) / np.hypot(dx, dy)
                spot = curve[at] + normal * (0.07 + half @ abs(normal))
                room = min((abs(obstacles - spot) - half).max(axis=1).min(), 0.25)
                if room > most_room + 0.02:
                    best, most_room = spot, room
        diagram.text(tuple(best), text, colour)
        fixed.append(best + half * np.array([[-1, -1], [-1, 1], [0, 0], [1, -1], [1, 1]]))
        spots.append(best)
    return spots


def _loop(
    diagram: Diagram,
    centre: Floats,
    radius: float,
    angle: float,
    label: str,
    colour: str,
    dashed: bool,
) -> Floats:
    """Draw a self-loop that points along `angle`, and return the place of its label."""
    ray = np.array([np.cos(angle), np.sin(angle)])
    turns = angle + np.linspace(2.25, -2.25, 40)
    curve = centre + (radius + 0.16) * ray + 0.3 * np.column_stack([np.cos(turns), np.sin(turns)])
    line = (0, (3, 2)) if dashed else "-"
    diagram.ax.plot(*curve[:-4].T, color=colour, linewidth=1.1, linestyle=line)
    diagram.arrow(tuple(curve[-7]), tuple(curve[-1]), colour=colour)
    spot = centre + (radius + 0.7 + 0.075 * len(label) * abs(ray[0])) * ray
    diagram.text(tuple(spot), label, colour)
    return spot
