"""Parameter values as plain data: numbers, text, lists and mappings. Nothing is evaluated."""

import re
import reprlib
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from qlib.commands import CommandError
from qlib.commands.files import read_text

MAX_FILE_MEGABYTES = 1
MAX_ITEMS = 100_000
MAX_DEPTH = 20

_WORDS = {"true": True, "false": False, "null": None, "none": None, "~": None, "": None}
_INTEGER = re.compile(r"[-+]?\d{1,100}(_\d{3}){0,30}")
_REAL = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|\.?inf|infinity|\.?nan)", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(e[-+]?\d+)?\s?%?", re.IGNORECASE)
_PERCENTAGE = re.compile(r"([-+]?\d{1,100}(\.\d+)?)\s?%")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?\d{1,3}([.,'’\s]\d{2,3})+([.,]\d+)?")
# [0,5; 1], [1,05] and [0,5, 1] were written with decimal commas in mind.
_COMMAS_IN_DOUBT = re.compile(r"\d;|\d,0\d|\d,\d+, +-?\d|\d, +-?\d+,\d")
_TYPOGRAPHY = str.maketrans("−\xa0\u202f“”‘", '-  ""\'', "\u200b")
_TYPOGRAPHY |= {ord(narrow) + 0xFEE0: ord(narrow) for narrow in "0123456789.,+-%[]"}  # full width


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark of a number, unless it might be a thousands separator."""
    match = _DECIMAL.fullmatch(text)
    return match[1] if match and not _MAYBE_THOUSANDS.fullmatch(text) else None


def interpret(name: str, value: Any, default: Any, mark: str | None = ".") -> Any:
    """Turn what was typed for a parameter into its value.

    `mark` is the decimal mark in use, which settles whether "1,500" is one and a half.
    """
    if not isinstance(value, str):
        return value
    text = value.translate(_TYPOGRAPHY).strip()
    try:
        if text.startswith(("[", "{", '"', "'")):
            return _parse(text)
        if number := _DECIMAL.fullmatch(text):
            if number[1] == "," and isinstance(default, list | tuple):
                raise ValueError(f"a list needs brackets, as in [{text.replace(',', ', ')}]")
            if number[1] != mark and _MAYBE_THOUSANDS.fullmatch(text):
                whole = text.replace(number[1], "")
                raise ValueError(f"it is ambiguous; write {whole} or {text}0")
            text = text.replace(",", ".")
        elif _GROUPED.fullmatch(text):
            raise ValueError("write a number without thousands separators, or a list in brackets")
    except ValueError as error:
        raise CommandError(f"{name} cannot be {reprlib.repr(value)}: {error}") from None
    if percentage := _PERCENTAGE.fullmatch(text):
        return float(Decimal(percentage[1]) / 100)
    return _scalar(text) if text else text


def read_parameter_file(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """Read a YAML or JSON mapping from names to values."""
    try:
        values = _parse(read_text(path, MAX_FILE_MEGABYTES, encoding).translate(_TYPOGRAPHY))
    except ValueError as error:
        raise CommandError(f"{path} cannot be read: {error}") from None
    if not isinstance(values, dict):
        raise CommandError(f"{path} must give parameters by name, in lines such as `rate: 2.5`")
    return values


def _scalar(text: str) -> Any:
    # PyYAML's own rules would make text of 1e-3, eight of 010, and False of "no".
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(re.sub(r"\.(?=[in])", "", text.lower()))
    return _WORDS.get(text.lower(), text)


def _parse(text: str) -> Any:
    """Read JSON or YAML. The ValueError for anything else says what is wrong."""
    try:
        lists = re.findall(r"\[[^]]*", re.sub(r'"[^"\n]*"|#.*', "", text))
        if doubt := _COMMAS_IN_DOUBT.search("".join(lists)):
            raise ValueError(f"{doubt[0]!r} is ambiguous; write decimal points, as in [0.5, 1]")
        if text.lstrip().startswith(("[", "{")):
            text = text.replace("\t", " ")  # the one thing that JSON allows and YAML does not
        node = yaml.compose(text, Loader=yaml.BaseLoader)
        return node and _plain(node, 0, [MAX_ITEMS])
    except RecursionError:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep") from None
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ValueError(f"{line if len(text.splitlines()) > 1 else ''}{error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(str(error).splitlines()[0]) from None


def _plain(node: yaml.Node, depth: int, budget: list[int]) -> Any:
    # Aliases can make a short text stand for an enormous or an endless value.
    budget[0] -= 1
    if budget[0] < 0:
        raise ValueError(f"it has more than {MAX_ITEMS} items")
    if depth > MAX_DEPTH:
        raise RecursionError
    if node.tag not in {f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")}:
        raise ValueError(f"only plain data is read, not the tag {node.tag}")
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else _scalar(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1, budget) for item in node.value]
    mapping = {}
    for key, item in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise ValueError("a mapping's keys must be names")
        if item.value == "" and not item.style:
            raise ValueError(f"{key.value!r} has no value; write `name: 0.5`, or `name: null`")
        if key.value in mapping:
            raise ValueError(f"{key.value!r} is given twice")
        mapping[key.value] = _plain(item, depth + 1, budget)
    return mapping
