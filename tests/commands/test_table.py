import pytest

from qlib.commands import CommandError
from qlib.commands.table import MAX_ROWS, read_table

PLAIN = 'id,arrival_rate,rates\né1,0.5,"[2,1]"\ns02,1.125,\n'
SEMICOLONS = "id;arrival_rate;rates\né1;0,5;[2,1]\ns02;1,125;\n"
SAVED = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-le"),
    "UTF-32": PLAIN.encode("utf-32"),
    "code page": PLAIN.encode("cp1252"),
    "decomposed accents": PLAIN.replace("é", "e\u0301").encode(),
    "carriage returns": PLAIN.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "semicolons with points": SEMICOLONS.replace("0,5", "0.5").replace("1,1", "1.1").encode(),
    "separator line": f"sep=;\r\n{SEMICOLONS}".encode(),
    "title": f"Week 3, rates;;\n\n{SEMICOLONS}".encode(),
    "blank rows": PLAIN.replace("\n", "\n,,\n \n").encode(),
    "blank columns": ("," + PLAIN.replace("\n", ",,\n,")).encode(),
    "other case": PLAIN.replace("id,arrival_rate,rates", "ID, Arrival Rate ,RATES").encode(),
    "short row": PLAIN.replace("125,", "125").encode(),
    "percentage": PLAIN.replace("0.5", "50%").encode(),
}


@pytest.fixture
def read(experiment, tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, experiment, **options)

    return read


@pytest.mark.parametrize("variant", SAVED)
def test_a_table_as_spreadsheets_save_it(read, variant):
    assert [row[1:] for row in read(SAVED[variant])] == [
        (
            {"id": "é1", "arrival_rate": "0.5", "rates": "[2,1]"},
            {"arrival_rate": 0.5, "rates": [2, 1]},
            "",
        ),
        ({"id": "s02", "arrival_rate": "1.125", "rates": ""}, {"arrival_rate": 1.125}, ""),
    ]


def test_a_guessed_code_page_is_announced_and_can_be_named(read, capsys):
    content = "id,note\nč1,x\n".encode("cp1250")
    assert read(content, encoding="cp1250")[0].cells["id"] == "č1"
    assert not capsys.readouterr().err
    read(content)
    assert "Windows-1252; --encoding" in capsys.readouterr().err


def test_one_column_keeps_its_commas(read):
    assert read("arrival_rate\n0,5\n")[0].parameters == {"arrival_rate": 0.5}
    assert read("rates\n[2,1]\n")[0].parameters == {"rates": [2, 1]}


def test_ids_and_kept_columns_stay_text(read):
    (row,) = read('id,Group,note\n007,"1,500",x\n', keep=["group"])
    assert (row.cells, row.error) == ({"id": "007", "group": "1,500", "note": "x"}, "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id;arrival_rate\na;0,5\nb;1.500\n", "ambiguous"),
        ('id,arrival_rate\na,0.5\nb,"1,500"\n', "ambiguous"),
        ("id,arrival_rate\na,0.5\nb,0,5\n", "double quotes"),
        ("id,rates\na,[1]\nb,[2,1]\n", "double quotes"),
    ],
)
def test_a_doubtful_cell_fails_its_own_row(read, content, cause):
    good, bad = read(content)
    assert good.parameters and not good.error
    assert bad.line == 3 and cause in bad.error


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "needs a header"),
        ("id,rates\n", "at least one row"),
        ("id,arival_rate\na,1\n", "Did you mean arrival_rate"),
        ("arival_rate;rtes\n1;2\n", "unknown column 'arival_rate'"),
        ("id,email\na,b\n", "--keep 'email'"),
        ("id,note,Note\na,b,c\n", "appears twice"),
        ('id,note\na,"b\nc,d\n', "line 2 has a stray quote"),
        (b"PK\x03\x04....", "save it as CSV"),
        (b"\xff\xfei\x00d", "not utf-16"),
        pytest.param("id\n" + "a\n" * (MAX_ROWS + 1), "more than 10000 rows", id="long"),
        pytest.param("a" * (10**7 + 1), "limit of 10 MB", id="large"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(CommandError, match=cause):
        read(content)
