"""Blocks of MyST as the plain Markdown that Jupyter shows."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable

from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin

from qlib.commands import myst
from qlib.commands.myst import Block, Directive
from qlib.commands.plain_inline import Inline, name_of

_UNSEEN = {"myst_target", "myst_line_comment", "myst_block_break"}
_NOTES = {"note", "tip", "hint", "important", "warning", "caution", "attention", "danger", "error"}
_RULES = {"text-align:left": ":--", "text-align:center": ":-:", "text-align:right": "--:"}
_ENVIRONMENT = re.compile(r"\\begin\{(\w+\*?)\}.*?\\end\{\1\}|\\substack\{.*\}", re.DOTALL)
_TEX_COMMENT = re.compile(r"(?<!\\)%.*")
_TO_HTML = MarkdownIt().use(dollarmath_plugin)
_TO_HTML.add_render_rule("math_inline", lambda _, tokens, i, *rest: f"${tokens[i].content}$")


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty."""
    return "\n\n".join(filter(None, parts))


def fold(title: str, body: str) -> str:
    """Return text that stays closed until its title is clicked."""
    # Markdown is not read inside a summary.
    summary = f"<summary><b>{_TO_HTML.renderInline(title)}</b></summary>"
    return paragraphs(f"<details>\n{summary}", body, "</details>")


def fenced(code: str, language: str) -> str:
    """Return a block of code, whatever backticks it holds."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code))])
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"


def table(rows: list[list[str]], rules: Iterable[str] = ()) -> str:
    """Return a table whose first row is its header."""
    lines = [rows[0], list(rules) or ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |".replace("\n", " ") for line in lines)


def caption(kind: str, number: str, text: str) -> str:
    """Return a caption, given its converted text."""
    return f"**{name_of(kind, number)}** {text}" if number else text


def _boxed(title: str, body: str) -> str:
    # Not "> ", which Jupyter would pass on to the mathematics.
    return paragraphs("<blockquote>", title, body, "</blockquote>")


def _equation(tex: str, number: str) -> str:
    lines = [line.rstrip() for line in _TEX_COMMENT.sub("", tex).splitlines() if line.strip()]
    tex = textwrap.dedent("\n".join(lines))
    if r"\\" in _ENVIRONMENT.sub("", tex):  # Sphinx supplies the environment
        tex = f"\\begin{{aligned}}\n{tex}\n\\end{{aligned}}"
    return f"$$\n{tex}\n\\tag{{{number}}}\n$$" if number else f"$$\n{tex}\n$$"


class Blocks:
    """Converts the blocks of one page. They must come in reading order, for it counts them."""

    def __init__(self, inline: Inline) -> None:
        self.inline = inline
        self._seen: Counter[str] = Counter()

    def __call__(self, nodes: Iterable[Block]) -> str:
        """Return the blocks converted."""
        return paragraphs(*map(self._block, nodes))

    def next_number(self, kind: str) -> str:
        """Count one more of a kind, and return its number."""
        book = self.inline.book
        self._seen[book.counter(kind)] += 1
        return book.number(self.inline.page, kind, self._seen[book.counter(kind)] - 1)

    def solution_title(self, exercise: str) -> str:
        """Return the title of the solution to the exercise that has this label."""
        return f"Solution to {self.inline.reference('prf:ref', exercise)}"

    def _block(self, node: Block) -> str:
        counted = myst.counted(node)
        number = self.next_number(counted.kind) if counted else ""
        if "directive" in node.meta:
            return self._directive(node, node.meta["directive"], number)
        match node.type:
            case "paragraph" | "dd" | "dl":
                return self(node.children)
            case "inline":
                return self.inline(node.content)
            case "heading":
                chapter = node.tag == "h1" and self.inline.book.chapters[self.inline.page]
                start = "#" * int(node.tag[1]) + (f" {chapter}." if chapter else "")
                return f"{start} {self(node.children)}"
            case "math_block" | "math_block_label":
                return _equation(node.content, number)
            case "amsmath":
                name = node.meta["environment"]
                tex = node.content.replace(f"\\end{{{name}}}", f"\\tag{{{number}}}\\end{{{name}}}")
                return _equation(tex.replace(f"{{{name}}}", f"{{{name}*}}"), "")
            case "bullet_list" | "ordered_list":
                return self._list(node)
            case "table":
                rows = [row.children for part in node.children for row in part.children]
                rules = [_RULES.get(str(cell.attrs.get("style")), "---") for cell in rows[0]]
                return table([[self._cell(cell) for cell in row] for row in rows], rules)
            case "blockquote":
                return _boxed("", self(node.children))
            case "dt":
                return f"**{self(node.children)}**"
            case "fence" | "code_block":
                return fenced(node.content, node.info.strip())
            case "html_block":
                return node.content.rstrip()
            case "hr":
                return "***"
            case kind if kind in _UNSEEN:
                return ""
        return self.inline.refuse(f"the markup {node.type} has no plain form", self(node.children))

    def _list(self, node: Block) -> str:
        items = []
        for place, item in enumerate(node.children, int(node.attrs.get("start", 1))):
            mark = f"{place}. " if node.type == "ordered_list" else "- "
            items.append(mark + textwrap.indent(self(item.children), " " * len(mark)).lstrip())
        return ("\n\n" if any("\n\n" in item for item in items) else "\n").join(items)

    def _cell(self, node: Block) -> str:
        lines = [part.content for part in node.walk() if part.type == "inline"]
        return "<br>".join(self.inline(line, in_table=True) for line in lines)

    def _directive(self, node: Block, directive: Directive, number: str) -> str:
        name, argument, options, text = directive
        match name:
            case "index":
                return ""
            case "math":
                return _equation(paragraphs(argument, text), number)
            case "code" | "code-block":
                return fenced(text, argument)
            case "gallery":
                cards = [line.split(": ", 1) for line in text.splitlines() if line]
                named = [(title, self.inline.reference("numref", label)) for label, title in cards]
                return "\n".join(f"- {title}: {figure}" for title, figure in named)
            case "image" | "figure":
                picture = self.inline.image(argument, options.get("alt", ""))
                return paragraphs(picture, caption("figure", number, self(node.children)))
            case "table":
                title = caption("table", number, self.inline(argument))
                return paragraphs(title, self(node.children))
            case "list-table":
                lists = [item.children[0] for item in node.children[0].children]
                rows = [[self._cell(cell) for cell in row.children] for row in lists]
                header = [] if int(options.get("header-rows", 0)) else [[" "] * len(rows[0])]
                title = caption("table", number, self.inline(argument))
                return paragraphs(title, table(header + rows))
            case "solution":
                return fold(self.solution_title(argument), self(node.children))
        return self._box(node, directive, number)

    def _box(self, node: Block, directive: Directive, number: str) -> str:
        name, options = directive.name, directive.options
        words, body = self.inline(directive.argument), self(node.children)
        folded = name in ("dropdown", "toggle") or "dropdown" in options.get("class", "")
        if name == "prf:proof":
            body = paragraphs(words, body)
            body += " ∎" if node.children and node.children[-1].type == "paragraph" else "\n\n∎"
            opens_with_words = words or (node.children and node.children[0].type == "paragraph")
            gap = " " if opens_with_words else "\n\n"
            return fold("Proof", body) if folded else f"*Proof.*{gap}{body}"
        if name.startswith("prf:") or name in ("exercise", "exercise-start"):
            title = name_of(name.removeprefix("prf:").removesuffix("-start"), number).strip()
            title += f" ({words})" if words else ""
        elif name in _NOTES or name == "seealso":
            title, body = name.replace("seealso", "see also").capitalize(), paragraphs(words, body)
        elif name in ("admonition", "dropdown", "toggle", "margin", "sidebar"):
            title = words or "More" * folded
        elif name == "exercise-end":
            return ""
        else:
            source = f"{node.markup}{node.info}\n{node.content}{node.markup}"
            return self.inline.refuse(f"the directive {{{name}}} has no plain form", source)
        return fold(title, body) if folded else _boxed(title and f"**{title}**", body)
