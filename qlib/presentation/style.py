"""The look of the book's figures."""

import matplotlib as mpl
import matplotlib.pyplot as plt
from cycler import cycler

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
GREY = "#777777"


def use_style() -> None:
    """Set matplotlib's defaults. Figures are white cards, so they read in both themes."""
    if "inline" in (backend := mpl.get_backend()):
        # Jupyter draws each figure itself. The hook that comes with a backend would draw it twice.
        plt.switch_backend(backend)
        plt.uninstall_repl_displayhook()
    mpl.rcParams.update(
        {
            "figure.figsize": (6.4, 3.5),
            "figure.dpi": 150,
            "figure.facecolor": "white",
            "figure.constrained_layout.use": True,
            "font.size": 10.5,
            "axes.prop_cycle": cycler(color=COLOURS),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.titlesize": 10.5,
            "grid.color": "#e8e8e8",
            "lines.linewidth": 1.8,
            "lines.markersize": 4.5,
            "legend.frameon": False,
            "legend.fontsize": 9.5,
        }
    )
