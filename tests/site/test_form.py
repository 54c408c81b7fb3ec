"""The form of a chapter, as built: marks, notes and numbers."""

import copy
import json
import re

import pytest

from tests.site.built import PAGES, SITE, parsed

LEDGER = json.loads((SITE / "ledger.json").read_text())
CHAPTERS = [name for name in PAGES if not re.search("intro|guide|reference", name)]
FOUNDATIONS = [name for name in CHAPTERS if "foundations" in name]
LABEL = re.compile(
    r"\(\d+\.\d+\)|\b(Figs?\.|Figure|Theorem|Prop\.|Proposition|Corollary|Lemma|Eqs?\.) \(?\d"
)
OWNER = re.compile(r"thesis|paper|source|Bor|Pinotsi|Alfa|Vigliotti|Thornley|\b([Ii]ts|[Hh]er) ")


def article(name):
    return parsed(SITE / name).select_one("article")


@pytest.mark.parametrize("name", CHAPTERS)
def test_checks_are_marks_in_the_text_and_rows_in_the_notes(name):
    page = article(name)
    records = [record for record in LEDGER if record["page"].startswith(f"{name}#")]
    anchors = [record["page"].partition("#")[2] for record in records]
    notes = page.select("h1 ~ section")[-1]
    assert notes["id"] == "notes-on-the-source"
    (table,) = notes.select("details.chapter-checks:not([open])")
    assert anchors and [row["id"] for row in table.select("tbody tr[id]")] == anchors
    assert not page.select("p.ledger")
    compared = [f"#{a}" for a, record in zip(anchors, records, strict=True) if "measure" in record]
    assert sorted(mark["href"] for mark in page.select("a.check-mark")) == sorted(compared)


@pytest.mark.parametrize("name", CHAPTERS)
def test_everything_is_numbered_by_chapter(name):
    page, chapter = article(name), CHAPTERS.index(name) + 1
    for kind in (
        "figcaption .caption-number",
        ".eqno",
        "div.proof .caption-number",
        "div.exercise .caption-number",
    ):
        numbers = [
            re.search(r"[\d.]*\d", found.text.replace("Fig.", ""))[0] for found in page.select(kind)
        ]
        assert numbers == [f"{chapter}.{k + 1}" for k in range(len(numbers))], kind
    assert page.select("figcaption .caption-number") and page.select("div.exercise")


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_sources_number_comes_with_its_owner(name):
    page = copy.copy(article(name))
    for ours in page.select("a, .math, .caption-number, .admonition-title, .chapter-checks"):
        ours.extract()
    texts = [paragraph.text for paragraph in page.select("p")]
    assert [text for text in texts if LABEL.search(text) and not OWNER.search(text)] == []


@pytest.mark.parametrize("name", FOUNDATIONS)
def test_a_foundation_proves_its_results_and_sets_exercises(name):
    results = article(name).select("div.proof:not(#proof)")
    assert results
    assert all(result.find_next_sibling().get("id") == "proof" for result in results)
    assert len(article(name).select("div.exercise")) in (4, 5)


def test_a_mark_opens_its_row_and_the_row_leads_back(page, address):
    page.goto(address + FOUNDATIONS[0])
    mark = page.locator("a.check-mark").first
    row = page.locator(mark.get_attribute("href"))
    assert not row.is_visible()
    mark.click()
    row.wait_for(state="visible")
    row.locator("a").first.click()
    assert page.url.endswith("#" + mark.get_attribute("id"))
