"""A line of MyST as plain Markdown, with the words and numbers that the site puts for its roles."""

import base64
import functools
import mimetypes
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from markdown_it.token import Token
from myst_nb.core.variables import format_plain_text
from pybtex.backends.plaintext import Backend
from pybtex.style.formatting.plain import Style

from qlib.commands import myst
from qlib.commands.references import Book, Target

_AS_MARKED = {"text_special", "em_open", "em_close", "strong_open", "strong_close"}
_API_ROLES = {"class", "func", "meth", "attr", "mod", "exc", "data", "obj"}
_TAGS = {"sub": "sub", "subscript": "sub", "sup": "sup", "superscript": "sup", "kbd": "kbd"}
_TITLED = re.compile(r"(.*?)\s*<([^<>]*)>", re.DOTALL)


def name_of(kind: str, number: str) -> str:
    """Return "Fig. 5.2", "Lemma 5.1" or, for an equation, "(5.3)"."""
    if kind == myst.EQUATION:
        return f"({number})"
    return f"{'Fig.' if kind == 'figure' else kind.title()} {number}"


class Inline:
    """Converts the lines of one page. What it cannot convert is listed in `problems`."""

    def __init__(self, book: Book, page: Path, glued: dict[str, str] | None) -> None:
        self.book, self.page, self.glued = book, page, glued
        self.links: dict[str, Any] = {}
        self.cited: set[str] = set()
        self.problems: list[str] = []

    def __call__(self, text: str, in_table: bool = False) -> str:
        """Return the text converted."""
        (line,) = myst.parser(inline=True).parseInline(text.strip(), self.links)
        parts: list[str] = []
        start, link = 0, line
        for token in line.children or []:
            if token.type == "link_open":
                start, link = len(parts), token
            elif token.type == "link_close":
                parts[start:] = [self._link("".join(parts[start:]), str(link.attrs["href"]))]
            elif in_table and token.type == "math_inline":
                parts.append(re.sub(r"(?<!\\)\|", r"\\vert ", self._token(token)))
            else:
                parts.append(self._token(token).replace("|", r"\|" if in_table else "|"))
        return "".join(parts)

    def refuse(self, problem: str, instead: str) -> str:
        """Note a problem, and return the text that must do."""
        self.problems.append(problem)
        return instead

    def image(self, name: str, alt: str) -> str:
        """Return an image that needs no file beside the notebook."""
        if not urlsplit(name).scheme:
            path = self.book.root / name[1:] if name.startswith("/") else self.page.parent / name
            if not path.is_file():
                return self.refuse(f"there is no image {name}", alt)
            name = data_address(mimetypes.guess_type(name)[0] or "image/png", path.read_bytes())
        return f"![{' '.join(alt.split())}]({name})"

    def reference(self, role: str, label: str, words: str = "") -> str:
        """Return the text that stands for a label, linked if it is on another page of a site."""
        if role == "doc":
            target = self.book.document(label, self.page)
        else:
            target = self.book.find(label, self.page, equation=role == "eq")
        if target is None:
            return self.refuse(f"nothing has the label {label}", words or label)
        words = self._words(role, target, words)
        address = self.book.address(target) if target.page != self.page else ""
        return f"[{words}]({address})" if address else words

    def bibliography(self) -> str:
        """Return the list of the works cited so far."""
        entries = _style().format_entries([self.book.works[key] for key in sorted(self.cited)])
        return "\n".join(f"- {_plain(entry.text)}" for entry in entries)

    def _words(self, role: str, target: Target, words: str) -> str:
        if not target.kind:
            return words or self(target.title) or target.label
        number = self.book.number(target.page, target.kind, target.place)
        if role == "numref":
            words = words.replace("%s", number).replace("{number}", number)
        elif role == "ref" and target.kind in ("figure", "table"):
            words = words or self(target.title)
        return words or name_of(target.kind, number)

    def _token(self, token: Token) -> str:
        match token.type:
            case "text" | "html_inline":
                return token.content
            case "softbreak":
                return "\n"
            case "hardbreak":
                return "<br>"
            case "code_inline":
                space = " " * ("`" in token.content)
                return f"{token.markup}{space}{token.content}{space}{token.markup}"
            case "math_inline":
                return f"${' '.join(token.content.split())}$"
            case "image":
                return self.image(unquote(str(token.attrs["src"])), token.content)
            case "myst_role":
                return self._role(token.meta["name"], token.content)
            case kind if kind in _AS_MARKED:
                # Jupyter takes even an escaped dollar for mathematics, unless it stands alone.
                return r"<span>\$</span>" if token.content == "$" else token.markup
        return self.refuse(f"the markup {token.type} has no plain form", token.content)

    def _link(self, words: str, address: str) -> str:
        if urlsplit(address).scheme not in ("", "project", "path"):
            return f"[{words}]({address})"
        name, _, label = unquote(address).partition("#")
        if name and self.book.document(name, self.page):
            return self.reference("doc", name, words)
        return self.reference("ref", name or label, words)

    def _role(self, role: str, content: str) -> str:
        titled = _TITLED.fullmatch(content)
        words, label = titled.groups() if titled else ("", content)
        if role in ("ref", "numref", "eq", "prf:ref", "doc"):
            return self.reference(role, label, words)
        if role in ("cite", "cite:p", "cite:t"):
            return self._citation(content, in_text=role == "cite:t")
        if role in ("glue", "glue:", "glue:any", "glue:text"):
            return self._glue(content)
        if role.removeprefix("py:") in _API_ROLES:
            name = label.rpartition(".")[2] if label.startswith("~") else label
            return f"`{words or name + '()' * role.endswith(('func', 'meth'))}`"
        if role in _TAGS:
            return f"<{_TAGS[role]}>{content}</{_TAGS[role]}>"
        forms = {"math": f"${content}$", "code": f"`{content}`", "index": words or label}
        if role in forms:
            return forms[role]
        return self.refuse(f"the role {{{role}}} has no plain form", f"{{{role}}}`{content}`")

    def _glue(self, content: str) -> str:
        if self.glued is None:
            return "?"
        name, _, form = content.partition(":")
        try:
            return format_plain_text(self.glued[name], form)
        except (KeyError, ValueError):
            return self.refuse(f"this page glues no value that fits {content}", "?")

    def _citation(self, keys: str, in_text: bool) -> str:
        parts = []
        for key in map(str.strip, keys.split(",")):
            if key not in self.book.works:
                parts.append(self.refuse(f"the bibliography has no {key}", key))
                continue
            self.cited.add(key)
            work = self.book.works[key]
            people = work.persons.get("author") or work.persons.get("editor") or []
            names = [
                " ".join(map(_plain, p.rich_prelast_names + p.rich_last_names)) for p in people
            ]
            who = f"{names[0]} *et al.*" if len(names) > 2 else " and ".join(names)
            year = work.fields.get("year", "n.d.")
            parts.append(f"{who} [{year}]" if in_text else f"{who}, {year}")
        return ", ".join(parts) if in_text else f"[{', '.join(parts)}]"


def data_address(kind: str, content: bytes) -> str:
    """Return an address that holds a file's whole content."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


@functools.cache
def _style() -> Style:
    return Style()  # which searches every installed package for its parts


def _plain(text: Any) -> str:
    return text.render(Backend())
