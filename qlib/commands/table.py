"""Reading a sweep's table, as a spreadsheet saves it."""

import csv
import io
import itertools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qlib.commands import CommandError, notify
from qlib.commands.catalogue import Experiment, match_name, unknown_name
from qlib.commands.files import read_text
from qlib.commands.values import decimal_mark, interpret

MAX_MEGABYTES = 10
MAX_ROWS = 10_000
MAX_TITLE_ROWS = 20


class Row(NamedTuple):
    """One row: its text by column, the parameters that it sets, and why it cannot run, if so."""

    line: int
    cells: dict[str, str]
    parameters: dict[str, Any]
    error: str


def read_table(
    path: Path, experiment: Experiment, keep: Collection[str] = (), encoding: str | None = None
) -> list[Row]:
    """Read the rows. A fault in one row is recorded there; one in the header refuses the table."""
    text = read_text(path, MAX_MEGABYTES, encoding)
    known = list(dict.fromkeys(["id", *experiment.parameters, *keep]))
    try:
        delimiter, titles = _find_header(text, known)
        records = list(itertools.islice(_records(text, delimiter), titles, titles + MAX_ROWS + 2))
        if len(records) < 2:
            raise CommandError("it needs a header that names the columns, and at least one row")
        if len(records) > MAX_ROWS + 1:
            raise CommandError(f"it has more than {MAX_ROWS} rows")
        (header_line, header), *body = records
        columns = _columns(header, known)
    except CommandError as error:
        raise CommandError(f"{path}: {error}") from None
    if titles:
        notify(f"{path}: the header is on line {header_line}; what is above it is skipped")

    marks = {
        decimal_mark(cell)
        for _, cells in body
        for column, cell in zip(columns, cells, strict=False)
        if column in experiment.parameters
    } - {None} or {"," if delimiter == ";" else "."}
    mark = marks.pop() if len(marks) == 1 else None
    return [_row(line, cells, columns, experiment, mark) for line, cells in body]


def _records(text: str, delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row that is not blank."""
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            if any(cells := [cell.replace("\u200b", "").strip() for cell in record]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise CommandError(f"line {line} has a stray quote or a huge cell ({error})") from None


def _find_header(text: str, known: list[str]) -> tuple[str, int]:
    """Return the delimiter, and the number of rows above the one that names most columns."""
    candidates = [
        (len({match_name(cell, known) for cell in cells} - {None}), -above, len(cells), delimiter)
        for delimiter in "\t;,|"
        for above, (_, cells) in enumerate(
            itertools.islice(_records(text, delimiter, strict=False), MAX_TITLE_ROWS + 1)
        )
    ]
    # A header of one column fits every delimiter. The first, a tab, leaves commas in its cells.
    best = max(candidates, key=lambda candidate: candidate[:3], default=(0, 0, 0, ","))
    return best[3], -best[1]


def _columns(header: list[str], known: list[str]) -> list[str]:
    """Return each column's proper name, or "" where the header is blank."""
    columns: list[str] = []
    for cell in header:
        name = cell and match_name(cell, known)
        if name is None:
            raise CommandError(
                f"{unknown_name('column', cell, known)} "
                f"To copy it to the results as a label, add --keep {cell!r}."
            )
        if name and name in columns:
            raise CommandError(f"the column {name!r} appears twice")
        columns.append(name)
    return columns


def _row(
    line: int, texts: list[str], columns: list[str], experiment: Experiment, mark: str | None
) -> Row:
    pairs = list(itertools.zip_longest(columns, texts, fillvalue=""))
    cells = {column: text for column, text in pairs if column}
    if stray := [text for column, text in pairs if text and not column]:
        problem = f"{stray[0][:30]!r} is under no heading; a cell with a comma needs double quotes"
        return Row(line, cells, {}, problem)
    parameters = {}
    try:
        for name, parameter in experiment.parameters.items():
            if text := cells.get(name):
                parameters[name] = value = interpret(name, text, parameter.default, mark)
                if isinstance(value, float) and {",", "%"} & set(text):
                    cells[name] = repr(value)
    except CommandError as error:
        return Row(line, cells, {}, str(error))
    return Row(line, cells, parameters, "")
