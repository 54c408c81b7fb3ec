"""Timing and memory for the benchmarks. Each figure is compared with another from the same run."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple


class Result(NamedTuple):
    """One row of the report. `met` is None for a figure that has no target."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(work, repeats=3):
    """Return the best wall time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def cpu_seconds(work, repeats=1):
    """Return the least CPU time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def _run_and_measure(work, arguments):
    elapsed = seconds(lambda: work(*arguments), repeats=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed, peak / (1e6 if sys.platform == "darwin" else 1e3)


def seconds_and_megabytes(work, *arguments):
    """Run a module-level function in a new process; return its time and the process's peak size."""
    # A child of the small fork server does not inherit this process's own peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_run_and_measure, work, arguments).result()
