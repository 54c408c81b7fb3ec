"""Numbers and tables in a chapter's output."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from IPython.display import display

from qlib.frozen import brief, html_table

RESULTS_KEY = "qlib_results"
_GLUE_PREFIX = "application/papermill.record/"


def glue(**values: Any) -> None:
    """Make numbers available to the page's prose, as ``{glue:text}`name:.3f```.

    This writes what `myst_nb.glue` writes, without importing Sphinx into every kernel.
    """
    for name, value in values.items():
        display(
            {_GLUE_PREFIX + "text/plain": repr(np.asarray(value).item())},
            raw=True,
            metadata={"scrapbook": {"name": name, "mime_prefix": _GLUE_PREFIX}},
        )


def key_figures(law: Any, **others: float) -> None:
    """Show a notebook's main results, and record them for ``qlib run`` and ``qlib sweep``.

    They are the law's ``mean``, ``std``, ``median``, ``p90`` and ``p99``, then the `others`.
    """
    median, p90, p99 = law.ppf([0.5, 0.9, 0.99])
    figures = {"mean": law.mean(), "std": law.std(), "median": median, "p90": p90, "p99": p99}
    results = {name: float(value) for name, value in (figures | others).items()}
    text = "\n".join(f"{name}: {brief(value)}" for name, value in results.items())
    display(
        {"text/html": html_table("Key figures", results), "text/plain": text},
        raw=True,
        # As text, because JSON has no inf.
        metadata={RESULTS_KEY: {name: repr(value) for name, value in results.items()}},
    )


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 5) -> None:
    """Show rows of text and numbers under a header."""
    body = [
        [cell if isinstance(cell, str) else brief(cell, digits) for cell in row] for row in rows
    ]

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = f"<thead>{line('th', header)}</thead>" + "".join(line("td", row) for row in body)
    text = "\n".join("  ".join(row) for row in [header, *body])
    display(
        {"text/html": f'<table class="qlib-table">{table}</table>', "text/plain": text}, raw=True
    )
