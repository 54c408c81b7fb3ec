"""``qlib build``: execute the chapters, then have Jupyter Book publish them."""

import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import yaml

from qlib.commands import CommandError
from qlib.commands.chapters import execute_into_cache, pages, read_yaml
from qlib.commands.files import digest, library_digest
from qlib.commands.kernels import COLOUR_CODES

_PROBLEM = re.compile(r"WARNING|ERROR|CRITICAL|[Ee]rror")
# A preview lacks the pages that these would refer to.
_MISSING_TARGETS = ["myst.xref_missing", "ref"]
_JUPYTER_BOOK = (
    "import sys; sys.modules['rfc3987_syntax'] = None; "  # slow to import, and unused
    "from jupyter_book.cli.main import main; main()"
)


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

    # Jupyter Book's cache looks at a chapter's own code only, not at the library it calls.
    library = library_digest()
    if fresh or _take(folder / "library.sha256") != library:
        _remove(folder, ".jupyter_cache", "published.sha256")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "library.sha256").write_text(library)
    execution = config.get("execute", {})
    if execution.get("execute_notebooks") not in ("off", False):
        execute_into_cache(sources, folder / ".jupyter_cache", jobs, execution.get("timeout", 120))

    # Sphinx warns about a page only when it reads it, so it may skip pages only after a success.
    settings = digest([root / "_config.yml", root / "_toc.yml", *root.glob("book/_ext/*.py")])
    settings += " ".join(map(str, sources))
    if _take(folder / "published.sha256") != settings:
        _remove(folder, ".doctrees", "html", "jupyter_execute")
    options = _preview_options(root, folder, sources) if only else []
    _publish(root, output, options)
    (folder / "published.sha256").write_text(settings)
    print(f"The book is at {(folder / 'html' / 'index.html').as_uri()}")
    return folder / "html"


def _publish(root: Path, output: Path, options: list[str]) -> None:
    print("Writing the site ...", flush=True)
    command = [sys.executable, "-c", _JUPYTER_BOOK, "build", str(root)]
    command += ["--path-output", str(output), "-W", "--keep-going", "-q", *options]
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


def _take(stamp: Path) -> str:
    """Read a stamp and delete it, so that an interrupted build leaves none."""
    text = stamp.read_text() if stamp.is_file() else ""
    stamp.unlink(missing_ok=True)
    return text


def _remove(folder: Path, *names: str) -> None:
    for path in (folder / name for name in names):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
