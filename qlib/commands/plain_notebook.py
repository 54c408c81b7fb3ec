"""An executed chapter as a notebook that reads well in plain Jupyter, with no MyST in it.

The site's downloads and ``qlib run`` both come from `plain_notebook`.
"""

import base64
import copy
import html
import json
import re
import symtable
from collections import Counter
from pathlib import Path
from typing import Any

from nbformat import NotebookNode, from_dict

from qlib.commands import myst
from qlib.commands.catalogue import installed_book
from qlib.commands.kernels import COLOUR_CODES, outputs
from qlib.commands.plain_blocks import Blocks, caption, fenced, fold, paragraphs, table
from qlib.commands.plain_inline import Inline, data_address, name_of
from qlib.commands.references import Book

_NOTES = "## Notes on the source"
_RECORD = re.compile(r'data-ledger="([^"]*)"')
_SPECIAL = re.compile(r"([\\`*_\[\]|])")
_INPUT_FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}
_STALE = "Numbers in the text and the solutions are those of the saved run, not of a new one."


def plain_notebook(
    executed: NotebookNode, page: Path, book: Book | None = None
) -> tuple[NotebookNode, list[str]]:
    """Return the plain form of a page's executed notebook, and what could not be converted."""
    chapter = _Chapter(copy.deepcopy(executed.cells), page, book or Book(page))
    kept = executed.metadata.keys() & {"kernelspec", "language_info", "widgets", "papermill"}
    cells = [installation(chapter.inline.book, _STALE), *chapter.convert()]
    for place, cell in enumerate(cells):
        cell["id"] = f"cell-{place}"
    metadata = {key: executed.metadata[key] for key in sorted(kept)}
    notebook = {"nbformat": 4, "nbformat_minor": 5, "metadata": metadata, "cells": cells}
    return from_dict(notebook), list(dict.fromkeys(chapter.inline.problems))


def installation(book: Book, remark: str = "") -> NotebookNode:
    """Return the cell that says how to get the library."""
    address = (book.config.get("repository") or {}).get("url")
    # A course's repository holds a copy of the book, and not the library.
    if address and book.root == installed_book():
        where, what = "", f"response-time-book[book] @ git+{address}"
    else:
        where, what = " in a copy of its repository, `response-time-book`", ".[book]"
    return _markdown(
        paragraphs(
            "**This notebook needs `qlib`, the book's library.**",
            f"To install it, run this{where}:",
            fenced(f'pip install "{what}"', "sh"),
            f"Do not run `pip install qlib`: that is another project. {remark}".strip(),
        )
    )


def _markdown(text: str) -> NotebookNode:
    return from_dict({"cell_type": "markdown", "metadata": {}, "source": text})


class _Chapter:
    """One conversion, from the first cell to the last."""

    def __init__(self, cells: list[NotebookNode], page: Path, book: Book) -> None:
        self.source = cells
        self.inline = Inline(book, page, _glued(cells))
        self.blocks = Blocks(self.inline)
        self.cells: list[NotebookNode] = []
        self.checks: list[dict[str, Any]] = []
        self.solution: list[str] = []  # the title and the parts of one that is still open
        self.solved: list[NotebookNode] = []  # the code of solutions, which becomes text

    def convert(self) -> list[NotebookNode]:
        trees = [
            myst.blocks(cell.source, self.inline.links) if cell.cell_type == "markdown" else []
            for cell in self.source
        ]
        for cell, tree in zip(self.source, trees, strict=True):
            if cell.cell_type == "code":
                self._code(cell)
            elif cell.cell_type == "raw":
                self.cells.append(cell)
            elif "remove-cell" not in cell.metadata.get("tags", []):
                self._prose(tree)
        if self.solution:
            self.inline.refuse("a solution has no {solution-end}", "")
            self._close_solution()
        for name in sorted(_names(self.cells)[1] & _names(self.solved)[0]):
            self.inline.refuse(f"{name} is needed outside the solution that defines it", "")
        self._list_checks()
        if self.inline.cited:
            self._write(paragraphs("## References", self.inline.bibliography()), new_cell=True)
        return self.cells

    def _write(self, text: str, new_cell: bool = False) -> None:
        if self.solution:
            self.solution.append(text)
        elif text and (new_cell or not self.cells or self.cells[-1].cell_type != "markdown"):
            self.cells.append(_markdown(text))
        elif text:
            self.cells[-1].source += f"\n\n{text}"

    def _prose(self, tree: list[myst.Block]) -> None:
        new_cell = True
        for node in tree:
            name, argument, *_ = node.meta.get("directive", ("", ""))
            if name == "solution-start":
                self.solution = [self.blocks.solution_title(argument)]
            elif name == "solution-end" and self.solution:
                self._close_solution()
                new_cell = True
            elif text := self.blocks([node]):
                # JupyterLab can fold a section only if its heading starts a cell.
                self._write(text, new_cell or node.type == "heading")
                new_cell = False

    def _close_solution(self) -> None:
        # One cell, since JupyterLab opens the output of a folded cell when it is run.
        title, *parts = self.solution
        self.solution = []
        self._write(fold(title, paragraphs(*parts)), new_cell=True)

    def _code(self, cell: NotebookNode) -> None:
        tags, figure = set(cell.metadata.get("tags", [])), myst.figure_of(cell)
        alt = cell.metadata.pop("mystnb", {}).get("image", {}).get("alt", "")
        checks = self._take_checks(cell)
        cell.outputs = [output for output in cell.outputs if _is_shown(output, tags)]
        number = self.blocks.next_number("figure") if figure else ""
        if self.solution:
            self.solved.append(cell)
            self._write("" if tags & {"remove-cell", "remove-input"} else _listing(cell, tags))
            self._write("*Output:*" if cell.outputs else "")
            for output in cell.outputs:
                self._write(_as_markdown(output, alt))
        else:
            for output in cell.outputs:
                if alt and "image/png" in output.get("data", {}):
                    output.metadata.setdefault("image/png", {})["alt"] = alt
            if tags & _INPUT_FOLDED:
                _fold_code(cell, f"Draw {name_of('figure', number)}" if number else checks)
            if tags & {"hide-output", "hide-cell"} and cell.outputs and not figure:
                cell.metadata.setdefault("jupyter", {})["outputs_hidden"] = True
                cell.metadata["collapsed"] = True
            self.cells.append(cell)
        if figure:
            self._write(caption("figure", number, self.inline(figure["caption"])), new_cell=True)

    def _take_checks(self, cell: NotebookNode) -> str:
        """Move a cell's ledger lines to the list of checks, and return a line that says so."""
        first = len(self.checks) + 1
        for output in list(cell.outputs):
            if found := _RECORD.findall(output.get("data", {}).get("text/html", "")):
                self.checks += [json.loads(html.unescape(text)) for text in found]
                cell.outputs.remove(output)
        last = len(self.checks)
        if last < first or any(_is_shown(o, set()) for o in cell.outputs):
            return ""
        span = f"Check {last}" if last == first else f"Checks {first}–{last}"
        return f"{span}, listed in the notes at the end"

    def _list_checks(self) -> None:
        if not self.checks:
            return
        rows = [
            [
                str(place),
                _literal(check["item"]),
                check["status"],
                f"{_literal(check['claim'])} {_literal(check['evidence'])}".strip(),
            ]
            for place, check in enumerate(self.checks, 1)
        ]
        counts = Counter(check["status"] for check in self.checks)
        tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        header = ["No.", "The source's item", "Status", "Finding"]
        if not any(cell.source.partition("\n")[0] == _NOTES for cell in self.cells):
            self._write(_NOTES, new_cell=True)
        listed = table([header, *rows], [":--"] * len(header))
        self._write(fold(f"Checks in this chapter: {tally}", listed), new_cell=True)


def _glued(cells: list[NotebookNode]) -> dict[str, str] | None:
    """Return the glued values, or None if the book's settings kept the page from being run."""
    if {cell.execution_count for cell in cells if cell.cell_type == "code"} == {None}:
        return None
    return {
        scrap["name"]: output.data.get(scrap.get("mime_prefix", "") + "text/plain", "")
        for output in outputs(cells)
        if (scrap := output.get("metadata", {}).get("scrapbook"))
    }


def _names(cells: list[NotebookNode]) -> tuple[set[str], set[str]]:
    """Return the global names that the code defines, and those that it only reads."""
    defined, read = set(), set()
    for cell in (cell for cell in cells if cell.cell_type == "code"):
        try:
            scopes = [symtable.symtable(cell.source, "cell", "exec")]
        except SyntaxError:  # a magic
            continue
        defined |= {name.get_name() for name in scopes[0].get_symbols() if name.is_local()}
        for scope in scopes:
            read |= {name.get_name() for name in scope.get_symbols() if name.is_global()}
            scopes += scope.get_children()
    return defined, read - defined


def _is_shown(output: NotebookNode, tags: set[str]) -> bool:
    if tags & {"remove-cell", "remove-output", f"remove-{output.get('name')}"}:
        return False
    return not output.get("metadata", {}).get("scrapbook", {}).get("mime_prefix")


def _fold_code(cell: NotebookNode, title: str) -> None:
    cell.metadata.setdefault("jupyter", {})["source_hidden"] = True
    # JupyterLab shows the first line of a folded cell. A cell magic must stay there.
    if not cell.source.startswith(("#", "%%")):
        cell.source = f"# {title or 'Click to show the code'}\n{cell.source}"


def _listing(cell: NotebookNode, tags: set[str]) -> str:
    code = fenced(cell.source, "python")
    return fold("The code", code) if tags & _INPUT_FOLDED else code


def _as_markdown(output: NotebookNode, alt: str) -> str:
    data = output.get("data", {})
    for kind in ("image/png", "image/jpeg", "image/svg+xml"):
        if kind in data:
            content = data[kind].encode() if "svg" in kind else base64.b64decode(data[kind])
            return f"![{_literal(alt)}]({data_address(kind, content)})"
    for kind in ("text/markdown", "text/latex", "text/html"):
        # Markdown runs no script, so a slider leaves its description.
        if kind in data and "<script" not in data[kind]:
            return (
                "\n".join(filter(str.strip, data[kind].splitlines()))
                if "html" in kind
                else data[kind]
            )
    text = output.get("text") or data.get("text/plain") or "\n".join(output.get("traceback", []))
    return fenced(COLOUR_CODES.sub("", text), "text")


def _literal(text: str) -> str:
    return _SPECIAL.sub(
        lambda found: f"&#{ord(found[0])};", html.escape(" ".join(text.split()), False)
    )
