"""The published ledger, against the lists of the sources' figures and numbered results."""

import json
from pathlib import Path

import pytest

from tests.site.built import SITE, leads_somewhere, parsed

LEDGER = json.loads((SITE / "ledger.json").read_text())
ITEMS = {
    path.stem: path.read_text().splitlines()
    for path in sorted(Path(__file__).parent.glob("items/*.txt"))
}


def recorded(source, *statuses):
    own = [record for record in LEDGER if record["source"] == source]
    return {record["item"] for record in own if record["status"] in statuses or not statuses}


@pytest.mark.parametrize("source", ITEMS)
def test_every_item_has_an_entry(source):
    assert set(ITEMS[source]) - recorded(source) == set()


def test_all_28_figures_are_drawn():
    # Bor's Figs. A.1 to A.3 are program listings.
    figures = {
        (source, item)
        for source, items in ITEMS.items()
        for item in items
        if item.startswith("Fig.") and not item.startswith("Fig. A")
    }
    assert len({(source, item.rstrip("ab")) for source, item in figures}) == 28
    assert {figure for figure in figures if figure[1] not in recorded(figure[0], "drawn")} == set()


def test_every_entry_links_to_its_evidence_and_is_within_tolerance():
    for record in LEDGER:
        assert leads_somewhere(record["page"], SITE / "ledger.json"), record
        if record["status"] not in ("drawn", "read"):
            assert record["difference"] <= record["tolerance"], record


def test_the_corrections_page_puts_the_most_serious_first():
    severity = {record["page"]: record["severity"] for record in LEDGER if "severity" in record}
    links = parsed(SITE / "book/reference/corrections.html").select(".ledger-entries a")
    shown = [severity[link["href"].removeprefix("../../")] for link in links]
    assert shown == sorted(severity.values(), key=["major", "moderate", "minor"].index)
