"""Reading files as people save them, and writing files without losing any."""

import codecs
import hashlib
import itertools
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from qlib.commands import CommandError, notify

LIBRARY = Path(__file__).resolve().parents[1]
EARLIER = "earlier"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, megabytes: int, encoding: str | None = None) -> str:
    """Decode a user's file, with Unix line ends. A byte-order mark overrules `encoding`."""
    with path.open("rb") as file:
        data = file.read(megabytes * 10**6 + 1)
    if data.startswith(_WORKBOOKS):
        raise CommandError(f"{path} is a workbook or an archive, not text; save it as CSV")
    if len(data) > megabytes * 10**6:
        raise CommandError(f"{path} is larger than the limit of {megabytes} MB")
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise CommandError(f"{encoding!r} is not the name of an encoding") from None
    except UnicodeError:
        advice = "save it as UTF-8, or give its --encoding"
        raise CommandError(f"{path} is not {encoding} text; {advice}") from None
    if "\0" in text:
        raise CommandError(f"{path} is not a text file; save it as UTF-8 text")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def _unmarked_encoding(data: bytes) -> str:
    if 4 * data.count(0) > len(data):
        return "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        notify("reading a file that is not UTF-8 as Windows-1252; --encoding names another")
        return "cp1252"
    return "utf-8"


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that an interruption leaves all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.part")
    unfinished.write_bytes(content)
    unfinished.replace(path)


def set_aside(folder: Path, paths: Iterable[Path]) -> None:
    """Move those of `paths` that exist to a new ``folder/earlier/N``, and say so."""
    if not (existing := [path for path in dict.fromkeys(paths) if path.is_file()]):
        return
    numbered = (folder / EARLIER / str(n) for n in itertools.count(1))
    archive = next(path for path in numbered if not path.exists())
    for path in existing:
        target = archive / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    notify(f"earlier results were moved to {archive}")


def shown(path: Path) -> str:
    """Return a path for a message: from the current folder, or in full if on another drive."""
    try:
        return os.path.relpath(path)
    except ValueError:
        return str(path)


def digest(paths: Iterable[Path]) -> str:
    """Return a hash of the contents of those of `paths` that exist."""
    contents = (path.read_bytes() for path in sorted(paths) if path.is_file())
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


def library_digest() -> str:
    """Return a hash that changes whenever qlib's source does."""
    return digest(LIBRARY.rglob("*.py"))
