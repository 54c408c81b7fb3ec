"""The command line: its arguments, and how failures are reported."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from qlib.commands import CommandError, notify

MAX_JOBS = 256
_NAME = "a name from `qlib list`, or the path of a notebook or chapter"

# Each command imports what it needs, so that --help is quick and works without the `book` extra.


def _list(arguments: argparse.Namespace) -> None:
    from qlib.commands.catalogue import show

    show(arguments.name)


def _run(arguments: argparse.Namespace) -> None:
    from qlib.commands.catalogue import find
    from qlib.commands.run import run

    experiment = find(arguments.name)
    parameters = experiment.settings(arguments.file, arguments.parameter, arguments.encoding)
    run(experiment, parameters, arguments.output, arguments.timeout)


def _sweep(arguments: argparse.Namespace) -> None:
    from qlib.commands.catalogue import find
    from qlib.commands.sweep import sweep

    experiment = find(arguments.name)
    shared = experiment.settings(arguments.file, arguments.parameter, arguments.encoding)
    names = "jobs", "timeout", "keep", "encoding", "fresh"
    options = {name: getattr(arguments, name) for name in names}
    sweep(experiment, arguments.table, shared, arguments.output, **options)


def _new(arguments: argparse.Namespace) -> None:
    from qlib.commands.new import new

    new(arguments.directory, solutions=not arguments.no_solutions)


def _build(arguments: argparse.Namespace) -> None:
    from qlib.commands.build import build

    build(arguments.directory, arguments.output, arguments.only, arguments.jobs, arguments.fresh)


def _add_count(parser: argparse.ArgumentParser, flag: str, limit: int, help_text: str) -> None:
    def count(text: str) -> int:
        if not 1 <= int(text) <= limit:
            raise argparse.ArgumentTypeError(f"must be between 1 and {limit}; got {text}")
        return int(text)

    parser.add_argument(flag, type=count, metavar="N", help=help_text)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("KEY", "VALUE"),
        help="set a parameter, as in -p arrivals '[2, 1]'",
    )
    add("-f", "--file", type=Path, action="append", default=[], help="parameters, as YAML or JSON")
    add("-o", "--output", type=Path, metavar="DIR", help="the results' folder (default: results/*)")
    add("--encoding", metavar="NAME", help="of files with no byte-order mark, such as cp1250")
    _add_count(parser, "--timeout", 10**6, "seconds that a cell may take (default: 600)")
    parser.set_defaults(timeout=600)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qlib", description="Build and rerun the book.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=f"qlib {name}: {summary}.")
        added.set_defaults(action=action)
        return added

    listing = command("list", _list, "show what can be run, with parameters and defaults")
    listing.add_argument("name", nargs="?", metavar="NAME", help="show this one alone")

    run = command("run", _run, "run a notebook or a chapter with your own parameters")
    run.add_argument("name", metavar="NAME", help=_NAME)
    _add_run_options(run)

    sweep = command("sweep", _sweep, "run a notebook or a chapter for each row of a table")
    sweep.add_argument("name", metavar="NAME", help=_NAME)
    sweep.add_argument("table", type=Path, metavar="TABLE.csv", help="a column for each parameter")
    _add_run_options(sweep)
    _add_count(sweep, "--jobs", MAX_JOBS, "rows to run at once (default: one a core)")
    sweep.add_argument(
        "--keep", action="append", default=[], metavar="COLUMN", help="a column of labels to copy"
    )
    sweep.add_argument("--fresh", action="store_true", help="run finished rows again")

    new = command("new", _new, "copy the book and the notebooks into a folder of your own")
    new.add_argument("directory", type=Path, metavar="DIR", help="a new or empty folder")
    new.add_argument("--no-solutions", action="store_true", help="leave out exercises' solutions")

    build = command("build", _build, "execute the chapters and build the website")
    build.add_argument("directory", nargs="?", type=Path, default=Path(), help="the book's folder")
    build.add_argument("-o", "--output", type=Path, help="where to put _build")
    build.add_argument(
        "--only", nargs="+", type=Path, default=[], metavar="PATH", help="preview these pages alone"
    )
    _add_count(build, "--jobs", MAX_JOBS, "chapters to run at once (default: one a core)")
    build.add_argument("--fresh", action="store_true", help="ignore earlier builds")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    # jsonschema would spend a second on this optional grammar, which no notebook needs.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a Windows code page has no Greek letters
    try:
        arguments.action(arguments)
        sys.stdout.flush()
    except CommandError as error:
        notify(str(error))
    except ModuleNotFoundError as error:
        notify(f"{error.name} is missing; install qlib with its `book` extra")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        notify(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        notify("interrupted; the same command carries on from what was finished")
        return 130
    else:
        return 0
    return 1
