"""Small notebooks and chapters, and ways to call the command."""

import csv
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import nbformat

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-m", "qlib"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
PARAMETERS = """\
arrival_rate = 1.0  # load = arrival_rate / sum(rates)
rates = [
    1.5,
    0.5,
]  # capacity of each part
note = "#1"  # any text
"""
# An M/M/1 queue's mean, recorded without the second that importing qlib would add to each row.
QUICK = """\
import pathlib, time
with open("runs.log", "a") as log:
    print(arrival_rate, file=log)
while note == "wait" and pathlib.Path("hold").exists():
    time.sleep(0.05)
if note == "die":
    import os; os._exit(1)
if note == "warn":
    import warnings; warnings.warn("only three digits")
mean = 1 / (sum(rates) - arrival_rate)
display({"text/plain": repr(note)}, raw=True, metadata={"qlib_results": {"mean": repr(mean)}})
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def write_notebook(path, code=QUICK, parameters=PARAMETERS):
    cells = [
        nbformat.v4.new_markdown_cell("# A small queue"),
        nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(code),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path)
    return path


def chapter(label, body):
    header = "---\njupytext:\n  text_representation: {extension: .md, format_name: myst}\n"
    header += "kernelspec: {name: python3, display_name: Python 3, language: python}\n---\n"
    return f"{header}\n({label})=\n# The chapter {label}\n\n{body}\n"


def read_record(folder):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads((Path(folder) / "results.json").read_text(), parse_constant=refuse)


def read_summary(folder):
    with (Path(folder) / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
