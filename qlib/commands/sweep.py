"""``qlib sweep``: one run for each row of a table, gathered into results.csv."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qlib.commands import CommandError, inputs, notify, results
from qlib.commands.catalogue import Experiment
from qlib.commands.files import EARLIER, set_aside, write_whole
from qlib.commands.kernels import Kernels
from qlib.commands.run import Attempt, check_folder, conclude, default_folder, execute
from qlib.commands.table import Row, read_table

SUMMARY = "results.csv"
_RESERVED = re.compile(rf"{EARLIER}|con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", re.IGNORECASE)
_MOST_REPORTED = 10


@dataclass
class _Task:
    row: Row
    folder: Path
    parameters: dict[str, Any]
    description: results.Record
    error: str
    record: results.Record = field(default_factory=dict)


def sweep(
    experiment: Experiment,
    table: Path,
    shared: dict[str, Any],
    folder: Path | None,
    *,
    jobs: int | None,
    timeout: int,
    keep: Collection[str] = (),
    encoding: str | None = None,
    fresh: bool = False,
) -> None:
    """Run the rows that `folder` has no results for. `shared` holds for a row's empty cells."""
    folder = folder or default_folder(f"{experiment.name}-{table.stem}")
    summary = folder / SUMMARY
    check_folder(folder)
    if table.resolve() == summary.resolve():
        raise CommandError(f"the results would replace the table {table}; give another -o")
    tasks = _plan(experiment, read_table(table, experiment, keep, encoding), shared, folder)
    disk = inputs.Disk(experiment.path.parent)
    for task in tasks:
        if fresh or not (task.record and disk.unchanged(inputs.load(task.folder / results.INPUTS))):
            task.record = {}
    outdated = [path for t in tasks if not t.record for path in results.saved_files(t.folder)]
    if any(path.is_file() for path in outdated):
        set_aside(folder, [summary, *outdated])
    if finished := sum(bool(task.record) for task in tasks):
        notify(f"resuming: {finished} of {len(tasks)} rows are already done")

    waiting = [task for task in tasks if not (task.record or task.error)]
    with (
        Kernels([experiment.notebook] * len(waiting), jobs) as kernels,
        tqdm(total=len(waiting), unit="row", disable=not waiting) as progress,
    ):

        def finish(task: _Task, attempt: Attempt) -> None:
            try:
                task.record = conclude(attempt, task.folder, task.description, disk)
            except (CommandError, OSError) as error:
                task.error = str(error)
            progress.update()

        kernels.in_parallel(
            lambda t: execute(experiment, t.parameters, timeout, kernels), waiting, finish
        )

    content = _summary(tasks)
    if summary.is_file() and summary.read_bytes() != content:
        set_aside(folder, [summary])
    write_whole(summary, content)
    _report(tasks, summary)


def folder_name(label: str, taken: Collection[str] = ()) -> str:
    """Return a name that is safe on any file system, and is the label itself where possible.

    `taken` holds the names in use, in folded case.
    """
    name = re.sub(r"[^\w-]+", "-", label).strip("-")[:48] or "row"
    if name != label or _RESERVED.fullmatch(name):
        name += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
    while name.casefold() in taken:
        name = name[:48] + "-" + hashlib.sha256(name.encode()).hexdigest()[:8]
    return name


def _plan(
    experiment: Experiment, rows: list[Row], shared: dict[str, Any], folder: Path
) -> list[_Task]:
    code = results.code_digest(experiment)
    tasks = []
    taken: set[str] = set()
    first_lines: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        label = row.cells.get("id", "")
        name = folder_name(label or f"row-{number}", taken)
        taken.add(name.casefold())
        error = row.error
        if label and first_lines.setdefault(label, row.line) != row.line:
            error = f"the id {label!r} is already used on line {first_lines[label]}"
        parameters = shared | row.parameters
        description = results.describe(experiment, parameters, code)
        task = _Task(row, folder / name, parameters, description, error)
        saved = results.load(task.folder)
        if not error and _same_run(saved, description):
            task.record = saved
        tasks.append(task)
    return tasks


def _same_run(saved: results.Record, wanted: results.Record) -> bool:
    # As text, because True == 1 in Python and a model tells them apart.
    return all(
        json.dumps(saved.get(key), sort_keys=True) == json.dumps(wanted[key], sort_keys=True)
        for key in ("code_digest", "parameters")
    )


def _summary(tasks: list[_Task]) -> bytes:
    given = list(tasks[0].row.cells)
    figures = list(dict.fromkeys(name for t in tasks for name in t.record.get("results", {})))
    notes = ["warning", "error"] if any(t.record.get("warnings") for t in tasks) else ["error"]
    text = io.StringIO()
    writer = csv.writer(text)
    added = [f"result_{name}" if name in given else name for name in figures + notes]
    writer.writerow(map(_inert, given + added))
    for task in tasks:
        found = task.record.get("results", {})
        said = {"warning": " ".join(task.record.get("warnings", [])), "error": task.error}
        cells = [*task.row.cells.values(), *(found.get(name, "") for name in figures)]
        writer.writerow(map(_inert, cells + [said[note] for note in notes]))
    # Excel takes a file for UTF-8 only if it is marked; some other readers trip over the mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _inert(cell: object) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    text = str(cell)
    return f"'{text}" if text.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(text) else text


def _report(tasks: list[_Task], summary: Path) -> None:
    failed = [task for task in tasks if task.error]
    for task in failed[:_MOST_REPORTED]:
        label = task.row.cells.get("id")
        notify(f"line {task.row.line}{f' ({label!r})' if label else ''}: {task.error}")
    if warned := sum(bool(task.record.get("warnings")) for task in tasks):
        notify(f"{warned} of {len(tasks)} rows gave a warning; see the column `warning`")
    print(f"{len(tasks) - len(failed)} of {len(tasks)} rows have results in {summary}")
    if failed:
        raise CommandError(f"{len(failed)} of {len(tasks)} rows failed; see the column `error`")
