"""Executing those chapters whose code, imported modules or data have changed."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nbformat import NotebookNode
from tqdm import tqdm

from qlib.commands import CommandError, inputs
from qlib.commands.chapters import read_chapter
from qlib.commands.files import shown, write_whole
from qlib.commands.kernels import COLOUR_CODES, Kernels, code_cells, error_stream

# A file may change during a round: an author edits it, or one chapter writes it for another.
MAX_ROUNDS = 4
_TAGS_THAT_MATTER = {"raises-exception", "skip-execution", "remove-stderr"}


class _Chapter(NamedTuple):
    path: Path
    notebook: NotebookNode
    rules: dict[str, Any]
    saved: Path

    def recipe(self) -> list[Any]:
        """Return all that the chapter's own text decides about a run."""
        cells = code_cells(self.notebook)
        tags = [sorted(_TAGS_THAT_MATTER.intersection(c.metadata.get("tags", []))) for c in cells]
        excused = [bool(self.rules.get("allow_errors")), self.rules.get("stderr_output")]
        return [[cell.source for cell in cells], tags, excused]


def saved_run(page: Path, root: Path, folder: Path) -> Path:
    """Return the file that holds a page's last run: its outputs, and what it read."""
    return folder / f"{page.relative_to(root)}.json.gz"


def execute(
    pages: Sequence[Path], root: Path, folder: Path, settings: dict[str, Any], jobs: int | None
) -> None:
    """Bring the runs in `folder` up to date. One that fails or warns is not kept.

    `settings` is the ``execute`` section of ``_config.yml``.
    """
    chapters = []
    for path in pages:
        saved = saved_run(path, root, folder)
        if (notebook := read_chapter(path)) and (rules := _rules(path, notebook, settings)):
            chapters.append(_Chapter(path, notebook, rules, saved))
        else:
            saved.unlink(missing_ok=True)
    for round_number in range(MAX_ROUNDS):
        disk, stale = inputs.Disk(root), []
        for chapter in chapters:
            last = inputs.load(chapter.saved)
            if round_number and not last.get("repeatable"):
                continue
            if last.get("recipe") != chapter.recipe() or not disk.unchanged(last):
                # The longest go first, so that no core idles at the end. Length is a first guess.
                guess = len(json.dumps(chapter.recipe())) / 2000
                stale.append((last.get("seconds", guess), chapter))
        if not stale:
            return
        _run_all([chapter for _, chapter in sorted(stale, key=lambda s: -s[0])], disk, jobs)


def _rules(path: Path, notebook: NotebookNode, settings: dict[str, Any]) -> dict[str, Any] | None:
    """Return the book's settings as this chapter amends them, or None if it is not to be run."""
    rules = {"timeout": 120, "mode": settings.get("execute_notebooks")} | settings
    own = notebook.metadata.get("mystnb", {})
    rules |= {key.removeprefix("execution_"): value for key, value in own.items()}
    excluded = any(path.match(pattern) for pattern in settings.get("exclude_patterns") or [])
    return None if excluded or rules["mode"] in ("off", False) else rules


def _run_all(chapters: list[_Chapter], disk: inputs.Disk, jobs: int | None) -> None:
    failures: list[str] = []

    def finish(chapter: _Chapter, outcome: tuple[inputs.Inputs, str]) -> None:
        record, problem = outcome
        name = shown(chapter.path)
        tqdm.write(f"{'FAILED' if problem else 'ran':>6} {name} ({record['seconds']:.0f} s)")
        progress.update()
        if problem:
            failures.append(f"{name} failed:\n{problem}")
        else:
            write_whole(chapter.saved, disk.pack(record))

    with (
        Kernels([chapter.notebook for chapter in chapters], jobs) as kernels,
        tqdm(desc="Executing", total=len(chapters), disable=None) as progress,
    ):
        kernels.in_parallel(lambda chapter: _run(chapter, kernels), chapters, finish)
    if failures:
        raise CommandError("\n\n".join(failures))


def _run(chapter: _Chapter, kernels: Kernels) -> tuple[inputs.Inputs, str]:
    """Run a chapter in place; return its record, and what went wrong if anything did."""
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError

    notebook, rules = chapter.notebook, chapter.rules
    start = time.perf_counter()
    with kernels.one(chapter.path, rules["timeout"]) as (options, read):
        options |= {"record_timing": False, "allow_errors": bool(rules.get("allow_errors"))}
        try:
            NotebookClient(notebook, **options).execute()
        except (CellExecutionError, TimeoutError, RuntimeError) as error:
            problem = COLOUR_CODES.sub("", str(error))
        else:
            heard = [c for c in notebook.cells if "remove-stderr" not in c.metadata.get("tags", [])]
            problem = "" if rules.get("stderr_output") == "remove" else error_stream(heard)
    if not any(cell.source.strip() for cell in code_cells(notebook)):
        read |= {"repeatable": True, "answers": {}}
    seconds = time.perf_counter() - start
    return read | {"recipe": chapter.recipe(), "seconds": seconds, "notebook": notebook}, problem
