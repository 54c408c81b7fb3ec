"""A run's folder: the executed notebook, its figures and results.json."""

import base64
import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from qlib.commands.catalogue import Experiment
from qlib.commands.files import library_digest, set_aside, write_whole
from qlib.commands.kernels import code_cells, error_stream, outputs

FORMAT_VERSION = 1
RECORD = "results.json"
EXECUTED = "executed.ipynb"
FAILED = "failed.ipynb"
INPUTS = ".inputs.json.gz"
# What `qlib.presentation.key_figures` writes. Importing it would import matplotlib.
_RESULTS_KEY = "qlib_results"
_WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*)", re.MULTILINE)
_IMAGES = {"image/png": "png", "image/jpeg": "jpg", "image/svg+xml": "svg"}

Record = dict[str, Any]


def code_digest(experiment: Experiment) -> str:
    """Return a hash of all the code that a run depends on: the notebook's, and qlib's."""
    code = [cell.source for cell in code_cells(experiment.notebook)]
    return hashlib.sha256("\0".join([library_digest(), *code]).encode()).hexdigest()


def describe(experiment: Experiment, parameters: dict[str, Any], code: str) -> Record:
    """Return the part of results.json that says what was run."""
    defaults = {name: parameter.default for name, parameter in experiment.parameters.items()}
    return {
        "format_version": FORMAT_VERSION,
        "name": experiment.name,
        "code_digest": code,
        "parameters": _as_json(defaults | parameters),
    }


def save(
    folder: Path, notebook: NotebookNode, to_read: NotebookNode, description: Record, read: bytes
) -> Record:
    """Write a finished run. The record comes last, so a folder that has one is complete.

    The record and the figures come from `notebook`, and `to_read` is the form of it that is kept.
    """
    results = {
        name: float(value)
        for output in outputs(notebook.cells)
        for name, value in output.get("metadata", {}).get(_RESULTS_KEY, {}).items()
    }
    stream = error_stream(notebook.cells).strip()
    warnings = _WARNING.findall(stream) or stream.splitlines()[:10]
    figures = _figures(notebook)
    record = description | {
        "results": _as_json(results),
        "warnings": list(dict.fromkeys(warnings)),
        "figures": list(figures),
    }
    files = figures | {
        INPUTS: read,
        EXECUTED: nbformat.writes(to_read).encode(),
        RECORD: (json.dumps(record, indent=2, allow_nan=False) + "\n").encode(),
    }
    set_aside(folder, [*saved_files(folder), *(folder / name for name in files)])
    (folder / FAILED).unlink(missing_ok=True)
    for name, content in files.items():
        write_whole(folder / name, content)
    return record


def load(folder: Path) -> Record:
    """Return a folder's record, or an empty one if it has none that this version can read."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return {}
    parts = {"parameters": dict, "results": dict, "warnings": list, "figures": list}
    if not isinstance(record, dict) or record.get("format_version") != FORMAT_VERSION:
        return {}
    return record if all(isinstance(record.get(key), kind) for key, kind in parts.items()) else {}


def saved_files(folder: Path) -> list[Path]:
    """Return the files of the run that was last saved in a folder."""
    figures = [Path(str(name)).name for name in load(folder).get("figures", [])]
    return [folder / name for name in (RECORD, EXECUTED, INPUTS, *figures)]


def _figures(notebook: NotebookNode) -> dict[str, bytes]:
    figures: dict[str, bytes] = {}
    for cell in notebook.cells:
        label = cell.metadata.get("mystnb", {}).get("figure", {}).get("name", "")
        for output in cell.get("outputs", []):
            if kind := next((kind for kind in _IMAGES if kind in output.get("data", {})), None):
                stem = re.sub(r"\W+", "-", f"figure-{len(figures) + 1} {label}"[:80]).strip("-")
                data = output.data[kind]
                content = data.encode() if "svg" in kind else base64.b64decode(data)
                figures[f"{stem}.{_IMAGES[kind]}"] = content
    return figures


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or isinstance(value, int | str | None) else repr(value)
