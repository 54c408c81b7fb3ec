"""The notebooks that the site offers, against the pages that Sphinx wrote."""

import json
import re
import subprocess
import sys

import nbformat
import pytest
from bs4 import BeautifulSoup
from nbconvert import HTMLExporter
from nbconvert.filters import markdown2html

from qlib.commands import inputs
from qlib.commands.chapters import read_chapter
from qlib.commands.execution import saved_run
from qlib.commands.kernels import code_cells
from qlib.commands.plain_notebook import plain_notebook
from tests.site.built import PAGES, ROOT, SITE, parsed

CHAPTERS = [name for name in PAGES if parsed(SITE / name).select(".cell")]
MYST = re.compile(r"\{[a-z:-]+\}`|(```|:::)\{|^\([\w-]+\)=$|^:[a-z-]+:|\$\$ *\(", re.MULTILINE)


def download(name):
    (link,) = parsed(SITE / name).select("a.btn[href$='.ipynb']")
    return nbformat.read((SITE / name).parent / link["href"], as_version=4)


def prose(notebook):
    return "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def words(element):
    """Return the letters and digits of a paragraph, without the site's marks."""
    text = "".join(t for t in element.strings if not t.find_parent("a", class_="check-mark"))
    return re.sub(r"[\W_]", "", text)


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_download_is_executed_and_plain(name):
    notebook, article = download(name), parsed(SITE / name).article
    nbformat.validate(notebook)
    assert "Do not run `pip install qlib`" in notebook.cells[0].source
    assert not MYST.search(prose(notebook))
    assert not re.search("mystnb|jupytext|data-ledger|scrapbook", json.dumps(notebook))
    assert all(cell.execution_count for cell in code_cells(notebook))
    assert json.dumps(notebook).count("iVBORw0KGgo") == len(article.select(".cell_output img"))
    for cell in code_cells(notebook):
        if "hide-input" in cell.metadata.get("tags", []):
            assert cell.metadata.jupyter.source_hidden
    everything = "\n".join(cell.source for cell in notebook.cells)
    for cell in code_cells(read_chapter((ROOT / name).with_suffix(".md"))):
        assert cell.source.strip() in everything


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_download_has_the_pages_words_and_numbers(name):
    """Every paragraph, and so every reference, citation and glued value."""
    text, article = prose(download(name)), parsed(SITE / name).article
    shown = BeautifulSoup(markdown2html(text), "html.parser")
    ours = words(shown)
    paragraphs = article.select("p:not(.admonition-title, .cell_output p), figcaption p")
    assert [p.text for p in paragraphs if words(p) not in ours] == []
    equations = [found.text.strip("()#") for found in article.select(".eqno")]
    assert re.findall(r"\\tag\{(.*)\}", text) == equations
    titles = [title.text for title in shown.select("strong")]
    for number in article.select(".caption-number"):
        assert any(f"{title} ".startswith(number.text.strip() + " ") for title in titles)
    folds = [fold.summary.text for fold in shown.select("details:not([open])")]
    solutions = [title.text.strip() for title in article.select(".solution > .admonition-title")]
    assert [title for title in folds if title.startswith("Solution")] == solutions


@pytest.mark.parametrize("name", CHAPTERS)
def test_the_sources_alone_give_the_sites_numbers(name):
    source = (ROOT / name).with_suffix(".md")
    notebook = read_chapter(source)
    run = nbformat.from_dict(inputs.load(saved_run(source, ROOT, SITE.parent / "runs"))["notebook"])
    for cell, done in zip(code_cells(notebook), code_cells(run), strict=True):
        cell.update(outputs=done.outputs, execution_count=done.execution_count)
    plain, problems = plain_notebook(notebook, source)
    assert (prose(plain), problems) == (prose(download(name)), [])


def test_a_download_runs_alone_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbformat.write(download("book/foundations/mm1.html"), tmp_path / "mm1.ipynb")
    command = [sys.executable, "-m", "qlib", "run", "mm1.ipynb", "-p", "service_rate", "3"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.split()[:2] == ["mean", "0.5"]


def test_every_short_notebook_is_offered():
    links = parsed(SITE / "book/guide/install.html").select("article a[href$='.ipynb']")
    assert [link.text for link in links] == sorted(p.name for p in ROOT.glob("notebooks/*.ipynb"))
    for link in links:
        offered = nbformat.read(SITE / "book/guide" / link["href"], as_version=4)
        nbformat.validate(offered)
        assert "pip install" in offered.cells[0].source
        assert offered.cells[1:] == nbformat.read(ROOT / "notebooks" / link.text, 4).cells


@pytest.mark.parametrize("from_disk", [False, True])
@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("book/foundations/mm1.html", "book/foundations/mm1.ipynb"),
        ("book/guide/install.html", "notebooks/batch-queue.ipynb"),
    ],
)
def test_a_click_saves_the_file(browser, address, from_disk, name, saved):
    with browser.new_page() as page:
        page.goto((SITE / name).as_uri() if from_disk else address + name)
        if "foundations" in name:
            page.click(".dropdown-download-buttons > button")
        with page.expect_download() as started:
            page.click(f"a[href$='{saved}']")
        assert started.value.suggested_filename == saved.rpartition("/")[2]
        assert started.value.path().read_bytes() == (SITE / "_sources" / saved).read_bytes()


@pytest.mark.parametrize("name", ["book/foundations/mm1.html", "book/batch/sojourn.html"])
def test_a_slider_survives_export_with_no_network(browser, tmp_path, name):
    exported = tmp_path / "exported.html"
    exported.write_text(HTMLExporter().from_notebook_node(download(name))[0], encoding="utf-8")
    with browser.new_page() as page:
        page.route(re.compile("^http"), lambda route: route.abort())
        page.goto(exported.as_uri())
        figure, seen = page.locator(".plotly-graph-div").first, set()
        for key in "Home", "End":
            figure.locator("input").press(key)
            curves = [curve.get_attribute("d") for curve in figure.locator(".curve").all()]
            assert curves and all(curve.count("L") > 20 and "NaN" not in curve for curve in curves)
            seen.add(tuple(curves))
        assert len(seen) == 2
