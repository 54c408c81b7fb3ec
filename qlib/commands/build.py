"""``qlib build``: execute the chapters, then have Jupyter Book publish them."""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from qlib.commands import CommandError
from qlib.commands.chapters import pages, read_yaml
from qlib.commands.execution import execute, saved_run
from qlib.commands.files import digest
from qlib.commands.kernels import COLOUR_CODES
from qlib.commands.publisher import RUNS

_PUBLISHED = "published.json"
_PROBLEM = re.compile(r"WARNING|ERROR|CRITICAL|[Ee]rror")
# A preview lacks the pages that these would refer to.
_MISSING_TARGETS = ["myst.xref_missing", "ref"]
_GLUE_FROM_AFAR = re.compile(rb"\{glue[:\w]*\}(`[^`]*::|.*\n(\s*:.*\n)*?\s*:?doc:)")


def build(
    root: Path,
    output: Path | None = None,
    only: Sequence[Path] = (),
    jobs: int | None = None,
    fresh: bool = False,
) -> Path:
    """Build the book at `root`, and return the site's folder. Any warning is a failure."""
    root = root.resolve()
    config = read_yaml(root / "_config.yml")
    output = output.resolve() if output else root / "_build" / "preview" if only else root
    folder = output / "_build"
    sources = _chosen_pages(only, root) if only else pages(root)

    if fresh:
        _remove(folder, RUNS, ".jupyter_cache", _PUBLISHED)
    folder.mkdir(parents=True, exist_ok=True)
    execute(sources, root, folder / RUNS, config.get("execute") or {}, jobs)

    state = _forget_outdated_pages(root, folder, sources)
    _publish(root, folder, _preview_options(root, folder, sources) if only else [])
    (folder / _PUBLISHED).write_text(json.dumps(state))
    print(f"The book is at {(folder / 'html' / 'index.html').as_uri()}")
    return folder / "html"


def _forget_outdated_pages(root: Path, folder: Path, sources: list[Path]) -> dict[str, Any]:
    """Make Sphinx read again each page whose text or run differs. Return the state to publish."""
    names = {path: path.relative_to(root).with_suffix("").as_posix() for path in sources}
    texts = {names[path]: digest([path, saved_run(path, root, folder / RUNS)]) for path in sources}
    files = [root / "_config.yml", root / "_toc.yml", *root.glob("book/_ext/*.py")]
    state = {"settings": [digest(files), str(root), *texts], "pages": texts}
    # Sphinx warns about a page only when it reads it, so it may skip pages only after a success.
    last = _take(folder / _PUBLISHED)
    if last.get("settings") != state["settings"]:
        _remove(folder, ".doctrees", "html", "jupyter_execute")
    elif last["pages"] != texts:
        for path, name in names.items():
            if last["pages"][name] != texts[name] or _GLUE_FROM_AFAR.search(path.read_bytes()):
                _remove(folder, f".doctrees/{name}.doctree", f"jupyter_execute/{name}.glue.json")
    return state


def _publish(root: Path, folder: Path, options: list[str]) -> None:
    print("Writing the site ...", flush=True)
    command = [sys.executable, "-m", "qlib.commands.publisher", str(root), str(folder)]
    command += ["-W", "--keep-going", "-q", *options]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        report = (
            COLOUR_CODES.sub("", done.stderr).split("Traceback (most recent call last)")[0].strip()
        )
        raise CommandError(
            f"the site has problems:\n{report if _PROBLEM.search(report) else done.stderr}"
        )


def _chosen_pages(only: Sequence[Path], root: Path) -> list[Path]:
    chosen = []
    for path in (path.resolve() for path in only):
        found = sorted(path.rglob("*.md")) if path.is_dir() else [path]
        if not found or not found[0].is_file() or not path.is_relative_to(root):
            raise CommandError(f"--only needs pages inside {root}; {path} has none")
        chosen += found
    order = {page: place for place, page in enumerate(pages(root))}
    chosen.sort(key=lambda page: order.get(page, len(order)))
    # A citation resolves only if the list of references is built too.
    return list(dict.fromkeys([*chosen, *root.glob("book/*/bibliography.md")]))


def _preview_options(root: Path, folder: Path, sources: list[Path]) -> list[str]:
    """Write settings for a book of these pages alone."""
    first, *rest = (path.relative_to(root).with_suffix("").as_posix() for path in sources)
    chapters = {"chapters": [{"file": name} for name in rest]} if rest else {}
    config = read_yaml(root / "_config.yml")
    sphinx = config.setdefault("sphinx", {})
    for name, path in sphinx.get("local_extensions", {}).items():
        sphinx["local_extensions"][name] = str(root / path)
    settings = sphinx.setdefault("config", {})
    settings["suppress_warnings"] = [*settings.get("suppress_warnings", []), *_MISSING_TARGETS]
    settings["book_is_preview"] = True
    (folder / "toc.yml").write_text(
        yaml.safe_dump({"format": "jb-book", "root": first, **chapters})
    )
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    return ["--toc", str(folder / "toc.yml"), "--config", str(folder / "config.yml")]


def _take(stamp: Path) -> dict[str, Any]:
    """Read a stamp and delete it, so that an interrupted build leaves none."""
    try:
        return json.loads(stamp.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    finally:
        stamp.unlink(missing_ok=True)


def _remove(folder: Path, *names: str) -> None:
    for path in (folder / name for name in names):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
