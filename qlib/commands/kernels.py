"""Executing notebooks side by side, each in a kernel of its own."""

import contextlib
import json
import logging
import os
import queue
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner
from nbformat import NotebookNode

from qlib.commands.inputs import Inputs, search_path

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")
# Windows cannot fork, and the system libraries of macOS do not survive it.
CAN_FORK = sys.platform == "linux" and Path("/proc/self/stat").exists()
_LAUNCHER = [sys.executable, "-P", str(Path(__file__).with_name("launcher.py"))]
# Not matplotlib_inline, which shows figures only if a kernel is running when it is imported.
_SLOW_IMPORTS = (
    "numpy.random scipy.stats scipy.signal scipy.sparse.linalg sympy matplotlib.pyplot "
    "matplotlib.backends.backend_agg plotly.graph_objects plotly.offline "
    "plotly.graph_objs._figure plotly.graph_objs._layout plotly.io._html narwhals.stable.v1"
)
_NEEDS_THEM = re.compile(r"(from|import) (qlib|scipy|sympy|matplotlib)\b")


class _Fork:
    """As much of `subprocess.Popen` as Jupyter needs, for a child of the template."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._ended = False

    def poll(self) -> int | None:
        self.send_signal(0)
        return 0 if self._ended else None

    def wait(self) -> int:
        while self.poll() is None:
            time.sleep(0.01)
        return 0

    def send_signal(self, number: int) -> None:
        try:
            # An orphan that has ended may never be collected, and stays as a zombie.
            self._ended = self._ended or ") Z " in Path(f"/proc/{self.pid}/stat").read_text()
            if not self._ended:
                os.kill(self.pid, number)
        except (FileNotFoundError, ProcessLookupError):
            self._ended = True

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


class _Template:
    """A process that has done the slow imports, and forks kernels on request."""

    def __init__(self, modules: list[str], environment: dict[str, str]) -> None:
        ours, theirs = os.pipe()
        self.process = subprocess.Popen(
            [*_LAUNCHER, "template", str(theirs), *modules],
            stdin=subprocess.PIPE,
            bufsize=0,
            pass_fds=[theirs],
            cwd=Path(__file__).parent,
            env=environment,
            start_new_session=True,
        )
        os.close(theirs)
        self._replies = os.fdopen(ours)
        self._lock = threading.Lock()

    def fork(self, command: list[str], folder: Path) -> _Fork | None:
        """Return the new kernel's process, or None if the template has died."""
        assert self.process.stdin
        with self._lock, contextlib.suppress(OSError, ValueError):
            self.process.stdin.write(json.dumps([str(folder), command]).encode() + b"\n")
            return _Fork(int(self._replies.readline()))
        return None

    def close(self) -> None:
        self.process.communicate()  # it ends with its input
        self._replies.close()


class _Provisioner(LocalProvisioner):
    template: _Template | None = None

    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        if fork := self.template and self.template.fork(cmd, options["cwd"]):
            self.process, self.pid, self.pgid = fork, fork.pid, fork.pid  # type: ignore[assignment]
            return self.connection_info
        return await super().launch_kernel(cmd, **options)


class Kernels:
    """A supply of new kernels for these notebooks, to be used in a ``with`` block.

    They are of this very Python: a registered "python3" may be another, without qlib.
    """

    def __init__(self, notebooks: Collection[NotebookNode], jobs: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._jobs = jobs or cores
        self._running: set[_Provisioner] = set()
        # Keep the linear algebra of parallel kernels from competing for the same cores.
        threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
        self._environment = threads | os.environ | {"PYTHONPATH": os.pathsep.join(search_path())}
        self._template = None
        if CAN_FORK and len(notebooks) > 1:
            slow = any(_NEEDS_THEM.search(c.source) for n in notebooks for c in code_cells(n))
            self._template = _Template(_SLOW_IMPORTS.split() if slow else [], self._environment)
        # A kernel's failure is reported by its caller, once.
        for name in ("papermill", "traitlets"):
            logging.getLogger(name).setLevel(logging.CRITICAL)

    def __enter__(self) -> "Kernels":
        return self

    def __exit__(self, *_: object) -> None:
        if self._template:
            self._template.close()

    @contextlib.contextmanager
    def one(self, path: Path, timeout: int | None) -> Iterator[tuple[dict[str, Any], Inputs]]:
        """Give nbclient's settings for the notebook at `path`, with `timeout` seconds a cell.

        With them comes a record, which is filled at the block's end with what the kernel read.
        """
        provisioner = _Provisioner()
        provisioner.template, environment = self._template, self._environment

        class Manager(AsyncKernelManager):
            def format_kernel_cmd(self, extra_arguments: list[str] | None = None) -> list[str]:
                options = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
                connection = os.path.realpath(self.connection_file)
                return [*_LAUNCHER, "kernel", str(record), "-f", connection, *options]

            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                self.kernel_id = provisioner.kernel_id = str(uuid.uuid4())
                provisioner.parent, provisioner.kernel_spec = self, self.kernel_spec
                self.provisioner = provisioner
                await super().start_kernel(**options, env=dict(environment))

        settings = {"kernel_name": "python3", "kernel_manager_class": Manager, "timeout": timeout}
        read: Inputs = {}
        with tempfile.TemporaryDirectory() as folder:
            record = Path(folder) / "inputs.json"
            self._running.add(provisioner)
            try:
                yield settings | {"resources": {"metadata": {"path": str(path.parent)}}}, read
            finally:
                self._running.discard(provisioner)
            with contextlib.suppress(OSError, ValueError):
                read.update(json.loads(record.read_bytes()))

    def in_parallel(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        finish: Callable[[Item, Outcome], None],
    ) -> None:
        """Call `work` in threads, and `finish` here as each ends. An interruption stops them."""
        pool = ThreadPoolExecutor(self._jobs)
        running: dict[Future[Outcome], Item] = {}
        ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        try:
            for item in items:
                running[future := pool.submit(work, item)] = item
                future.add_done_callback(ended.put)
            while running:
                with contextlib.suppress(queue.Empty):  # Windows cannot interrupt an endless wait
                    future = ended.get(timeout=0.5)
                    finish(running.pop(future), future.result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while wait([future for future in running if not future.done()], timeout=0.1).not_done:
                for provisioner in list(self._running):
                    if process := provisioner.process:
                        process.kill()


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return the cells that a kernel runs."""
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(cells: Iterable[NotebookNode]) -> list[NotebookNode]:
    """Return every output of executed cells, in order."""
    return [output for cell in cells for output in cell.get("outputs", [])]


def error_stream(cells: Iterable[NotebookNode]) -> str:
    """Return what cells wrote to standard error, which is where warnings go."""
    return "".join(output.text for output in outputs(cells) if output.get("name") == "stderr")
