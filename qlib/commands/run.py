"""``qlib run``: execute a notebook or a chapter through papermill, with other parameters."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
from nbformat import NotebookNode
from papermill.engines import NBClientEngine
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from qlib.commands import CommandError, notify, results
from qlib.commands.catalogue import Experiment
from qlib.commands.files import write_whole
from qlib.commands.inputs import Disk, Inputs
from qlib.commands.kernels import COLOUR_CODES, Kernels, code_cells, outputs

_REFUSALS = ("ModelError", "UnstableError")


class Attempt(NamedTuple):
    """An executed notebook, what it read, and one line on why it failed, if it did."""

    notebook: NotebookNode
    read: Inputs
    error: str = ""
    refused: bool = False
    chapter: Path | None = None  # the source, if it is written in MyST


def run(
    experiment: Experiment, parameters: dict[str, Any], folder: Path | None, timeout: int
) -> None:
    """Run once, save the results in `folder`, and print the key figures."""
    folder = folder or default_folder(experiment.name)
    description = results.describe(experiment, parameters, results.code_digest(experiment))
    check_folder(folder)
    disk = Disk(experiment.path.parent)

    def finish(_: object, attempt: Attempt) -> None:
        record = conclude(attempt, folder, description, disk)
        width = max(map(len, record["results"]), default=0)
        for name, value in record["results"].items():
            print(f"{name:<{width}}  {float(value):.6g}")
        for warning in record["warnings"]:
            notify(warning)
        print(f"The notebook, its figures and {results.RECORD} are in {folder}")

    with Kernels([experiment.notebook], jobs=1) as kernels:
        kernels.in_parallel(
            lambda p: execute(experiment, p, timeout, kernels), [parameters], finish
        )


def default_folder(name: str) -> Path:
    """Return where results go unless the user says otherwise."""
    return Path("results") / name.replace("/", "-")


def check_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that cannot be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise CommandError(f"cannot put results in {folder}: {nearest} is not a writable folder")


def execute(
    experiment: Experiment, parameters: dict[str, Any], timeout: int, kernels: Kernels
) -> Attempt:
    """Execute a copy of the notebook.

    These are the steps of `papermill.execute_notebook`, which itself changes the working folder
    of every thread, and treats braces in a path as a template.
    """
    notebook = load_notebook_node(experiment.notebook)
    for cell in code_cells(notebook):
        cell.update(outputs=[], execution_count=None)
    if parameters:
        notebook = parameterize_notebook(
            notebook, parameters, kernel_name="python3", language="python"
        )
    try:
        with kernels.one(experiment.path, timeout) as (options, read):
            notebook = NBClientEngine.execute_notebook(notebook, progress_bar=False, **options)
    except TimeoutError:
        return Attempt(notebook, {}, f"a cell took more than {timeout} s (--timeout allows more)")
    except RuntimeError as error:
        return Attempt(notebook, {}, f"the kernel stopped, perhaps for lack of memory ({error})")
    if not notebook.metadata.papermill.get("exception"):
        is_chapter = experiment.path.suffix == ".md"
        return Attempt(notebook, read, chapter=experiment.path if is_chapter else None)
    raised = [output for output in outputs(notebook.cells) if output.output_type == "error"]
    kind, message = (raised[-1].ename, raised[-1].evalue) if raised else ("Error", "a cell failed")
    message = " ".join(COLOUR_CODES.sub("", message).split())[:500]
    refused = kind in _REFUSALS
    return Attempt(notebook, {}, f"{kind}: {message}", refused)


def conclude(
    attempt: Attempt, folder: Path, description: results.Record, disk: Disk
) -> results.Record:
    """Save a success and return its record, or raise the failure in one line."""
    if attempt.refused:
        raise CommandError(attempt.error)
    if attempt.error:
        write_whole(folder / results.FAILED, nbformat.writes(attempt.notebook).encode())
        raise CommandError(f"{attempt.error}; see {folder / results.FAILED}")
    to_read = attempt.notebook
    if attempt.chapter:
        from qlib.commands.plain_notebook import plain_notebook  # slow, and a notebook does without

        to_read, problems = plain_notebook(attempt.notebook, attempt.chapter)
        if problems:  # the results are sound, whatever becomes of the prose
            notify(f"in the text of {folder / results.EXECUTED}, {'; '.join(problems)}")
    return results.save(folder, attempt.notebook, to_read, description, disk.pack(attempt.read))
