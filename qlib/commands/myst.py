"""MyST text as a tree of blocks, by the parser that the site uses, with its directives opened."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import yaml
from markdown_it import MarkdownIt
from markdown_it.renderer import RendererHTML
from markdown_it.tree import SyntaxTreeNode
from myst_parser.config.main import MdParserConfig
from myst_parser.parsers.mdit import create_md_parser

Block = SyntaxTreeNode
EQUATION = "displaymath"  # Sphinx's name for their counter
_NOT_MARKDOWN = {"math", "code", "code-block", "index", "gallery", "eval-rst", "raw"}


class Directive(NamedTuple):
    """A fenced directive. The blocks of its body are its node's children."""

    name: str
    argument: str
    options: dict[str, Any]
    body: str


class Counted(NamedTuple):
    """Something that the site numbers: what it is, such as "lemma", and its label if any."""

    kind: str
    label: str


@functools.cache
def parser(inline: bool) -> MarkdownIt:
    """Return the parser. Blocks alone are enough for numbering, and are much quicker."""
    extensions = {"amsmath", "dollarmath", "colon_fence", "deflist"}
    made = create_md_parser(MdParserConfig(enable_extensions=extensions), RendererHTML)
    # Without `text_join`, an escaped character keeps the form that it was written in.
    return made.disable(["text_join", "front_matter", *([] if inline else ["inline"])])


def blocks(text: str, links: dict[str, Any]) -> list[Block]:
    """Parse text, and add its definitions of links to `links`."""
    tree = SyntaxTreeNode(parser(inline=False).parse(text + "\n", links))
    for node in list(tree.walk(include_self=False)):
        if node.type in ("fence", "colon_fence") and node.info.strip().startswith("{"):
            node.meta["directive"] = found = _split(node.info.strip(), node.content)
            if found.name not in _NOT_MARKDOWN:
                node.children = blocks(found.body, links)
    return tree.children


def _split(info: str, content: str) -> Directive:
    name, _, argument = info[1:].partition("}")
    lines = content.splitlines()
    options: dict[str, Any] = {}
    if lines[:1] == ["---"] and "---" in lines[1:]:
        end = lines.index("---", 1)
        options, lines = yaml.safe_load("\n".join(lines[1:end])) or {}, lines[end + 1 :]
    while lines and lines[0].startswith(":") and not lines[0].startswith(":::"):
        key, _, value = lines.pop(0)[1:].partition(":")
        options[key] = value.strip()
    return Directive(name, argument.strip(), options, "\n".join(lines).strip("\n"))


def walk(nodes: Iterable[Block]) -> Iterator[Block]:
    """Yield every block, in reading order."""
    for node in nodes:
        yield from node.walk()


def counted(node: Block) -> Counted | None:
    """Say what a block is, if the site gives it a number."""
    if node.type == "math_block_label":
        return Counted(EQUATION, node.info)
    if node.type == "amsmath":
        return None if node.meta["numbered"] == "*" else Counted(EQUATION, "")
    if "directive" not in node.meta or "nonumber" in node.meta["directive"].options:
        return None
    name, argument, options, body = node.meta["directive"]
    label = options.get("label") or options.get("name") or ""
    if name in ("exercise", "exercise-start"):
        return Counted("exercise", label)
    if name.startswith("prf:") and name != "prf:proof":
        return Counted(name.removeprefix("prf:"), label)
    if name == "math" and label:
        return Counted(EQUATION, label)
    if (name == "figure" and body) or (name in ("table", "list-table") and argument):
        return Counted(name.removeprefix("list-"), label)
    return None


def figure_of(cell: Any) -> dict[str, Any]:
    """Return the name and caption of the figure that a code cell draws, if it has a caption."""
    figure = cell.metadata.get("mystnb", {}).get("figure", {})
    return figure if figure.get("caption") else {}
