"""A sweep of the notebook batch-queue, on one core and on two."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.measure import Result, seconds


def sweep_seconds(table, jobs):
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "qlib", "sweep", "batch-queue", table, "-o", output]
        command += ["--jobs", str(jobs)]
        return seconds(lambda: subprocess.run(command, capture_output=True, check=True), repeats=1)


def run(rows=40):
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.csv"
        lines = (f's{i + 1:02},"[{1 + 10 * i / rows}, 1]"\n' for i in range(rows))
        table.write_text("id,arrivals\n" + "".join(lines))
        one, two = (sweep_seconds(table, jobs) for jobs in (1, 2))
    yield Result(f"Sweep of {rows} rows, one job", f"{one:.0f} s, {one / rows:.1f} s a row")
    yield Result(
        f"Sweep of {rows} rows, two jobs",
        f"{two:.0f} s, {one / two:.2f} times faster",
        "at least 1.6 times",
        one / two >= 1.6,
    )
