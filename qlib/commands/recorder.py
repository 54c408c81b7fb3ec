"""Inside a kernel: a record of every module, file and folder that its results may depend on.

A kernel loads this file by its path, before anything else. It must not import qlib.
"""

import functools
import hashlib
import json
import os
import site
import stat
import sys
import sysconfig
import threading
import zlib
from collections.abc import Callable
from importlib.machinery import FileFinder, SourceFileLoader, all_suffixes
from pathlib import Path
from typing import Any

ABSENT = ""
_NO_FILE = "no file"
SITES = (*site.getsitepackages(), site.getusersitepackages())
_INSTALLED = tuple(folder + os.sep for folder in (sysconfig.get_path("stdlib"), *SITES))
_CACHES = ("__pycache__", ".ipynb_checkpoints", "_build")
_NOT_DATA = ("/proc/", "/sys/", "/dev/")
# What another program or another machine reads cannot be seen from here.
_OUT_OF_SIGHT = {"subprocess.Popen", "_winapi.CreateProcess", "http.client.connect"}
_OUT_OF_SIGHT |= {f"os.{call}" for call in ("system", "fork", "forkpty", "posix_spawn", "spawn")}
_EVENTS = {"open", "import", "os.listdir", "os.scandir", "os.mkdir", "sqlite3.connect"}
_EVENTS |= {"tempfile.mkdtemp", *_OUT_OF_SIGHT}
_stat = os.stat


def _entry(path: str) -> str:
    found = _stat(path)
    return f"{found.st_size} bytes" if stat.S_ISREG(found.st_mode) else _NO_FILE


def _content(path: str) -> str:
    if not stat.S_ISREG(_stat(path).st_mode):
        return _NO_FILE
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def _listing(path: str) -> str:
    with os.scandir(path) as entries:
        names = sorted((e.name, e.is_dir()) for e in entries if e.name not in _CACHES)
    return hashlib.sha256(ascii(names).encode()).hexdigest()[:20]


def _module(stem: str) -> str:
    forms = [start + suffix for start in ("", "/__init__") for suffix in all_suffixes()]
    return " ".join(form for form in ("/", *forms) if os.access(stem + form, os.F_OK))


_QUESTIONS = {"entry": _entry, "content": _content, "listing": _listing, "module": _module}


def answer(question: str, path: str) -> str:
    """Return what a path holds now: its `content`, its `listing`, an `entry` or a `module`."""
    try:
        return _QUESTIONS[question](path)
    except (OSError, ValueError):
        return ABSENT


class Recorder:
    """Keeps the answer to each question that this process asks of the disk, as first given.

    A run is `repeatable` unless it alters what it has read, or reads out of sight.
    """

    def __init__(self) -> None:
        self.answers: dict[str, dict[str, str]] = {question: {} for question in _QUESTIONS}
        self.repeatable = True
        self.modules_only = True
        self._written: set[str] = set()
        self._scratch: tuple[str, ...] = ()
        self._busy = threading.local()

    def start(self) -> None:
        """Record from now until the process ends."""
        find_spec = FileFinder.find_spec

        def find(finder: FileFinder, name: str, target: Any = None) -> Any:
            if "." not in name or not finder.path.startswith(_INSTALLED):
                self.note("module", Path(finder.path, name.rpartition(".")[2]))
            return find_spec(finder, name, target)

        def version(loader: SourceFileLoader, path: str) -> dict[str, float]:
            self.note("content", path)
            found = _stat(path)
            # Python trusts bytecode of the same second and size, which an edit can keep.
            mark = None if path.startswith(_INSTALLED) else zlib.crc32(loader.get_data(path))
            return {"mtime": mark or found.st_mtime, "size": found.st_size}

        def audit(event: str, arguments: tuple[Any, ...]) -> None:
            if event in _EVENTS:
                self._hear(event, *arguments)

        FileFinder.find_spec = find  # type: ignore[method-assign, assignment]
        SourceFileLoader.path_stats = version  # type: ignore[method-assign, assignment]
        sys.addaudithook(audit)
        # Asking whether a file exists raises no audit event.
        os.stat, os.access = self._watched(os.stat), self._watched(os.access)
        for name in ("exists", "lexists", "isfile", "isdir"):
            setattr(os.path, name, self._watched(getattr(os.path, name)))

    def note(self, question: str, path: Any) -> None:
        """Record an answer just before the process gets it, so that a later edit shows."""
        if not (name := _absolute(path)) or name in self.answers[question]:
            return
        if (
            name in self._written
            or name.startswith(self._scratch)
            or getattr(self._busy, "now", False)
        ):
            return
        self._busy.now = True
        try:
            self.answers[question][name] = answer(question, name)
        finally:
            self._busy.now = False

    def save(self, path: str) -> None:
        """Write the record so far."""
        for folder in sys.path:
            if not os.access(folder or ".", os.F_OK):  # Python asks no more of a missing folder
                self.note("entry", folder)
        answers = {question: dict(found) for question, found in self.answers.items()}
        Path(path).write_text(json.dumps({"repeatable": self.repeatable, "answers": answers}))

    def _watched(self, ask: Callable[..., Any]) -> Any:
        @functools.wraps(ask)
        def watched(path: Any, *arguments: Any, **options: Any) -> Any:
            if not self.modules_only and options.get("dir_fd") is None:
                self.note("entry", path)
            return ask(path, *arguments, **options)

        for able in os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks:
            if ask in able:
                able.add(watched)
        return watched

    def _hear(self, event: str, first: Any = None, second: Any = None, *rest: Any) -> None:
        if event == "import":
            self.note("content", second)  # the file of a compiled module
        elif self.modules_only:
            return
        elif event in _OUT_OF_SIGHT:
            self.repeatable &= _a_package_is_loading()
        elif event in ("os.listdir", "os.scandir"):
            # The import system lists whole folders, but depends only on the names that it seeks.
            if "importlib" not in sys._getframe(2).f_globals.get("__name__", ""):
                self.note("listing", first or ".")
        elif event == "tempfile.mkdtemp":
            self._scratch += (_absolute(first),)
        elif event == "os.mkdir":
            if self.answers["entry"].get(name := _absolute(first)) == ABSENT:
                self.answers["entry"][name] = _NO_FILE
        elif event == "sqlite3.connect":
            self.note("content", first)
            self.repeatable &= not str(first).startswith("file:")
        elif name := _absolute(first):
            flags = rest[0]
            if flags & os.O_TRUNC or (flags & os.O_EXCL and flags & os.O_CREAT):
                self.repeatable &= name not in self.answers["content"]
                self.repeatable &= self.answers["entry"].get(name) != ABSENT
                self._written.add(name)
            elif not flags & os.O_WRONLY:
                self.note("content", name)
                self.repeatable &= not flags & os.O_RDWR or name in self._written


def _absolute(path: Any) -> str:
    """Return a path in full, or nothing if it is a descriptor, a device or a cache."""
    try:
        name = os.fsdecode(path)
        # Not `abspath`, whose treatment of ".." is wrong after a symbolic link.
        name = name if os.path.isabs(name) else str(Path.cwd() / name)  # noqa: PTH117
    except (TypeError, OSError):
        return ""
    is_cache = "__pycache__" in name or f"{os.sep}fontlist-v" in name  # matplotlib's
    return "" if is_cache or (name.startswith(_NOT_DATA) and "/shm/" not in name) else name


def _a_package_is_loading() -> bool:
    """Tell a package that sets itself up, as matplotlib looks for fonts, from a notebook."""
    frame: Any = sys._getframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return bool(frame) and frame.f_code.co_filename.startswith(_INSTALLED)
