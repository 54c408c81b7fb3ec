"""Finding the book's chapters, and executing them in parallel into Jupyter Book's cache."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nbformat
import yaml
from nbformat import NotebookNode
from tqdm import tqdm

from qlib.commands import CommandError
from qlib.commands.kernels import COLOUR_CODES, client_options, error_stream, in_parallel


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
            entry = list(entry.values())
        for child in entry if isinstance(entry, list) else ():
            yield from names(child)

    found = []
    for name in names(read_yaml(root / "_toc.yml")):
        candidates = [root / f"{name}{suffix}" for suffix in (".md", ".ipynb", "")]
        if not (existing := [path for path in candidates if path.is_file()]):
            raise CommandError(f"_toc.yml lists {name}, but there is no such file")
        found.append(existing[0])
    return found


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


def execute_into_cache(
    paths: Sequence[Path], cache_folder: Path, jobs: int | None, timeout: int
) -> None:
    """Execute the chapters that are not yet cached. One that fails or warns is not cached."""
    from jupyter_cache import get_cache
    from jupyter_cache.base import CacheBundleIn

    cache = get_cache(cache_folder)
    stale = {}
    for path in paths:
        if (notebook := read_chapter(path)) is not None:
            try:
                cache.match_cache_notebook(notebook)
            except KeyError:
                stale[path] = notebook
    failures: list[str] = []

    def finish(path: Path, outcome: tuple[float, str]) -> None:
        seconds, problem = outcome
        tqdm.write(f"{'FAILED' if problem else 'ran':>6} {os.path.relpath(path)} ({seconds:.0f} s)")
        progress.update()
        if problem:
            failures.append(f"{os.path.relpath(path)} failed:\n{problem}")
        else:
            bundle = CacheBundleIn(stale[path], str(path), data={"execution_seconds": seconds})
            cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)

    with tqdm(desc="Executing", total=len(stale), disable=None if stale else True) as progress:
        in_parallel(lambda path: _execute(stale[path], path, timeout), stale, jobs, finish)
    if failures:
        raise CommandError("\n\n".join(failures))


def _execute(notebook: NotebookNode, path: Path, timeout: int) -> tuple[float, str]:
    """Run a notebook in place; return the time taken, and what went wrong if anything did."""
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError

    start = time.perf_counter()
    try:
        NotebookClient(notebook, record_timing=False, **client_options(path, timeout)).execute()
    except (CellExecutionError, TimeoutError, RuntimeError) as error:
        return time.perf_counter() - start, COLOUR_CODES.sub("", str(error))
    return time.perf_counter() - start, error_stream(notebook)
