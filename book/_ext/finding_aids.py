"""Two pages' worth of links gathered from the chapters: a gallery of figures, and the index.

``{gallery}`` takes a line for each figure: its name, a colon, and a title.
``{subject-index}`` lists the chapters' ``{index}`` entries.
"""

from collections import defaultdict
from html import escape
from itertools import groupby

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective


class Pending(nodes.General, nodes.Element):
    """Stands for links until every chapter has been read."""


class PendingDirective(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        self.env.metadata[self.env.docname]["gathers_links"] = True
        return [Pending(kind=self.name, lines=[line for line in self.content if line])]


def _note_figures(app: Sphinx, tree: nodes.document) -> None:
    app.env.metadata[app.env.docname]["figures"] = {
        name: (image["uri"], image.get("alt", ""))
        for figure in tree.findall(nodes.figure)
        for name in figure["names"]
        for image in figure.findall(nodes.image)
    }


def _gallery(app: Sphinx, page: str, lines: list[str]) -> str:
    figures = {
        name: (chapter, *image)
        for chapter, data in app.env.metadata.items()
        for name, image in data.get("figures", {}).items()
    }
    cards = []
    for name, title in (line.split(": ", 1) for line in lines):
        if name not in figures:
            if not app.config.book_is_preview:
                logging.getLogger(__name__).warning(f"no figure is named {name}", location=page)
            continue
        chapter, uri, alt = figures[name]
        source = "../" * page.count("/") + "_images/" + app.env.images[uri][1]
        cards.append(
            f'<a href="{app.builder.get_relative_uri(page, chapter)}">'
            f'<img src="{source}" alt="{escape(alt)}"><span>{escape(title)}</span></a>'
        )
    return f'<div class="gallery">{"".join(cards)}</div>'


def _index(app: Sphinx, page: str) -> str:
    links = defaultdict(list)
    for chapter in app.env.collect_relations():
        for _, term, anchor, *_ in app.env.domaindata["index"]["entries"].get(chapter, []):
            if anchor.startswith("index-"):  # the rest belong to the API reference
                address = f"{app.builder.get_relative_uri(page, chapter)}#{anchor}"
                title = escape(app.env.titles[chapter].astext())
                links[term.replace("; ", ", ")].append(f'<a href="{address}">{title}</a>')
    letters = groupby(sorted(links, key=str.casefold), key=lambda term: term[0].upper())
    return "".join(
        f'<p class="index-letter">{letter}</p><ul class="subject-index">'
        + "".join(f"<li>{escape(term)}: {'; '.join(links[term])}</li>" for term in terms)
        + "</ul>"
        for letter, terms in letters
    )


def _render(app: Sphinx, tree: nodes.document, page: str) -> None:
    for node in list(tree.findall(Pending)):
        is_gallery = node["kind"] == "gallery"
        markup = _gallery(app, page, node["lines"]) if is_gallery else _index(app, page)
        node.replace_self(nodes.raw("", markup, format="html"))


def _pages_to_refresh(app: Sphinx, env: BuildEnvironment) -> list[str]:
    return [page for page, data in env.metadata.items() if data.get("gathers_links")]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("gallery", PendingDirective)
    app.add_directive("subject-index", PendingDirective)
    app.connect("doctree-read", _note_figures, priority=900)
    app.connect("env-updated", _pages_to_refresh)
    app.connect("doctree-resolved", _render)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
