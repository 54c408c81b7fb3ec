"""Every built page, in a real browser."""

import pytest

from tests.site.built import PAGES, SITE, leads_somewhere, parsed

FAULTS = """async () => {
    document.querySelectorAll("details").forEach(fold => fold.open = true);
    await window.MathJax?.startup?.promise;
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = document.querySelector(".bd-article, main").cloneNode(true);
    prose.querySelectorAll("pre, code, script, .math").forEach(element => element.remove());
    return {
        mathematics: all(".math")
            .filter(e => !e.querySelector("mjx-container") || e.querySelector("mjx-merror"))
            .map(e => e.textContent),
        markup: prose.textContent.match(/\\$[^$]{1,40}\\$|\\\\[a-z]{3,}|\\{[a-z:]+\\}`/g) ?? [],
        images: all("img").filter(e => !e.naturalWidth).map(e => e.src),
        sideways: [document.documentElement.scrollWidth].filter(width => width > 390),
    };
}"""
WITH_SLIDERS = [name for name in PAGES if parsed(SITE / name).select(".plotly-graph-div")]


@pytest.mark.parametrize("name", [*PAGES, "genindex.html"])
def test_a_page_renders_on_a_phone(page, address, name):
    page.goto(address + name)
    assert page.evaluate(FAULTS) == {"mathematics": [], "markup": [], "images": [], "sideways": []}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    links = [a["href"] for a in parsed(SITE / name).select("a[href]") if "://" not in a["href"]]
    assert links
    assert [link for link in links if not leads_somewhere(link, SITE / name)] == []


@pytest.mark.parametrize("name", [name for name in PAGES if parsed(SITE / name).select(".cell")])
def test_a_chapter_has_described_figures(name):
    document = parsed(SITE / name)
    for image in document.select("article .cell_output img"):
        assert len(image["alt"].split()) > 3
        assert image.find_parent("figure").figcaption.text.strip()


@pytest.mark.parametrize("name", WITH_SLIDERS)
def test_a_slider_moves_its_curves(page, address, name):
    page.goto(address + name)
    for figure in page.locator(".plotly-graph-div").all():
        curves = (
            "e => [...e.querySelectorAll('.scatterlayer .js-line')].map(c => c.outerHTML).join()"
        )
        rail, seen = figure.locator(".slider-rail-touch-rect"), set()
        rail.scroll_into_view_if_needed()
        for x in 4, rail.bounding_box()["width"] - 4:
            rail.click(position={"x": x, "y": 5}, force=True)
            page.wait_for_function("e => !e._transitioning", arg=figure.element_handle())
            seen.add(figure.evaluate(curves))
        assert len(seen - {""}) == 2


def test_search_finds_a_term(page, address):
    page.goto(address + "search.html?q=uniformisation")
    page.wait_for_selector("#search-results a[href*='foundations/chains']")
    assert page.locator("#search-results li").count() > 1
