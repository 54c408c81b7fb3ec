"""The command line: its arguments, and how failures are reported."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from qlib.commands import CommandError


def _build(arguments: argparse.Namespace) -> None:
    from qlib.commands.build import build

    build(arguments.directory, arguments.output, arguments.only, arguments.jobs, arguments.fresh)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qlib", description="Build and rerun the book.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    build = commands.add_parser("build", help="execute the chapters and build the website")
    build.add_argument("directory", nargs="?", type=Path, default=Path(), help="the book's folder")
    build.add_argument("-o", "--output", type=Path, help="where to put _build")
    build.add_argument(
        "--only", nargs="+", type=Path, default=[], metavar="PATH", help="preview these pages alone"
    )
    build.add_argument("--jobs", type=int, help="chapters to run at once (default: one a core)")
    build.add_argument("--fresh", action="store_true", help="ignore earlier builds")
    build.set_defaults(action=_build)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.action(arguments)
    except CommandError as error:
        print(f"qlib: {error}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        print(f"qlib: {error.name} is missing; install the `book` extra", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("qlib: interrupted", file=sys.stderr)
        return 130
    return 0
