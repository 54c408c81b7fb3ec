"""Notebooks to download: each chapter in plain form with its outputs, and the short notebooks.

``{notebook-list}`` lists the short ones.
"""

import json
from html import escape
from pathlib import Path
from typing import Any

import nbformat
from docutils import nodes
from jupyter_cache import get_cache
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from qlib.commands import inputs
from qlib.commands.execution import saved_run
from qlib.commands.kernels import code_cells
from qlib.commands.plain_notebook import installation, plain_notebook
from qlib.commands.publisher import RUNS
from qlib.commands.references import Book


class BuiltBook(Book):
    """The book with the numbers that Sphinx gave it, which follow any setting."""

    def __init__(self, env: BuildEnvironment) -> None:
        super().__init__(Path(env.doc2path(env.config.root_doc)), Path(env.srcdir))
        self.env = env

    def number(self, page: Path, kind: str, place: int) -> str:
        counters = self.env.toc_fignumbers.get(self.env.path2doc(str(page)), {})
        numbers = list(counters.get(self.counter(kind), {}).values())
        if self.env.config.book_is_preview or len(numbers) != self.count(page, self.counter(kind)):
            return super().number(page, kind, place)
        return ".".join(map(str, numbers[place]))


class NotebookList(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        titles = self.env.metadata[self.env.docname]["notebooks"] = _titles(self.env)
        folder = "../" * self.env.docname.count("/") + "_sources/notebooks"
        items = "".join(
            f'<li><a href="{folder}/{escape(name)}">{escape(name)}</a>: {escape(title)}</li>'
            for name, title in titles.items()
        )
        return [nodes.raw("", f"<ul>{items}</ul>", format="html")]


def _short_notebooks(env: BuildEnvironment) -> dict[str, Any]:
    paths = sorted(Path(env.srcdir).glob("notebooks/*.ipynb"))
    return {path.name: nbformat.read(path, as_version=4) for path in paths}


def _titles(env: BuildEnvironment) -> dict[str, str]:
    return {
        name: "".join(cell.source.partition("\n")[0].lstrip("# ") for cell in notebook.cells[:1])
        for name, notebook in _short_notebooks(env).items()
    }


def _outdated_lists(app: Sphinx, env: BuildEnvironment, *changes: Any) -> list[str]:
    lists = {page: data["notebooks"] for page, data in env.metadata.items() if "notebooks" in data}
    return [page for page, titles in lists.items() if titles != _titles(env)]


def _as_read(app: Sphinx, page: str) -> Path:
    """Return MyST-NB's copy of a page, which exists if the page is a notebook."""
    return Path(app.outdir).parent / "jupyter_execute" / f"{page}.ipynb"


def _forget(app: Sphinx, env: BuildEnvironment, page: str) -> None:
    _as_read(app, page).unlink(missing_ok=True)  # the page may be a notebook no longer


def _executed(app: Sphinx, page: str) -> Any:
    """Return a page with its outputs. MyST-NB's copy lacks those that came from its cache."""
    notebook = nbformat.v4.reads(_as_read(app, page).read_text(encoding="utf-8"))
    folder, cells = Path(app.outdir).parent, code_cells(notebook)
    run = inputs.load(saved_run(Path(app.env.doc2path(page)), Path(app.srcdir), folder / RUNS))
    executed = nbformat.from_dict(run.get("notebook", {"cells": []}))
    if [cell.source for cell in code_cells(executed)] != [cell.source for cell in cells]:
        try:  # Jupyter Book's own command saves no runs
            cache = get_cache(app.config.nb_execution_cache_path or folder / ".jupyter_cache")
            executed = cache.merge_match_into_notebook(notebook)[1]
        except KeyError:
            return notebook
    for cell, done in zip(cells, code_cells(executed), strict=True):
        cell.update(outputs=done.outputs, execution_count=done.execution_count)
    for key in executed.get("metadata", {}).keys() & {"language_info", "widgets"}:
        notebook.metadata[key] = executed.metadata[key]
    return notebook


def _offer(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    if _as_read(app, page).is_file():
        context["ipynb_source"] = f"{page}.ipynb"


def _save(app: Sphinx, name: str, notebook: Any) -> None:
    path, text = Path(app.outdir) / "_sources" / name, nbformat.v4.writes(notebook)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    # For download.js, at a file:// address.
    script = f"saveNotebook({json.dumps(path.name)}, {json.dumps(text)});\n"
    path.with_name(f"{path.name}.js").write_text(script, encoding="utf-8")


def _write(app: Sphinx, pages: set[str]) -> None:
    book = BuiltBook(app.env)
    for page in sorted(page for page in pages if _as_read(app, page).is_file()):
        source = Path(app.env.doc2path(page))
        book.chapters.setdefault(source, None)
        notebook, problems = plain_notebook(_executed(app, page), source, book)
        _save(app, f"{page}.ipynb", notebook)
        for problem in problems:
            logging.getLogger(__name__).warning(
                f"in the notebook to download, {problem}", location=page, type="downloads"
            )
    for name, notebook in _short_notebooks(app.env).items():
        first = installation(book)
        if notebook.nbformat_minor >= 5:
            first["id"] = "installation"
        notebook.cells.insert(0, first)
        _save(app, f"notebooks/{name}", notebook)


def setup(app: Sphinx) -> dict[str, bool]:
    written: set[str] = set()
    app.add_directive("notebook-list", NotebookList)
    app.add_js_file("download.js")
    app.connect("env-get-outdated", _outdated_lists)
    app.connect("env-purge-doc", _forget)
    app.connect("doctree-resolved", lambda app, tree, page: written.add(page))
    app.connect("html-page-context", _offer, priority=400)
    app.connect("build-finished", lambda app, error: error or _write(app, written))
    return {"parallel_read_safe": True, "parallel_write_safe": True}
