"""``qlib new``: copy the book and the notebooks into a folder of the user's own."""

import re
from pathlib import Path

from qlib.commands import CommandError
from qlib.commands.catalogue import installed_book

CONTENTS = ("_config.yml", "_toc.yml", "book", "notebooks")
# A solution lies between two gates, or is one directive that ends with its own fence.
_SOLUTION = re.compile(
    r"^(?:[`:]{3,}\{solution-start\}.*?^[`:]{3,}\{solution-end\}\s*^[`:]{3,}"
    r"|([`:]{3,})\{solution\}.*?^\1) *$\n*",
    re.MULTILINE | re.DOTALL,
)


def without_solutions(text: str) -> str:
    """Remove the solutions from a chapter's source, and leave its exercises."""
    return _SOLUTION.sub("", text).rstrip("\n") + "\n"


def new(folder: Path, solutions: bool = True) -> None:
    """Make the copy. `folder` must be new or empty."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise CommandError(f"{folder} already exists and is not an empty folder; name a new one")
    root = installed_book()
    found = [path for name in CONTENTS for path in (root / name, *(root / name).rglob("*"))]
    for source in found:
        relative = source.relative_to(root)
        if source.is_file() and not any(part.startswith((".", "__py")) for part in relative.parts):
            content = source.read_bytes()
            if source.suffix == ".md" and not solutions:
                content = without_solutions(source.read_text(encoding="utf-8")).encode()
            (folder / relative).parent.mkdir(parents=True, exist_ok=True)
            (folder / relative).write_bytes(content)
    print(f"Your copy is in {folder}. Edit what you like, then run `qlib build` there.")
