import json
import math

import pytest
import yaml
from hypothesis import given, strategies as st

from qlib.commands import CommandError
from qlib.commands.values import interpret


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("010", 10),
        ("100_000", 100000),
        ("1e-3", 0.001),
        ("1,5E-03", 0.0015),
        ("0,125", 0.125),
        ("1.125", 1.125),
        ("\xa0−2.5 ", -2.5),
        ("０．２５", 0.25),
        ("7.1 %", 0.071),
        ("inf", math.inf),
        ("None", None),
        ("TRUE", True),
        ("no", "no"),
        ("'2'", "2"),
        ("2026-01-02", "2026-01-02"),
        ("[2,1]", [2, 1]),
        ("[0.5,0.25]", [0.5, 0.25]),
        ("[[-1,1e-3], [.5,0]]", [[-1, 0.001], [0.5, 0]]),
        ("{name: lognorm, s: 8e-1}", {"name": "lognorm", "s": 0.8}),
        ('{"s":0.8,"t":null}', {"s": 0.8, "t": None}),
        ("1 + 1", "1 + 1"),
    ],
)
def test_text_becomes_plain_data(text, value):
    assert repr(interpret("x", text, 1.0)) == repr(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,500", "ambiguous; write 1500 or 1,5000"),
        ("1.234,5", "thousands"),
        ("100 000", "thousands"),
        ("[0,5; 1]", "decimal points"),
        ("[0,5, 1,5]", "decimal points"),
        ("[1,05]", "decimal points"),
        ("{s: 0,8}", "'8' has no value"),
        ("{s:0.8}", "has no value"),
        ("{s: 1, s: 2}", "twice"),
        ("{[1]: 2}", "keys must be names"),
        ("[1, 2", "expected ',' or ']'"),
        ("[!!python/name:math.pi x]", "only plain data"),
        ("&a [*a]".join("[]"), "nested"),
        pytest.param("[" * 900, "nested", id="deep"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(CommandError, match=f"^x cannot be .*{cause}"):
        interpret("x", text, 1.0)


def test_a_list_without_brackets_is_not_a_decimal():
    with pytest.raises(CommandError, match=r"as in \[2, 1\]"):
        interpret("x", "2,1", [1.0])


numbers = st.integers(-(10**18), 10**18) | st.floats(allow_nan=False)
names = st.text("abcxyz_", min_size=1)
data = st.recursive(
    numbers | st.booleans() | st.none() | names, lambda x: st.lists(x) | st.dictionaries(names, x)
)


@given(st.lists(data))
def test_json_and_yaml_come_back_unchanged(value):
    assert interpret("x", json.dumps(value, indent="\t"), None) == value
    assert interpret("x", yaml.safe_dump(value, default_flow_style=True), None) == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "arrival_rate: 1e-3  # per second\r\nrates:\r\n- 2\r\n- 1\r\nnote: é\r\n",
        "---\nArrival Rate: 0,001\nRATES: [2,1]\nnote: “é”",
        '{\n\t"arrival_rate": "0.001",\n\t"rates": [2, 1],\n\t"note": "\\u00e9",\n}',
    ],
)
def test_parameter_files_as_people_save_them(experiment, tmp_path, text, encoding):
    (tmp_path / "p").write_bytes(text.encode(encoding))
    expected = {"arrival_rate": 0.001, "rates": [2, 1], "note": "é"}
    assert experiment.settings([tmp_path / "p"], []) == expected


def test_the_command_line_overrules_a_file(experiment, tmp_path):
    (tmp_path / "p").write_text("arrival_rate: 1\nrates: [3]")
    values = experiment.settings([tmp_path / "p"], [("arrival-rate", "2")])
    assert values == {"arrival_rate": 2, "rates": [3]}


ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must give parameters by name"),
        ("rates = [1]", "must give parameters by name"),
        ("note: a\nrates: [1\nnote: b", "line 3"),
        ("note: a\nNote: b", "twice"),
        ("rate: 1", "Did you mean rates"),
        pytest.param(ALIASES, "more than 100000 items", id="aliases"),
        pytest.param("#" * 1_000_001, "limit of 1 MB", id="large"),
    ],
)
def test_bad_parameter_files(experiment, tmp_path, text, cause):
    (tmp_path / "p").write_text(text)
    with pytest.raises(CommandError, match=cause):
        experiment.settings([tmp_path / "p"], [])
