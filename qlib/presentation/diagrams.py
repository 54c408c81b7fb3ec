"""Diagrams of queues and of Markov chains."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from qlib.presentation.style import COLOURS

Point = tuple[float, float]
_INK = "#333333"
_PALE = "#dcebf5"
SLOT_WIDTH = 0.32


class Diagram:
    """A canvas of `width` by `height` units, with its origin at the bottom left.

    A unit is about the diameter of a server. Ten units across fill the page.
    """

    def __init__(self, width: float = 10, height: float = 3, ax: Axes | None = None) -> None:
        self.ax = ax or plt.subplots(figsize=(6.4, 6.4 * height / width))[1]
        self.ax.set(xlim=(0, width), ylim=(0, height), aspect="equal")
        self.ax.set_axis_off()

    def text(self, at: Point, label: str, colour: str = _INK, align: str = "center") -> None:
        """Write a label, which may hold ``$mathematics$``."""
        self.ax.text(*at, label, color=colour, ha=align, va="center", fontsize=10)

    def circle(self, at: Point, label: str = "", radius: float = 0.4, fill: str = _PALE) -> None:
        """Draw a server, or a state."""
        self.ax.add_patch(Circle(at, radius, facecolor=fill, edgecolor=_INK, linewidth=1.1))
        self.text(at, label)

    def box(self, at: Point, size: Point, label: str = "", fill: str = _PALE) -> None:
        """Draw a rectangle centred on `at`."""
        corner = (at[0] - size[0] / 2, at[1] - size[1] / 2)
        self.ax.add_patch(Rectangle(corner, *size, facecolor=fill, edgecolor=_INK, linewidth=1.1))
        self.text(at, label)

    def queue(
        self, server: Point, label: str = "", slots: str = "..oo", finite: bool = False
    ) -> Point:
        """Draw a server and, on its left, a waiting line. Return the line's entrance.

        `slots` reads from the back of the line to the front: "." is an empty place, "o" a
        waiting customer and "*" the tagged one. An unbounded line is open at the back.
        """
        self.circle(server, label)
        x, y = server[0] - 0.4 - SLOT_WIDTH * len(slots), server[1]
        fills = {".": "white", "o": COLOURS[5], "*": COLOURS[1]}
        for i, slot in enumerate(slots):
            self.box((x + (i + 0.5) * SLOT_WIDTH, y), (SLOT_WIDTH, 0.6), fill=fills[slot])
        if not finite:
            self.ax.hlines([y - 0.3, y + 0.3], x - 0.3, x, color=_INK, linewidth=1.1)
        return x - (0 if finite else 0.3), y

    def arrow(
        self,
        start: Point,
        end: Point,
        label: str = "",
        *,
        bend: float = 0.0,
        gap: float = 0.0,
        offset: float = 0.25,
        colour: str = _INK,
        dashed: bool = False,
    ) -> None:
        """Draw an arrow that bows to its left by `bend` and stops `gap` short of both points.

        The label stands `offset` to the left of its middle; a negative offset is to the right.
        """
        tail, head = np.array(start, dtype=float), np.array(end, dtype=float)
        left = np.array([tail[1] - head[1], head[0] - tail[0]])
        control = (tail + head) / 2 + bend * left
        tail, head = (p + gap * (control - p) / np.hypot(*(control - p)) for p in (tail, head))
        patch = FancyArrowPatch(
            tuple(tail),
            tuple(head),
            connectionstyle=f"arc3,rad={-bend}",
            arrowstyle="-|>",
            mutation_scale=11,
            shrinkA=0,
            shrinkB=0,
            color=colour,
            linewidth=1.1,
            linestyle=(0, (3, 2)) if dashed else "-",
        )
        self.ax.add_patch(patch)
        rise = bend * np.hypot(*(head - tail)) / 2 + offset
        x, y = (tail + head) / 2 + rise * left / np.hypot(*left)
        self.text((x, y), label, colour)
