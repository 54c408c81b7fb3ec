"""The program that becomes a kernel, or a template from which kernels are forked.

    launcher.py kernel RECORD OPTION...
    launcher.py template REPLIES MODULE...

A template imports the slow packages once and never runs a cell, so each fork is as clean as a
new process. It leaves qlib alone, so that a kernel depends on just the parts that it uses.
"""

import contextlib
import gc
import importlib
import json
import logging
import os
import runpy
import signal
import sys
from pathlib import Path
from typing import Any


def _kernel(recorder: Any, record: str, *options: str) -> None:
    from ipykernel.kernelapp import IPKernelApp

    recorder.modules_only = True  # a kernel's own files are new each time
    app: Any = IPKernelApp.instance(parent_handle=int(os.environ.get("JPY_PARENT_PID", 0)))
    app.initialize(list(options))
    # As in Jupyter, the notebook's folder comes after the standard library and before packages.
    if "" not in sys.path:
        places = [i for i, folder in enumerate(sys.path) if folder.endswith("-packages")]
        sys.path.insert(min(places, default=0), "")

    def before_cell(_: object) -> None:
        recorder.modules_only = False

    def after_cell(_: object) -> None:
        recorder.modules_only = True
        recorder.save(record)

    app.shell.events.register("pre_run_cell", before_cell)
    app.shell.events.register("post_run_cell", after_cell)
    gc.freeze()
    gc.enable()
    app.start()


def _template(recorder: Any, replies: str, *modules: str) -> list[str]:
    """Fork for each line of input, and reply with the process id. Only a fork returns."""
    importlib.import_module("ipykernel.kernelapp")
    recorder.modules_only = False
    before = set(sys.modules)
    for name in modules:
        with contextlib.suppress(Exception):  # a notebook that needs it will report this
            importlib.import_module(name)
    if mathtext := sys.modules.get("matplotlib.mathtext"):
        mathtext.MathTextParser("path").parse("$0$")  # builds the grammar
    recorder.modules_only = True
    early = {name for name in set(sys.modules) - before if "." not in name}
    gc.freeze()

    template = os.getpid()
    signal.signal(signal.SIGCHLD, _reap)
    for line in sys.stdin:
        if child := os.fork():
            os.write(int(replies), b"%d\n" % child)
            continue
        os.setsid()
        os.close(int(replies))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.environ["JPY_PARENT_PID"] = str(template)
        folder, command = json.loads(line)
        os.chdir(folder)
        _start_afresh_if_overruled(recorder, early - sys.stdlib_module_names, command)
        for name in sys.modules.keys() & {"numpy.random", "sympy.core.random"}:
            sys.modules[name].seed()  # or every fork would draw the same numbers
        return command[command.index("kernel") + 1 :]
    _reap()
    os._exit(0)


def _start_afresh_if_overruled(recorder: Any, early: set[str], command: list[str]) -> None:
    """Become a new process if this folder would have changed what the template imported."""
    rivals = [*(("module", name) for name in early), ("entry", "matplotlibrc")]
    for question, name in rivals:
        recorder.note(question, name)
        if recorder.answers[question][str(Path.cwd() / name)]:
            os.execv(command[0], command)


def _reap(*_: object) -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _main(role: str, *arguments: str) -> None:
    gc.disable()  # imports make many objects and little garbage
    recorder = runpy.run_path(str(Path(__file__).with_name("recorder.py")))["Recorder"]()
    recorder.start()
    # Importing the debugger takes as long as the rest of a kernel's start. And matplotlib's
    # notice that it is building its font cache must not count as a warning.
    sys.modules["debugpy"] = None  # type: ignore[assignment]
    logging.getLogger("matplotlib.font_manager").addFilter(lambda r: "cache" not in r.msg)
    if not os.environ.get("MPLBACKEND"):  # as ipykernel does, but before matplotlib is imported
        os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    _kernel(recorder, *(_template(recorder, *arguments) if role == "template" else arguments))


if __name__ == "__main__":
    _main(*sys.argv[1:])
