import json
import subprocess
from pathlib import Path

import nbformat
import pytest
from scipy import stats

from tests.commands.support import COMMAND, ENVIRONMENT, chapter, read_record, write_notebook


def test_a_chapter_reruns_with_other_values(qlib):
    Path("p.yml").write_text("stages: 5\nrate: 9")
    status, out, err = qlib("run", "laplace", "-f", "p.yml", "-p", "rate", "1e-1")
    assert (status, err) == (0, "")
    assert out.split()[:2] == ["mean", "50"]
    folder = Path("results/laplace")
    record = read_record(folder)
    assert record["format_version"] == 1
    assert record["parameters"] == {"stages": 5, "rate": 0.1}
    assert record["results"]["p99"] == pytest.approx(stats.gamma(5, scale=10).ppf(0.99))
    assert "figure-4-laplace-tail.png" in record["figures"]
    for name in record["figures"]:
        assert (folder / name).read_bytes().startswith(b"\x89PNG")
    executed = nbformat.read(folder / "executed.ipynb", as_version=4)
    nbformat.validate(executed)
    prose = "\n".join(cell.source for cell in executed.cells if cell.cell_type == "markdown")
    assert "\n# 4. " in prose and "**Fig. 4.3**" in prose and "}`" not in prose


def test_a_chapter_outside_a_book_shows_the_values_of_its_run(qlib):
    body = """\
```{code-cell} ipython3
:tags: [parameters]
rate = 2
```

```{code-cell} ipython3
from qlib.presentation.outputs import glue
glue(mean=1 / rate)
```

$$ 1 / r $$ (mean)

By {eq}`mean` it is {glue:text}`mean:.3f`, as in {ref}`the last lesson <elsewhere>`.
"""
    Path("own.md").write_text(chapter("own", body))
    status, _, err = qlib("run", "own.md", "-p", "rate", "8", "-o", "out")
    assert status == 0 and "nothing has the label elsewhere" in err
    last = nbformat.read("out/executed.ipynb", as_version=4).cells[-1]
    assert last.source.endswith("By (1) it is 0.125, as in the last lesson.")


def test_an_unstable_model_gives_one_line(tmp_path):
    command = [*COMMAND, "run", "batch-queue", "-p", "arrivals", "[9,9]", "-p", "departures", "[5]"]
    done = subprocess.run(
        command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("qlib: UnstableError") and "27" in line
    assert not any(tmp_path.iterdir())


def test_values_arrive_as_data_and_never_as_code(qlib, tmp_path):
    code = "import json; open('seen', 'w').write(json.dumps([arrival_rate, rates, note]))"
    path = write_notebook(tmp_path / "echo.ipynb", code)
    note = 'a\\"; print(1 / 0) #\n%é'
    law = "[1e-3, {name: lognorm, s: 0.8}]"
    arguments = ["-p", "arrival_rate", "inf", "-p", "rates", law, "-p", "note", note]
    assert qlib("run", path, *arguments, "-o", "a {b}").status == 0
    seen = json.loads(Path("seen").read_text())
    assert seen == [float("inf"), [0.001, {"name": "lognorm", "s": 0.8}], note]
    assert read_record("a {b}")["parameters"]["arrival_rate"] == "inf"


def test_a_second_run_moves_the_first_aside_and_shows_warnings(qlib, quick):
    assert qlib("run", quick, "-o", ".").status == 0
    status, _, err = qlib("run", quick, "-o", ".", "-p", "rates", "[5]", "-p", "note", "warn")
    assert status == 0 and "moved to earlier/1" in err and "only three digits" in err
    assert read_record("earlier/1")["results"] == {"mean": 1}
    assert read_record(".")["results"] == {"mean": 0.25}
    assert read_record(".")["warnings"] == ["UserWarning: only three digits"]
    assert quick.exists()


def test_another_registered_kernel_is_not_used(qlib, quick, monkeypatch):
    spec = Path("jupyter/kernels/python3/kernel.json")
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "x", "language": "x"}))
    monkeypatch.setenv("JUPYTER_PATH", str(Path("jupyter").resolve()))
    assert qlib("run", quick).status == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-p", "arrival_rate", "2"], "ZeroDivisionError"),
        (["-p", "note", "wait", "--timeout", "1"], "more than 1 s"),
    ],
)
def test_a_failure_leaves_its_notebook_and_no_results(qlib, quick, arguments, cause):
    Path("hold").touch()
    status, _, err = qlib("run", quick, "-o", "out", *arguments)
    (line,) = err.splitlines()
    assert status == 1 and cause in line and line.endswith("out/failed.ipynb")
    assert [path.name for path in Path("out").iterdir()] == ["failed.ipynb"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["batch-queu"], "Did you mean batch-queue?"),
        (["batch-queue", "-p", "arivals", "[1]"], "Did you mean arrivals?"),
        (["quick.ipynb", "-p", "zzz", "1"], "Known: arrival_rate, rates, note."),
        (["absent.ipynb"], "absent.ipynb: No such file"),
        (["prose.md"], "no code to run"),
        (["quick.ipynb", "-f", "absent.yml"], "absent.yml: No such file"),
        (["quick.ipynb", "-f", "prose.md", "--encoding", "x"], "not the name of an encoding"),
        (["quick.ipynb", "-o", "prose.md/out"], "not a writable folder"),
    ],
)
def test_mistakes_are_refused_before_any_work(qlib, quick, arguments, cause):
    Path("prose.md").write_text("# Words")
    status, _, err = qlib("run", *arguments)
    (line,) = err.splitlines()
    assert status == 1 and cause in line
    assert not Path("runs.log").exists()
