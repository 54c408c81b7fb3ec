"""Finding the book's chapters, and executing them in parallel into Jupyter Book's cache."""

import os
import re
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import yaml
from nbformat import NotebookNode
from tqdm import tqdm

from qlib.commands import CommandError

COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")


def read_yaml(path: Path) -> Any:
    """Read one of the book's two settings files."""
    try:
        return yaml.safe_load(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        raise CommandError(f"{path.parent} is not a book: it has no {path.name}") from None
    except yaml.YAMLError as error:
        raise CommandError(f"{path} is not valid YAML: {error}") from None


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
    import nbformat
    from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook

    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        return nbformat.reads(text, as_version=4)
    if not is_myst_markdown_notebook(text):
        return None
    try:
        return read_myst_markdown_notebook(text, path=path)
    except Exception as error:  # myst-nb has no common class for its parsing errors
        raise CommandError(f"{path} cannot be read as a notebook: {error}") from None


def one_thread_per_kernel() -> None:
    """Keep the linear algebra of parallel kernels from competing for the same cores."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def execute_into_cache(paths: Sequence[Path], cache_folder: Path, jobs: int, timeout: int) -> None:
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
    if not stale:
        return
    one_thread_per_kernel()
    failures = []
    pool = ThreadPoolExecutor(jobs)
    try:
        running = {pool.submit(_execute, nb, path, timeout): path for path, nb in stale.items()}
        for future in tqdm(as_completed(running), "Executing", len(running), disable=None):
            path, (seconds, problem) = running[future], future.result()
            tqdm.write(
                f"{'FAILED' if problem else 'ran':>6} {os.path.relpath(path)} ({seconds:.0f} s)"
            )
            if problem:
                failures.append(f"{os.path.relpath(path)} failed:\n{problem}")
            else:
                bundle = CacheBundleIn(stale[path], str(path), data={"execution_seconds": seconds})
                cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        raise CommandError("\n\n".join(failures))


def _execute(notebook: NotebookNode, path: Path, timeout: int) -> tuple[float, str]:
    """Run a notebook in place; return the time taken, and what went wrong if anything did."""
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

    start = time.perf_counter()
    client = NotebookClient(
        notebook,
        timeout=timeout,
        record_timing=False,
        resources={"metadata": {"path": str(path.parent)}},
        extra_arguments=["--log-level=ERROR"],
    )
    try:
        client.execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return time.perf_counter() - start, COLOUR_CODES.sub("", str(error))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    warnings = "".join(output.text for output in outputs if output.get("name") == "stderr")
    return time.perf_counter() - start, warnings
