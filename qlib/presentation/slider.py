"""A figure with a slider that needs no kernel: every position is computed beforehand."""

import html
import json
import uuid
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np
from IPython.display import display
from numpy.typing import ArrayLike

from qlib.frozen import brief
from qlib.presentation.style import COLOURS

Curves = Mapping[str, tuple[ArrayLike, ArrayLike]]
_DASHES = ("solid", "dash", "dot", "dashdot")


def slider(
    curves: Callable[[Any], Curves],
    values: Iterable[Any],
    *,
    label: str,
    xlabel: str,
    ylabel: str,
    alt: str,
    start: int = 0,
    log_y: bool = False,
    y_range: tuple[float, float] | None = None,
) -> None:
    """Show curves that change with one parameter.

    Parameters
    ----------
    curves : callable
        ``curves(value)`` returns ``{legend label: (x, y)}``, with the same labels every time.
    values : iterable
        The slider's positions; `start` is the index of the one shown first.
    label, xlabel, ylabel : str
        Plain text for the slider and the axes.
    alt : str
        A description for screen readers.
    log_y : bool
    y_range : pair of float, optional
        The axes hold still as the slider moves. By default they cover every curve.
    """
    import plotly.graph_objects as go

    positions = list(values)
    frames = [curves(value) for value in positions]
    xs, ys = (
        [[_rounded(curve[axis]) for curve in frame.values()] for frame in frames] for axis in (0, 1)
    )
    all_x, all_y = (np.concatenate([line for frame in data for line in frame]) for data in (xs, ys))
    all_y = all_y[np.isfinite(all_y) & ((all_y > 0) | (not log_y))]
    y_range = y_range or (all_y.min() if log_y else min(0, all_y.min()), 1.05 * all_y.max())
    lines = [
        go.Scatter(
            x=xs[start][i],
            y=ys[start][i],
            name=name,
            mode="lines",
            line={"color": COLOURS[i % len(COLOURS)], "dash": _DASHES[i % len(_DASHES)]},
        )
        for i, name in enumerate(frames[start])
    ]
    steps = [
        {"method": "restyle", "label": brief(value, 4).strip("'"), "args": [{"x": x, "y": y}]}
        for value, x, y in zip(positions, xs, ys, strict=True)
    ]
    axis = {"fixedrange": True, "gridcolor": "#e8e8e8", "exponentformat": "power"}
    figure = go.Figure(lines).update_layout(
        template="none",
        height=430,
        margin={"l": 65, "r": 15, "t": 30, "b": 20},
        paper_bgcolor="white",
        plot_bgcolor="white",
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        xaxis={"title": xlabel, "range": [all_x.min(), all_x.max()], **axis},
        yaxis={
            "title": ylabel,
            "type": "log" if log_y else "linear",
            "range": np.log10(y_range).tolist() if log_y else y_range,
            **axis,
        },
        sliders=[
            {
                "active": start,
                "steps": steps,
                "currentvalue": {"prefix": f"{label}: "},
                "pad": {"t": 50},
            }
        ],
    )
    data, name = figure.to_json(), f"slider-{uuid.uuid4().hex}"
    draw = files(__package__).joinpath("slider.js").read_text(encoding="utf-8")
    markup = (
        f'<div role="figure" aria-label="{html.escape(alt)}">'
        f'<div id="{name}" class="plotly-graph-div" style="height: 430px">'
        f"{html.escape(alt)} Run this cell to see the slider.</div>"
        f'<script>({draw})(document.getElementById("{name}"), {data})</script></div>'
    )
    # `figure.show()` leaves nothing in the built book; JupyterLab needs the JSON.
    bundle = {
        "text/html": markup,
        "application/vnd.plotly.v1+json": json.loads(data),
        "text/plain": alt,
    }
    display(bundle, raw=True)


def _rounded(values: ArrayLike) -> list[float]:
    return [float(f"{value:.5g}") for value in np.ravel(values)]
