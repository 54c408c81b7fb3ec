import json
import re
import signal
import subprocess
import time
from pathlib import Path

from hypothesis import example, given, strategies as st

from qlib.commands.sweep import folder_name
from tests.commands.support import (
    COMMAND,
    ENVIRONMENT,
    QUICK,
    read_record,
    read_summary,
    write_notebook,
)


def sweep(qlib, table, *options):
    """Return the outcome, and the arrival rates that were really run."""
    Path("table.csv").write_text(table, encoding="utf-8")
    Path("runs.log").write_text("")
    outcome = qlib("sweep", "quick.ipynb", "table.csv", "-o", "out", *options)
    return outcome, sorted(Path("runs.log").read_text().split())


def test_bad_rows_lose_no_others(qlib, quick):
    table = (
        "id;arrival_rate;note\ns01;1,5;\nzero;2;\ndead;1;die\ntypo;[1;\ns01;0,5;\n../é;-2;warn\n"
    )
    (status, out, err), _ = sweep(qlib, table, "--jobs", "2")
    assert status == 1 and "2 of 6 rows have results" in out
    assert "4/4" in err and "line 3 ('zero'): ZeroDivisionError" in err and "Traceback" not in err
    rows = read_summary("out")
    assert list(rows[0]) == ["id", "arrival_rate", "note", "mean", "warning", "error"]
    assert [row["mean"] for row in rows] == ["2.0", "", "", "", "", "0.25"]
    causes = ["^$", "ZeroDivision", "kernel stopped", "arrival_rate cannot", "on line 2", "^$"]
    for row, cause in zip(rows, causes, strict=True):
        assert re.search(cause, row["error"])
    assert (rows[5]["id"], rows[5]["warning"]) == ("../é", "UserWarning: only three digits")
    assert read_record("out/s01")["parameters"]["arrival_rate"] == 1.5
    assert len(list(Path().glob("out/*/results.json"))) == 2


def test_formulas_stay_text_and_no_column_is_shadowed(qlib, quick):
    table = "id,arrival_rate,note,mean,@x\n=1+1,-2,+A1,-B2,@SUM(1)\n"
    (status, _, _), _ = sweep(qlib, table, "--keep", "mean", "--keep", "@x", "-p", "rates", "[3]")
    assert status == 0
    assert Path("out/results.csv").read_text().splitlines() == [
        "id,arrival_rate,note,mean,'@x,result_mean,error",
        "'=1+1,-2,'+A1,'-B2,'@SUM(1),0.2,",
    ]


def test_only_what_changed_is_rerun_and_nothing_is_lost(qlib, quick):
    assert sweep(qlib, "id,arrival_rate\na,1\nb,1.5\n")[1] == ["1", "1.5"]
    first = read_summary("out")
    assert sweep(qlib, "id,arrival_rate\na,1\nb,1.5\n")[1] == []
    assert not Path("out/earlier").exists()

    outcome, runs = sweep(qlib, "id,arrival_rate\nb,1.75\na,1\n")
    assert runs == ["1.75"] and "moved to out/earlier/1" in outcome.err
    assert [row["mean"] for row in read_summary("out")] == ["4.0", "1.0"]
    assert read_summary("out/earlier/1") == first
    assert read_record("out/earlier/1/b")["results"] == {"mean": 2}

    Path("out/results.csv").write_text("marks added by hand")
    assert sweep(qlib, "id,arrival_rate\na,1\n")[1] == []
    assert Path("out/earlier/2/results.csv").read_text() == "marks added by hand"

    write_notebook(quick, QUICK.replace("mean = 1 /", "mean = 3 /"))
    assert sweep(qlib, "id,arrival_rate\na,1\n")[1] == ["1"]
    assert read_summary("out")[0]["mean"] == "3.0"


def test_rows_run_again_when_their_data_or_a_module_beside_them_changes(qlib, quick):
    write_notebook(quick, "import mine; rates = [mine.PARTS * int(open('mu').read())]\n" + QUICK)
    table = "arrival_rate\n1\n"
    for parts, rate, runs in [(1, 2, ["1"]), (1, 2, []), (1, 5, ["1"]), (2, 5, ["1"])]:
        Path("mine.py").write_text(f"PARTS = {parts}")
        Path("mu").write_text(str(rate))
        assert sweep(qlib, table)[1] == runs
        assert float(read_summary("out")[0]["mean"]) == 1 / (parts * rate - 1)
    assert sweep(qlib, table, "--fresh")[1] == ["1"]


def test_a_row_that_the_first_release_saved_is_kept_and_run_again(qlib, quick):
    sweep(qlib, "arrival_rate\n1\n")
    Path("out/row-1/.inputs.json.gz").unlink()
    assert sweep(qlib, "arrival_rate\n1\n")[1] == ["1"]
    assert read_record("out/earlier/1/row-1") == read_record("out/row-1")


def test_a_record_that_is_damaged_or_of_another_format_is_not_trusted(qlib, quick):
    sweep(qlib, "arrival_rate\n1\n")
    record = Path("out/row-1/results.json")
    newer = json.dumps(read_record(record.parent) | {"format_version": 2})
    for number, content in enumerate([newer, newer[:40]], 1):
        record.write_text(content)
        assert sweep(qlib, "arrival_rate\n1\n")[1] == ["1"]
        assert Path(f"out/earlier/{number}/row-1/results.json").read_text() == content


def test_an_interrupted_sweep_stops_its_kernel_and_resumes(qlib, quick):
    table = "id,arrival_rate,note\na,1,\nb,1.5,wait\nc,1.75,\n"
    Path("table.csv").write_text(table)
    Path("hold").touch()
    Path("runs.log").touch()
    process = subprocess.Popen(
        [*COMMAND, "sweep", "quick.ipynb", "table.csv", "-o", "out", "--jobs", "1"],
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 300
        while "1.5" not in Path("runs.log").read_text():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=120)[1]
    finally:
        process.kill()
        Path("hold").unlink()
    assert process.returncode == 130 and "interrupted" in err and "Traceback" not in err
    outcome, runs = sweep(qlib, table)
    assert runs == ["1.5", "1.75"] and "1 of 3 rows are already done" in outcome.err
    assert [row["mean"] for row in read_summary("out")] == ["1.0", "2.0", "4.0"]


def test_the_table_itself_is_never_replaced(qlib, quick):
    Path("results.csv").write_text("id\na\n")
    assert "would replace the table" in qlib("sweep", quick, "results.csv", "-o", ".").err
    assert "between 1 and" in qlib("sweep", quick, "results.csv", "--jobs", "0").err


@given(st.lists(st.text(min_size=1)))
@example(
    ["s01", "S01", "s01", "..", "/a", "a/b", "a\\b", "NUL", "Earlier", "results.csv", "𝑥" * 99]
)
def test_folder_names_are_safe_and_distinct(labels):
    taken = {"nul", "earlier"}
    for label in labels:
        name = folder_name(label, taken - {"nul", "earlier"})
        assert re.fullmatch(r"\w[\w-]*", name) and len(name.encode()) <= 255
        assert name.casefold() not in taken
        taken.add(name.casefold())
