"""What a finished run read, and whether all of it is still the same."""

import contextlib
import functools
import gzip
import json
import os
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qlib.commands.files import LIBRARY, digest
from qlib.commands.recorder import ABSENT, SITES, answer

Inputs = dict[str, Any]


def search_path() -> list[str]:
    """Return the folders of PYTHONPATH in full, since a kernel starts in another folder."""
    folders = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    return [str(Path(folder).resolve()) for folder in folders if folder]


class Disk:
    """The files as they are now, seen from the book or notebook folder `root`.

    Each file is read once, so make another `Disk` to look again.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._answer = functools.cache(answer)
        # These decide where imports look, and how a kernel is set up.
        links = [path for folder in SITES for path in Path(folder).glob("*.pth")]
        start = [LIBRARY / "commands" / name for name in ("launcher.py", "recorder.py")]
        places = [sys.prefix, *search_path()]
        self._python = [sys.version, digest(links), digest(start)]
        self._python += [place.replace(str(root), "") for place in places]

    def pack(self, record: Inputs) -> bytes:
        """Return a kernel's record, with whatever the caller has added, for `load` to read."""
        content = json.dumps(record | {"root": str(self._root), "python": self._python})
        return gzip.compress(content.encode(), compresslevel=1)

    def unchanged(self, record: Inputs) -> bool:
        """Say whether the run would read the same again."""
        if not record.get("repeatable") or record["python"] != self._python:
            return False
        return all(
            self._answer(question, place) in (then, excuse)
            for question, answers in record["answers"].items()
            for path, then in answers.items()
            for place, excuse in self._places(path, record["root"])
        )

    def _places(self, path: str, old_root: str) -> Iterator[tuple[str, str | None]]:
        """Yield where the run might now look for `path`, and another answer that will do there.

        After a move we cannot know whether a path was fixed or followed the folder: both count.
        """
        if old_root == str(self._root):
            yield path, None
            return
        inside = Path(path).is_relative_to(old_root)
        yield path, ABSENT if inside else None
        with contextlib.suppress(ValueError):  # on another drive
            yield str(self._root / os.path.relpath(path, old_root)), None if inside else ABSENT


def load(path: Path) -> Inputs:
    """Return a saved record, or an empty one if it is missing or damaged."""
    try:
        return json.loads(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, ValueError, zlib.error):
        return {}
