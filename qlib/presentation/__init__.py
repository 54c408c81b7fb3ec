"""What chapters import to show things. It needs the `book` extra."""

from qlib.presentation.diagrams import Diagram
from qlib.presentation.law_plot import plot_samples
from qlib.presentation.ledger import CheckFailed, Ledger
from qlib.presentation.outputs import glue, key_figures, show_table
from qlib.presentation.slider import slider
from qlib.presentation.style import COLOURS, GREY, use_style

__all__ = [
    "COLOURS",
    "GREY",
    "CheckFailed",
    "Diagram",
    "Ledger",
    "glue",
    "key_figures",
    "plot_samples",
    "show_table",
    "slider",
    "use_style",
]
