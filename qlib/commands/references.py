"""What a chapter can refer to, read from the book's sources: labels, numbers and citations."""

import contextlib
import functools
import re
from collections import Counter
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

from nbformat.v4 import new_markdown_cell
from pybtex.database.input.bibtex import Parser

from qlib.commands import CommandError, myst
from qlib.commands.chapters import pages, read_chapter, read_yaml


class Target(NamedTuple):
    """A place on a page. One that has a number is the page's `place`-th of its counter, from 0."""

    page: Path
    label: str
    kind: str
    title: str
    place: int = 0


class Book:
    """The book that a page belongs to. A page that is in none is a book by itself."""

    def __init__(self, page: Path, root: Path | None = None) -> None:
        root = root or next((f for f in page.parents if (f / "_toc.yml").is_file()), None)
        self.root = root or page.parent
        self.config: dict[str, Any] = {}
        self.chapters: dict[Path, str | None] = {}
        # A chapter can be run outside a book, or while the book's contents are in disorder.
        with contextlib.suppress(CommandError):
            self.config = read_yaml(self.root / "_config.yml")
            self.chapters = _chapter_numbers(self.root)
        self.chapters.setdefault(page, None)
        settings = (self.config.get("sphinx") or {}).get("config") or {}
        self._shared_counters = settings.get("prf_realtyp_to_countertyp", {})

    def counter(self, kind: str) -> str:
        """Return the counter for a kind, since lemmas may be counted with theorems."""
        return self._shared_counters.get(kind, kind)

    def targets(self, page: Path) -> list[Target]:
        """Return a page's title, then its labelled or numbered places in reading order."""
        seen: Counter[str] = Counter()
        found = []
        for target in _survey(page, page.read_bytes()):
            found.append(target._replace(place=seen[self.counter(target.kind)]))
            seen[self.counter(target.kind)] += 1
        return found

    def count(self, page: Path, counter: str) -> int:
        """Return how far a page advances a counter."""
        return sum(self.counter(target.kind) == counter for target in self.targets(page))

    def number(self, page: Path, kind: str, place: int) -> str:
        """Return a number such as "5.2". Pages of one chapter, or of none, count on together."""
        chapter = self.chapters[page]
        for other, its_chapter in self.chapters.items():
            if other == page:
                break
            if its_chapter == chapter:
                place += self.count(other, self.counter(kind))
        return f"{chapter}.{place + 1}" if chapter else str(place + 1)

    def find(self, label: str, near: Path, equation: bool = False) -> Target | None:
        """Return what has a label. Equations have labels of their own."""
        # Parsing is the cost, so pass over a page that cannot define the label.
        defined = re.compile(
            rf"(?:\(|label:|name:)[ \"']*{re.escape(label.lower())}(?![\w-])".encode()
        )
        for page in (near, *self.chapters):
            if page == near or defined.search(page.read_bytes().lower()):
                for target in self.targets(page):
                    is_equation = target.kind == myst.EQUATION
                    if target.label.lower() == label.lower() and equation == is_equation:
                        return target
        return None

    def document(self, name: str, near: Path) -> Target | None:
        """Return the page that a path leads to, with or without its suffix."""
        path = (self.root / name[1:] if name.startswith("/") else near.parent / name).resolve()
        found = [page for page in self.chapters if path in (page, page.with_suffix(""))]
        return self.targets(found[0])[0] if found else None

    def address(self, target: Target) -> str:
        """Return a place's address on the web, if the book's settings give the site's."""
        site = (self.config.get("html") or {}).get("baseurl")
        if not site or self.chapters[target.page] is None:
            return ""
        page = target.page.relative_to(self.root).with_suffix(".html").as_posix()
        anchor = f"equation-{target.label}" if target.kind == myst.EQUATION else target.label
        return f"{site.rstrip('/')}/{page}#{anchor}".rstrip("#")

    @functools.cached_property
    def works(self) -> Any:
        """The entries of the bibliography, by key."""
        names = self.config.get("bibtex_bibfiles") or []
        files = [str(self.root / name) for name in names if (self.root / name).is_file()]
        return Parser(encoding="utf-8").parse_files(files).entries


def _chapter_numbers(root: Path) -> dict[Path, str | None]:
    """Return each page's chapter, such as "5", or "" where the contents give it no number."""
    toc = read_yaml(root / "_toc.yml")
    everywhere = (toc.get("defaults") or {}) | (toc.get("options") or {})
    heads = [
        (entry.get("file") or entry.get("glob") or "", (everywhere | part).get("numbered"))
        for part in toc.get("parts") or [toc]
        for entry in part.get("chapters") or []
    ]
    numbers: dict[Path, str | None] = {}
    last, current = 0, ""
    for page in pages(root):
        names = [path.relative_to(root).as_posix() for path in (page, page.with_suffix(""))]
        for pattern, numbered in heads:
            if any(fnmatch(name, pattern) for name in names):
                last += bool(numbered)
                current = str(last) if numbered else ""
                break
        numbers[page] = current
    return numbers


@functools.lru_cache(maxsize=256)
def _survey(page: Path, content: bytes) -> list[Target]:
    try:
        notebook = read_chapter(page)
    except CommandError:
        notebook = None  # another page's fault must not stop this one
    cells = notebook.cells if notebook else [new_markdown_cell(content.decode(errors="replace"))]
    found, titles, waiting = [], [], []
    for cell in cells:
        if figure := myst.figure_of(cell):
            found.append(Target(page, figure.get("name", ""), "figure", figure["caption"].strip()))
        for node in myst.walk(myst.blocks(cell.source, {}) if cell.cell_type == "markdown" else []):
            if node.type == "myst_target":
                waiting.append(node.content)
                continue
            directive = node.meta.get("directive")
            title = directive.argument if directive else ""
            if node.type == "heading":
                title = node.children[0].content
                titles += [title] * (node.tag == "h1")
            if counted := myst.counted(node):
                label = counted.label or (waiting.pop() if waiting else "")
                found.append(Target(page, label, counted.kind, title))
            elif directive:
                waiting += [
                    directive.options[k] for k in ("label", "name") if k in directive.options
                ]
            found += [Target(page, label, "", title) for label in waiting]
            waiting = []
    return [Target(page, "", "", titles[0] if titles else page.stem), *found]
