"""Moves a chapter's ledger lines out of its text, into a folded table under its notes.

Each check leaves a small mark that links to its row. A folded cell that only checks moves too.
"""

import json
import re
from collections import Counter
from html import escape, unescape

from docutils import nodes
from ledger_pages import OWNERS, STATUSES, Record, badge, finding
from sphinx.application import Sphinx
from sphinx.util import logging

HEADING = "Notes on the source"
_RECORD = re.compile(r'data-ledger="([^"]*)"')


def _html(markup: str) -> nodes.raw:
    return nodes.raw("", markup, format="html")


def _parts(cell: nodes.Element, kind: str) -> list[nodes.Element]:
    return [part for part in cell.children if part.get("nb_element") == kind]


def _take_records(cell: nodes.Element) -> list[Record]:
    """Remove a cell's ledger lines, and return what they record."""
    records = []
    for outputs in _parts(cell, "cell_code_output"):
        for output in list(outputs.children):
            markup = "".join(node.astext() for node in output.findall(nodes.raw))
            if found := _RECORD.findall(markup):
                records += [json.loads(unescape(text)) for text in found]
                outputs.remove(output)
        if not outputs.children:
            cell.remove(outputs)
    return records


def _label(record: Record) -> str:
    return escape(f"{OWNERS[record['source']]} {record['item']}".strip())


def _is_marked(record: Record) -> bool:
    return "measure" in record


def _mark(record: Record, number: int) -> str:
    sign = "†" if record["status"] == "corrected" else "✓"
    meaning = f"{_label(record)}: {record['status']}. {escape(record['claim'])}"
    return (
        f'<a class="check-mark ledger-{record["status"]}" id="mark-{record["anchor"]}" '
        f'href="#{record["anchor"]}" title="{meaning}" aria-label="{meaning}">{sign}{number}</a>'
    )


def _place_marks(cell: nodes.Element, markup: str, cell_stays: bool) -> None:
    """Put the marks on the result or the paragraph just above, or else on a line of their own."""
    above = cell.parent.children[: cell.parent.index(cell)]
    above = [node for node in above if not isinstance(node, nodes.target | nodes.comment)]
    if above and above[-1].tagname == "proof_node":
        above.pop()
    last = above[-1] if above and not cell_stays else None
    if isinstance(last, nodes.paragraph):
        last += _html(markup)
    elif last is not None and last.get("realtype"):
        last[0] += _html(markup)
    else:
        line = nodes.paragraph("", "", _html(markup), classes=["check-marks"])
        cell.parent.insert(cell.parent.index(cell) + 1, line)


def _row(record: Record, number: int, code: int | None) -> str:
    place = f'<a href="#mark-{record["anchor"]}">{number}</a>' if _is_marked(record) else number
    link = f' <small><a href="#check-code-{code}">Code</a></small>' if code else ""
    return (
        f'<tr id="{record["anchor"]}" data-ledger="{escape(json.dumps(record))}">'
        f"<td>{place}</td><td>{_label(record)}<br>{badge(record)}</td>"
        f"<td>{finding(record)}{link}</td></tr>"
    )


def _notes_section(tree: nodes.document) -> nodes.section:
    chapter = next(tree.findall(nodes.section))
    for section in chapter.children:
        if isinstance(section, nodes.section) and section[0].astext() == HEADING:
            return section
    section = nodes.section("", nodes.title("", HEADING), ids=[nodes.make_id(HEADING)])
    chapter += section
    return section


def _gather(app: Sphinx, tree: nodes.document) -> None:
    records: list[Record] = []
    rows: list[str] = []
    code: list[nodes.Element] = []
    for cell in list(tree.findall(nodes.container)):
        if cell.get("nb_element") != "cell_code" or not (found := _take_records(cell)):
            continue
        moves = "tag_hide-input" in cell["classes"] and not _parts(cell, "cell_code_output")
        numbered = list(enumerate(found, len(records) + 1))
        if marks := "".join(_mark(record, n) for n, record in numbered if _is_marked(record)):
            _place_marks(cell, marks, cell_stays=not moves)
        if moves:
            cell.parent.remove(cell)
            code.append(cell)
            cell["ids"].append(f"check-code-{len(code)}")
            span = "–".join(map(str, sorted({numbered[0][0], numbered[-1][0]})))
            cell["prompt_show"], cell["prompt_hide"] = f"Code for {span}", f"Hide code for {span}"
        rows += [_row(record, n, len(code) if moves else None) for n, record in numbered]
        records += found
    app.env.metadata[app.env.docname]["ledger"] = records
    if not records:
        return
    if len({record["anchor"] for record in records}) < len(records):
        logging.getLogger(__name__).warning("a ledger entry is repeated", location=app.env.docname)
    counts = Counter(record["status"] for record in records)
    tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
    opening = _html(
        f'<details class="chapter-checks"><summary>Checks in this chapter: {tally}</summary>'
        '<div class="ledger-scroll"><table class="table ledger-entries"><thead><tr><th>No.</th>'
        f"<th>Item</th><th>Finding</th></tr></thead><tbody>{''.join(rows)}</tbody></table></div>"
    )
    section = _notes_section(tree)
    # After the paragraph that says whose work this is.
    after = 2 if len(section) > 1 and isinstance(section[1], nodes.paragraph) else 1
    section[after:after] = [opening, *code, _html("</details>")]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", _gather, priority=400)  # before the page's contents are listed
    app.add_js_file("unfold.js")
    return {"parallel_read_safe": True, "parallel_write_safe": True}
