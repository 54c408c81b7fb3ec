"""The site as `make book` leaves it."""

import functools
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup

from qlib.commands.chapters import pages

ROOT = Path(__file__).parents[2]
SITE = ROOT / "_build/html"
PAGES = [path.relative_to(ROOT).with_suffix(".html").as_posix() for path in pages(ROOT)]


@functools.cache
def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@functools.cache
def anchors(path):
    return {"", *(element["id"] for element in parsed(path).select("[id]"))}


def leads_somewhere(link, source):
    parts = urlsplit(link)
    target = (source.parent / unquote(parts.path)).resolve() if parts.path else source
    if not (target.is_file() and target.is_relative_to(SITE.resolve())):
        return False
    return target.suffix != ".html" or unquote(parts.fragment) in anchors(target)
