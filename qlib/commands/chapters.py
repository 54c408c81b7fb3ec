"""Finding the book's pages, and reading them as notebooks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
import yaml
from nbformat import NotebookNode

from qlib.commands import CommandError


def read_yaml(path: Path) -> Any:
    """Read one of the book's two settings files."""
    try:
        settings = yaml.safe_load(path.read_bytes())
    except FileNotFoundError:
        raise CommandError(f"{path.parent} is not a book: it has no {path.name}") from None
    except yaml.YAMLError as error:
        raise CommandError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(settings, dict):
        raise CommandError(f"{path} must hold settings, in lines such as `name: value`")
    return settings


def pages(root: Path) -> list[Path]:
    """Return the source files of the book at `root`, in reading order."""

    def names(entry: Any) -> Iterator[str]:
        if isinstance(entry, dict):
            yield from (entry[key] for key in ("root", "file") if key in entry)
            if "glob" in entry:
                for suffix in ".md", ".ipynb":
                    yield from map(str, sorted(root.glob(entry["glob"] + suffix)))
            entry = list(entry.values())
        for child in entry if isinstance(entry, list) else ():
            yield from names(child)

    found = []
    for name in names(read_yaml(root / "_toc.yml")):
        candidates = [root / f"{name}{suffix}" for suffix in (".md", ".ipynb", "")]
        if not (existing := [path for path in candidates if path.is_file()]):
            raise CommandError(f"_toc.yml lists {name}, but there is no such file")
        found.append(existing[0])
    return list(dict.fromkeys(found))


def read_chapter(path: Path) -> NotebookNode | None:
    """Return a page as the notebook that Jupyter Book would execute, or None if it is prose."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-8-sig").replace("\r\n", "\n")
        if path.suffix == ".ipynb":
            return nbformat.reads(text, as_version=4)
        from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook

        if not is_myst_markdown_notebook(text):
            return None
        return read_myst_markdown_notebook(text, path=path)
    except Exception as error:  # neither reader has a common class for its errors
        reason = " ".join(str(error).split())[:300]
        raise CommandError(f"{path} cannot be read as a notebook: {reason}") from None
