"""Gathers the chapters' checks, as `chapter_notes` records them, into tables and into ledger.json.

The directive ``{ledger} VIEW`` shows one view: ``totals``, a source's name, or a severity.
"""

import json
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective

Record = dict[str, Any]

SOURCE_NAMES = {
    "batch": "Bor",
    "productform": "Harrison and Vigliotti",
    "blocking": "Van Houdt and Alfa",
    "modulated": "Thornley, Zatschler and Harrison",
    "gated": "Pinotsi: gated queues",
    "forkjoin": "Pinotsi: fork-join queues",
    "book": "This book's own",
}
# A source's label always comes with its owner, so that it cannot be taken for one of the book's.
OWNERS = {
    "batch": "Bor's",
    "productform": "Harrison and Vigliotti's",
    "blocking": "Van Houdt and Alfa's",
    "modulated": "Thornley et al.'s",
    "gated": "Pinotsi's",
    "forkjoin": "Pinotsi's",
    "book": "",
}
STATUSES = ("reproduced", "corrected", "drawn", "extended", "read")
SEVERITIES = ("major", "moderate", "minor")


class LedgerView(nodes.General, nodes.Element):
    """Stands for a table until every chapter has been read."""


class LedgerDirective(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        if self.arguments[0] not in ("totals", *SOURCE_NAMES, *SEVERITIES):
            raise self.error(f"unknown ledger view {self.arguments[0]!r}")
        self.env.metadata[self.env.docname]["shows_ledger"] = True
        return [LedgerView(view=self.arguments[0])]


def _records(env: BuildEnvironment) -> list[Record]:
    """Return every record, in the book's reading order."""
    return [
        record | {"page": f"{page}.html#{record['anchor']}"}
        for page in env.collect_relations()
        for record in env.metadata[page].get("ledger", [])
    ]


def _pages_to_refresh(app: Sphinx, env: BuildEnvironment) -> list[str]:
    return [page for page, data in env.metadata.items() if data.get("shows_ledger")]


def _table(header: Iterable[str], rows: Iterable[Iterable[object]], kind: str) -> str:
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return (
        f'<div class="ledger-scroll"><table class="table {kind}">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _totals(records: list[Record]) -> str:
    def row(name: str, own: list[Record]) -> list[object]:
        return [name, *(sum(r["status"] == status for r in own) for status in STATUSES), len(own)]

    rows = [row(name, [r for r in records if r["source"] == s]) for s, name in SOURCE_NAMES.items()]
    return _table(
        ["Source", *STATUSES, "all"], [*rows, row("<b>All</b>", records)], "ledger-totals"
    )


def finding(record: Record) -> str:
    return f"{escape(record['claim'])} <small>{escape(record['evidence'])}</small>"


def badge(record: Record) -> str:
    return '<span class="ledger-status ledger-{0}">{0}</span>'.format(record["status"])


def _entries(records: list[Record], view: str, link: Callable[[Record], str]) -> str:
    if view in SEVERITIES:
        rows = [
            (f"{link(record)}<br><small>{SOURCE_NAMES[record['source']]}</small>", finding(record))
            for record in records
            if record.get("severity") == view
        ]
        return _table(["Where", "What holds, and the evidence"], rows, "ledger-entries")
    rows = [
        (f"{link(record)}<br>{badge(record)}", finding(record))
        for record in records
        if record["source"] == view
    ]
    return _table(["Item", "Finding"], rows, "ledger-entries")


def _render(app: Sphinx, tree: nodes.document, page: str) -> None:
    def link(record: Record) -> str:
        return f'<a href="{"../" * page.count("/")}{record["page"]}">{escape(record["item"])}</a>'

    for node in list(tree.findall(LedgerView)):
        records, view = _records(app.env), node["view"]
        markup = _totals(records) if view == "totals" else _entries(records, view, link)
        node.replace_self(nodes.raw("", markup, format="html"))


def _write_json(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        records = [{k: v for k, v in r.items() if k != "anchor"} for r in _records(app.env)]
        (Path(app.outdir) / "ledger.json").write_text(json.dumps(records, indent=1))


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("chapter_notes")  # it gathers the records
    app.add_directive("ledger", LedgerDirective)
    app.connect("env-updated", _pages_to_refresh)
    app.connect("doctree-resolved", _render)
    app.connect("build-finished", _write_json)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
