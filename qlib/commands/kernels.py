"""Executing notebooks side by side, each in a kernel of its own."""

import logging
import os
import re
import sys
import weakref
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from pathlib import Path
from typing import Any, TypeVar

from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")
_kernels: weakref.WeakSet[AsyncKernelManager] = weakref.WeakSet()
# Importing the debugger takes as long as the rest of a kernel's start. And matplotlib's
# notice that it is building its font cache must not count as a warning.
_LAUNCH = (
    "import logging, sys; sys.modules['debugpy'] = None; "
    "logging.getLogger('matplotlib.font_manager').addFilter(lambda r: 'cache' not in r.msg); "
    "from ipykernel.kernelapp import launch_new_instance; launch_new_instance()"
)


class _Kernel(AsyncKernelManager):
    """A kernel of this very Python. A registered "python3" may be another, without qlib."""

    def format_kernel_cmd(self, extra_arguments: list[str] | None = None) -> list[str]:
        _kernels.add(self)
        connection = os.path.realpath(self.connection_file)
        options = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
        return [sys.executable, "-P", "-c", _LAUNCH, "-f", connection, *options]


def client_options(path: Path, timeout: int) -> dict[str, Any]:
    """Return nbclient's settings for the notebook at `path`, with `timeout` seconds a cell."""
    return {
        "kernel_name": "python3",
        "kernel_manager_class": _Kernel,
        "timeout": timeout,
        "resources": {"metadata": {"path": str(path.parent)}},
    }


def outputs(notebook: NotebookNode) -> list[NotebookNode]:
    """Return every output of an executed notebook, in order."""
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def error_stream(notebook: NotebookNode) -> str:
    """Return what a notebook wrote to standard error, which is where warnings go."""
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


def in_parallel(
    work: Callable[[Item], Outcome],
    items: Collection[Item],
    jobs: int | None,
    finish: Callable[[Item, Outcome], None],
) -> None:
    """Call `work` in threads, and `finish` here as each ends. An interruption stops the kernels."""
    # Keep the linear algebra of parallel kernels from competing for the same cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # A kernel's failure is reported by its caller, once.
    for name in ("papermill", "traitlets"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(jobs or cores)
    running = {}
    try:
        for item in items:
            running[pool.submit(work, item)] = item
        for future in as_completed(running):
            finish(running.pop(future), future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while wait([future for future in running if not future.done()], timeout=0.1).not_done:
            for kernel in list(_kernels):
                if process := getattr(kernel.provisioner, "process", None):
                    process.kill()
