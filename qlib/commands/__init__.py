"""The `qlib` command. It needs the `book` extra."""

import sys


class CommandError(Exception):
    """A failure to report in plain words, without a traceback."""


def notify(message: str) -> None:
    """Tell the user something that is not a result."""
    print(f"qlib: {message}", file=sys.stderr)
