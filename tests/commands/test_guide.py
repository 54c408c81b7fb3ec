"""The guide's examples, run as they are printed."""

import math
import re
import runpy
import shlex
from pathlib import Path

import pytest
import yaml

from qlib.commands.catalogue import find
from qlib.commands.table import read_table
from tests.commands.support import ROOT, read_summary


def blocks(page, language):
    text = (ROOT / "book/guide" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_from_a_class_list_to_an_answer_key(qlib, monkeypatch):
    for line in "".join(blocks("teaching.md", "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if program == "cd":
            monkeypatch.chdir(*arguments)
        elif program == "python":
            Path(*arguments).write_text(*blocks("teaching.md", "python"))
            runpy.run_path(*arguments)
        else:
            assert (program, qlib(*arguments).status) == ("qlib", 0)

    key = read_summary("key")
    assert len({row["mean"] for row in key}) == 4
    page = (ROOT / "book/guide/teaching.md").read_text(encoding="utf-8")
    for row in key:
        (a,), (_, d) = yaml.safe_load(row["arrivals"]), yaml.safe_load(row["departures"])
        rho = (math.sqrt(1 + 4 * a / d) - 1) / 2
        mean = 1 / (d * (1 - rho**2))
        answers = [float(row[name]) for name in ("rho", "mean", "p99")]
        assert answers == pytest.approx([rho, mean, mean * math.log(100)], rel=1e-9)
        shown = [row["id"], row["arrivals"], row["departures"], *(f"{x:.3f}" for x in answers)]
        assert " | ".join(shown) in page


def test_the_transcript_of_a_run(qlib):
    (transcript,) = blocks("commands.md", "console")
    command, expected = transcript.split("\n", 1)
    assert qlib(*shlex.split(command)[2:]) == (0, expected, "")


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/examples/*.[yj]*")), ids=lambda path: path.name
)
def test_the_example_parameter_files_run(qlib, path):
    status, out, err = qlib("run", path.stem, "-f", path, "-p", "count", "1000")
    assert (status, err) == (0, "") and out.startswith("mean")


def test_the_example_table_is_sound():
    rows = read_table(ROOT / "notebooks/examples/batch-queue-bursts.csv", find("batch-queue"))
    assert [(len(row.parameters), row.error) for row in rows] == [(3, "")] * 4
