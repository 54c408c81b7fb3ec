"""The first release and the working tree, side by side, for timing the `qlib` command."""

import compileall
import contextlib
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from qlib.commands.new import CONTENTS
from tests.benchmarks.measure import seconds

ROOT = Path(__file__).parents[2]
RELEASE = "83706ce"


@contextlib.contextmanager
def release_and_present():
    """Give a copy of each, with its bytecode compiled and no build."""
    with tempfile.TemporaryDirectory() as folder:
        old, new = Path(folder, "release"), Path(folder, "present")
        subprocess.run(["git", "archive", "-o", f"{old}.zip", RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(f"{old}.zip", old)
        for name in "qlib", *CONTENTS:
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, new / name)
        for copy in old, new:
            compileall.compile_dir(copy / "qlib", quiet=1)
        yield old, new


def wall_and_cpu(copy, *arguments):
    """Return the seconds that a copy's command takes, by the clock and in all its processes."""
    command = [sys.executable, "-m", "qlib", *arguments]
    options = {"cwd": copy, "env": os.environ | {"PYTHONPATH": str(copy)}, "check": True}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall = seconds(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, **options), repeats=1)
    return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
