"""Drawing a law, and simulated samples to compare with it."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qlib import validation

_POINTS = 300
_MOST_MARKERS = 60


def plot_law(law: Any, ax: Axes | None, kind: str, **style: Any) -> Axes:
    """Draw `law` as `Law.plot` describes."""
    kind = validation.choice("kind", kind, ("density", "cdf", "sf"))
    ax = ax or plt.gca()
    discrete = hasattr(law, "pmf")
    low, high = law.support()[0], float(law.isf(1e-4 if kind == "sf" else 2e-3))
    x = np.linspace(low, high, _POINTS) if high > low else np.linspace(0, 2 * high or 1, _POINTS)
    if discrete:
        x = np.unique(np.round(x))
        style = {"marker": "o" if len(x) <= _MOST_MARKERS else "", **style}
    if kind != "density":
        steps = {"drawstyle": "steps-post"} if discrete else {}
        ax.plot(x, getattr(law, kind)(x), **{**steps, **style})
        ax.set(ylabel="P(X ≤ x)" if kind == "cdf" else "P(X > x)")
        ax.set_yscale("log" if kind == "sf" else "linear")
    elif discrete:
        ax.plot(x, law.pmf(x), **style)
        ax.set(ylabel="probability")
    else:
        (line,) = ax.plot(x, law.pdf(x), **style)
        places, masses = law.atoms()
        shown = (places <= high) & (masses > 1e-3)
        if shown.any():
            ax.vlines(places[shown], 0, masses[shown], color=line.get_color())
            ax.plot(places[shown], masses[shown], "o", color=line.get_color())
        ax.set(ylabel="density; dots are atoms" if shown.any() else "density")
    ax.set(xlabel=ax.get_xlabel() or ("value" if discrete else "time"))
    return ax


def plot_samples(samples: ArrayLike, ax: Axes | None = None, bins: int = 60, **style: Any) -> Axes:
    """Draw a pale histogram, on the scale of a density or (for integers) a mass function.

    The top 0.2% of the samples count towards the scale, but are not drawn.
    """
    values = np.asarray(samples)
    ax = ax or plt.gca()
    low, high = values.min(), np.quantile(values, 0.998)
    if values.dtype.kind in "iu":
        width = max(1, int((high - low) // bins))
        edges = np.arange(low, high + width + 1, width) - 0.5
    else:
        edges = np.histogram_bin_edges(values, bins, range=(low, high))
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(heights, edges, **{"fill": True, "color": "#cfcfcf", "label": "simulated", **style})
    return ax
