"""What can be run: notebooks and chapters, with their parameters. Also ``qlib list``."""

import ast
import difflib
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qlib.commands import CommandError, notify
from qlib.commands.files import LIBRARY
from qlib.commands.values import interpret, read_parameter_file

if TYPE_CHECKING:
    from nbformat import NotebookNode

_LABEL_AND_TITLE = re.compile(r"^\(([\w.-]+)\)=\s*\n# ", re.MULTILINE)
_PARAMETERS_TAG = re.compile(r"^:?tags:.*\bparameters\b|^\s*- parameters$", re.MULTILINE)
_FENCED = re.compile(r"^(`{3,}|~{3,})(.*)\n((?:.*\n)*?)\1[`~]* *$", re.MULTILINE)
_CELL_OPTIONS = re.compile(r"---\n(?:.*\n)*?---\n|(?::.*\n)*")


class Parameter(NamedTuple):
    """A line of a parameters cell. A default that is not a literal is kept as its source text."""

    default: Any
    source: str
    comment: str


class Experiment(NamedTuple):
    """A notebook or a chapter, ready to be run with other parameters."""

    name: str
    path: Path
    notebook: "NotebookNode"
    parameters: dict[str, Parameter]

    def settings(
        self, files: Iterable[Path], pairs: Iterable[Sequence[str]], encoding: str | None = None
    ) -> dict[str, Any]:
        """Return the parameters given by files, then by ``-p``. A later value wins."""
        sources = [read_parameter_file(path, encoding).items() for path in files]
        values: dict[str, Any] = {}
        for source in [*sources, *([pair] for pair in pairs)]:
            given = {}
            for key, value in source:
                if (name := match_name(key, self.parameters)) is None:
                    raise CommandError(unknown_name("parameter", key, self.parameters))
                if name in given:
                    raise CommandError(f"{name} is given twice in one file")
                given[name] = interpret(name, value, self.parameters[name].default)
            values |= given
        return values


def match_name(typed: str, names: Collection[str]) -> str | None:
    """Return the one name that differs from `typed` in case, spaces and hyphens at most."""

    def fold(name: str) -> str:
        return re.sub(r"[-_\s]+", "_", name.strip().casefold())

    matches = [typed] if typed in names else [name for name in names if fold(name) == fold(typed)]
    return matches[0] if len(matches) == 1 else None


def unknown_name(kind: str, typed: str, names: Collection[str]) -> str:
    """Say that there is no such name, and suggest the nearest."""
    nearest = difflib.get_close_matches(typed.casefold()[:100], names, n=1, cutoff=0.5)
    advice = f"Did you mean {nearest[0]}?" if nearest else f"Known: {', '.join(names) or 'none'}."
    return f"unknown {kind} {typed[:100]!r}. {advice}"


def installed_book() -> Path:
    """Return the book that came with qlib: inside the package, or beside it in a checkout."""
    return LIBRARY / "_book" if (LIBRARY / "_book").is_dir() else LIBRARY.parent


def catalogue() -> dict[str, Path]:
    """Return the files by name. Those of a book that we are inside replace the installed ones."""
    here = Path.cwd()
    own = next((folder for folder in (here, *here.parents) if (folder / "_toc.yml").exists()), None)
    return dict(_contents(installed_book())) | dict(_contents(own) if own else ())


def _contents(root: Path) -> Iterator[tuple[str, Path]]:
    notebooks = {path.stem: path for path in sorted(root.glob("notebooks/*.ipynb"))}
    yield from notebooks.items()
    for path in sorted(root.glob("book/**/*.md")):
        text = path.read_text(encoding="utf-8", errors="replace").lstrip("\ufeff")
        hidden = any(part.startswith(".") for part in path.relative_to(root).parts)
        if text.startswith("---") and _PARAMETERS_TAG.search(text) and not hidden:
            label = _LABEL_AND_TITLE.search(text)
            if label and label[1] not in notebooks:
                yield label[1], path
            else:
                yield path.relative_to(root / "book").with_suffix("").as_posix(), path


def find(name: str) -> Experiment:
    """Load a notebook or a chapter, given its listed name or its path."""
    return _load(*_locate(name))


def _locate(name: str) -> tuple[str, Path]:
    path = Path(name)
    if path.suffix in (".ipynb", ".md"):
        return path.stem, path.resolve()
    files = catalogue()
    if (listed := match_name(name, files)) is None:
        raise CommandError(unknown_name("notebook or chapter", name, files))
    return listed, files[listed]


def _load(name: str, path: Path) -> Experiment:
    from qlib.commands.chapters import read_chapter  # slow, and `qlib list` does without

    if (notebook := read_chapter(path)) is None:
        raise CommandError(f"{path} is a page of prose, with no code to run")
    # A notebook that has been run before starts again from its defaults.
    notebook.cells = [c for c in notebook.cells if "injected-parameters" not in _tags(c)]
    source = next((cell.source for cell in notebook.cells if "parameters" in _tags(cell)), "")
    try:
        return Experiment(name, path, notebook, dict(_parameters(source)))
    except SyntaxError as error:
        raise CommandError(f"the parameters cell of {path} is not Python: {error}") from None


def _tags(cell: "NotebookNode") -> list[str]:
    return cell.metadata.get("tags", [])


def _parameters(source: str) -> Iterator[tuple[str, Parameter]]:
    # Papermill's own reader skips a line whose comment holds "=".
    lines = source.encode().splitlines()
    for node in ast.parse(source).body:
        if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
            continue
        target = node.targets[0] if isinstance(node, ast.Assign) else node.target
        if isinstance(target, ast.Name):
            text = ast.unparse(node.value)
            try:
                default = ast.literal_eval(node.value)
            except ValueError:
                default = text
            rest = lines[(node.end_lineno or 1) - 1][node.end_col_offset :].decode()
            yield target.id, Parameter(default, text, rest.partition("#")[2].strip())


def show(name: str | None = None) -> None:
    """Print what can be run, or one of them, with parameters and defaults."""
    if name:
        print(_description(*_locate(name)))
        return
    for listed, path in catalogue().items():
        try:
            print(_description(listed, path), end="\n\n")
        except CommandError as error:
            notify(str(error))
    print("Run one with: qlib run NAME -p KEY VALUE")


def _description(name: str, path: Path) -> str:
    try:
        prose, source = _skim(path)
        parameters = dict(_parameters(source))
    except (ValueError, LookupError, TypeError, SyntaxError):
        # The full reader copes with more, and names the fault where it does not.
        _, _, notebook, parameters = _load(name, path)
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    title = re.search(r"^# (.+)", prose, re.MULTILINE)
    kind = "chapter" if path.suffix == ".md" else "notebook"
    lines = [f"{name} ({kind})" + (f": {title[1]}" if title else "")]
    for key, parameter in parameters.items():
        lines.append(f"    {f'{key} = {parameter.source}':<34}  {parameter.comment}".rstrip())
    return "\n".join(lines)


def _skim(path: Path) -> tuple[str, str]:
    """Return the prose and the parameters cell of a plainly written file, without Jupyter."""
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        prose = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
        tagged = [c for c in cells if "parameters" in c["metadata"].get("tags", [])]
        return prose, "".join(tagged[0]["source"])
    header, body = text.split("\n---\n", 1)
    for _, kind, cell in _FENCED.findall(body) if "myst" in header else ():
        options = _CELL_OPTIONS.findall(cell)[0]
        is_plain = kind.startswith("{code-cell}") and "load:" not in options
        if is_plain and _PARAMETERS_TAG.search(options):
            return _FENCED.sub("", body), cell.removeprefix(options)
    raise LookupError("no parameters cell")
