"""The `qlib` command. It needs the `book` extra."""


class CommandError(Exception):
    """A failure to report in plain words, without a traceback."""
