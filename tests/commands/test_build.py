import json
import shutil
from pathlib import Path

import pytest

from tests.commands.support import ROOT, chapter

CONFIG = """\
only_build_toc_files: true
execute: {execute_notebooks: cache}
sphinx:
  local_extensions: {ledger_pages: book/_ext}
"""
CHECK = """\
from qlib.presentation import Ledger
Ledger("book").extended("Sum", "Two and two.", 2 + 2, {}, routes="addition against counting")"""


@pytest.fixture
def book(qlib, tmp_path):
    """Return a function that writes a book of one chapter."""
    shutil.copytree(ROOT / "book/_ext", "book/_ext")
    Path("_config.yml").write_text(CONFIG)
    Path("_toc.yml").write_text("format: jb-book\nroot: book/one\n")

    def write(code, prose=""):
        body = f"{prose}\n\n```{{code-cell}} ipython3\n{code}\n```"
        Path("book/one.md").write_text(chapter("one", body))

    return write


def test_a_failed_check_fails_every_build_until_it_is_mended(qlib, book, tmp_path):
    book(CHECK.format(5))
    for _ in range(2):
        status, _, err = qlib("build")
        assert status == 1 and "book/one.md failed" in err and "CheckFailed" in err
    book(CHECK.format(4))
    status, out, _ = qlib("build")
    site = tmp_path / "_build/html"
    assert status == 0 and out.endswith(f"The book is at {(site / 'index.html').as_uri()}\n")
    assert (site / "index.html").is_file()
    assert [entry["item"] for entry in json.loads((site / "ledger.json").read_text())] == ["Sum"]


def test_a_warning_from_a_cell_is_an_error(qlib, book):
    book("import warnings; warnings.warn('three digits')")
    status, _, err = qlib("build")
    assert status == 1 and "three digits" in err


def test_a_warning_from_a_page_fails_every_build(qlib, book):
    book("1", "{nonsense}`x`")
    for _ in range(2):
        status, _, err = qlib("build")
        assert status == 1 and "nonsense" in err and "Traceback" not in err


def test_what_is_not_a_book_is_refused(qlib, book):
    assert "there is no such file" in qlib("build").err
    assert "it has no _config.yml" in qlib("build", "book").err
    assert "--only needs pages" in qlib("build", "--only", "absent.md").err
    Path("_config.yml").write_text("")
    assert "must hold settings" in qlib("build").err


@pytest.mark.parametrize("address", ["", "https://github.com/owner/book"])
def test_buttons_come_with_a_repository_address(qlib, book, address):
    book("1 + 1")
    shutil.copytree(ROOT / "book/_static", "book/_static")
    shutil.copy(ROOT / "book/references.bib", "book")
    settings = (ROOT / "_config.yml").read_text()
    Path("_config.yml").write_text(settings.replace('url: ""', f'url: "{address}"'))
    assert qlib("build").status == 0
    page = Path("_build/html/book/one.html").read_text()
    for link in f"{address}/blob/main/book/one.md", "mybinder.org/v2/gh/owner/book/main":
        assert (link in page) == bool(address)
    assert ("dropdown-launch-buttons" in page) == ("btn-source" in page) == bool(address)
