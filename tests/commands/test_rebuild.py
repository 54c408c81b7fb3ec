"""A rebuild runs the chapters whose inputs changed, and no others, and shows nothing stale."""

import json
import ntpath
import os
import re
import shutil
import subprocess
from pathlib import Path, PureWindowsPath

import pytest

from qlib.commands import CommandError, files, inputs, kernels
from qlib.commands.execution import execute, saved_run
from tests.commands.support import COMMAND, ENVIRONMENT, ROOT, chapter


def write(name, text):
    """Write a file and keep its time stamp, which must not be what gives an edit away."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    os.utime(path, (1e9, 1e9))


def page(name, code, prose=""):
    write(name, chapter(Path(name).stem, f"{prose}\n\n```{{code-cell}} ipython3\n{code}\n```"))


@pytest.fixture
def rebuild(tmp_path, monkeypatch, capfd):
    """Execute the pages of the current folder; return what those that ran have shown."""
    (tmp_path / "book").mkdir()
    monkeypatch.chdir(tmp_path / "book")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "packages"))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)

    def call(jobs=2, **settings):
        root, shown = Path.cwd(), {}
        capfd.readouterr()
        execute(sorted(root.glob("*.md")), root, root / "_build", settings, jobs)
        for name in re.findall(r"ran (\S+)\.md", capfd.readouterr().out):
            run = inputs.load(saved_run(root / f"{name}.md", root, root / "_build"))
            (*_, cell) = run["notebook"]["cells"]
            parts = [o.get("text") or str(o.get("data", o.get("ename"))) for o in cell["outputs"]]
            shown[name] = "".join(parts).strip()
        return shown

    return call


@pytest.fixture(params=[kernels.CAN_FORK, False], ids=["forked", "plain"])
def either_start(request, monkeypatch):
    monkeypatch.setattr(kernels, "CAN_FORK", request.param)


def test_each_kind_of_input_reruns_its_own_chapter(rebuild, either_start):
    write("mine.py", "X = 1")
    write("data.txt", "1")
    write("rows/a", "")
    write("../packages/tool/__init__.py", "from tool.deep import X")
    write("../packages/tool/deep.py", "X = 1")
    page("module.md", "import mine; print(mine.X)")
    page("data.md", "print(open('data.txt').read())")
    page("folder.md", "import glob; print(len(glob.glob('rows/*')))")
    page("absent.md", "import pathlib; print(pathlib.Path('extra').exists())")
    page("optional.md", "try: import more; print(1)\nexcept ImportError: print(0)")
    page("package.md", "import tool; print(tool.X)")
    assert len(rebuild()) == 6
    write("unrelated.py", "")
    write("../packages/tool/unused.py", "")
    Path("data.txt").touch()
    assert rebuild() == {}
    for name, text, expected in [
        ("mine.py", "X = 2", {"module": "2"}),
        ("mine/__init__.py", "X = 3", {"module": "3"}),
        ("data.txt", "2", {"data": "2"}),
        ("rows/b", "", {"folder": "2"}),
        ("extra", "", {"absent": "True"}),
        ("more.py", "", {"optional": "1"}),
        ("../packages/tool/deep.py", "X = 2", {"package": "2"}),
    ]:
        write(name, text)
        assert rebuild() == expected
    Path("data.txt").unlink()
    for _ in range(2):
        with pytest.raises(CommandError, match="FileNotFoundError"):
            rebuild()


def test_prose_and_scratch_files_rerun_nothing_but_a_damaged_record_does(rebuild):
    code = "import os, tempfile\nwith tempfile.TemporaryDirectory() as scratch:\n"
    code += "    open(f'{scratch}/a', 'w').close(); print(len(os.listdir(scratch)))"
    page("one.md", code)
    rebuild()
    page("one.md", code, "Other words.")
    assert rebuild() == {}
    saved = Path("_build/one.md.json.gz")
    saved.write_bytes(saved.read_bytes()[:100])
    assert rebuild() == {"one": "1"}


def test_a_file_that_changes_during_the_build_is_read_again(rebuild):
    write("data.txt", "old")
    page("reader.md", "print(open('data.txt').read())  # the longer chapter, which goes first")
    page("writer.md", "open('data.txt', 'w').write('new');")
    assert rebuild(jobs=1)["reader"] == "new"
    assert rebuild() == {}


def test_what_cannot_be_vouched_for_runs_every_time(rebuild):
    write("count", "0")
    page("counter.md", "n = int(open('count').read()); open('count', 'w').write('1'); print(n)")
    page("program.md", "import os; print(os.system('exit 0'))")
    assert rebuild() == {"counter": "0", "program": "0"}
    assert rebuild() == {"counter": "1", "program": "0"}


def test_a_book_may_be_moved_or_copied(rebuild, tmp_path, monkeypatch):
    write("data.txt", "1")
    write("fixed.txt", "1")
    page("near.md", "import os; print(open(os.path.abspath('data.txt')).read())")
    page("far.md", f"print(open({str(Path('fixed.txt').resolve())!r}).read())")
    rebuild()
    shutil.copytree(tmp_path / "book", tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    assert rebuild() == {}
    write("data.txt", "2")
    write(tmp_path / "book/fixed.txt", "3")
    assert rebuild() == {"near": "2", "far": "3"}
    monkeypatch.chdir(tmp_path)
    Path("copy").rename("moved")
    monkeypatch.chdir("moved")
    assert rebuild() == {}


def test_forked_kernels_are_isolated_and_draw_what_plain_ones_do(rebuild, monkeypatch, tmp_path):
    for name in "MPLCONFIGDIR", "IPYTHONDIR":  # as on a machine that has never drawn a figure
        monkeypatch.setenv(name, str(tmp_path / name))
    spoil = "import numpy, matplotlib; numpy.pi = 3; matplotlib.rc('lines', lw=9)"
    page("first.md", f"{spoil}; print(numpy.random.rand())  # the longest chapter, so the first")
    page("second.md", "import numpy; print(numpy.random.rand())")
    page("figure.md", "import numpy, matplotlib.pyplot as p; p.plot([0, numpy.pi]); p.title('$x$')")
    forked = rebuild(jobs=1)
    assert forked["first"] != forked["second"] and "image/png" in forked["figure"]
    assert rebuild() == {}
    Path("_build/figure.md.json.gz").unlink()
    assert rebuild() == {"figure": forked["figure"]}


def test_a_chapters_folder_overrules_what_the_template_imported(rebuild):
    page("one.md", "import sympy; print(hasattr(sympy, 'MINE'))")
    page("two.md", "import sympy; print(hasattr(sympy, 'Symbol'))")
    assert rebuild() == {"one": "False", "two": "True"}
    write("sympy.py", "MINE = 1")
    assert rebuild() == {"one": "True", "two": "False"}


def test_jupyter_books_ways_to_excuse_a_cell(rebuild):
    page("loud.md", ":tags: [remove-stderr]\nimport warnings; warnings.warn('known')")
    page("wrong.md", "1 / 0")
    assert rebuild(allow_errors=True)["wrong"] == "ZeroDivisionError"
    with pytest.raises(CommandError, match="ZeroDivisionError"):
        rebuild()
    assert rebuild(exclude_patterns=["wrong*"]) == {}
    page("loud.md", "import warnings; warnings.warn('known')")
    with pytest.raises(CommandError, match="known"):
        rebuild(exclude_patterns=["wrong*"])


def test_a_page_on_another_drive_is_named_in_full(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda path: ntpath.relpath(path, "C:\\Users"))
        name = files.shown(PureWindowsPath("D:\\course\\one.md"))
    assert name == "D:\\course\\one.md"


def test_the_site_and_its_ledger_follow_a_change(tmp_path, monkeypatch):
    (tmp_path / "Łukasz").mkdir()
    monkeypatch.chdir(tmp_path / "Łukasz")
    shutil.copytree(ROOT / "qlib", "library/qlib")
    shutil.copytree(ROOT / "book/_ext", "book/_ext")
    config = "only_build_toc_files: true\nsphinx: {local_extensions: {ledger_pages: book/_ext}}"
    write("_config.yml", config)
    chapters = [{"file": f"book/{name}"} for name in ("a/twin", "b/other", "deep")]
    write("_toc.yml", json.dumps({"format": "jb-book", "root": "book/all", "chapters": chapters}))
    write("book/all.md", "# All\n\nglued {glue:text}`a/twin.md::x:.0f`\n\n```{ledger} book\n```")
    code = "from mine import X; from qlib.presentation import Ledger, glue; glue(x=X)\n"
    code += "Ledger('book').extended('Sum', f'It is {X}.', X + X, 2 * X, routes='two ways')"
    for name, value in ("a/twin", 101), ("b/other", 202):  # the same code, with other results
        page(f"book/{name}.md", code)
        write(Path("book", name).with_name("mine.py"), f"X = {value}")
    page("book/deep.md", "from qlib import MM1; print('mean', MM1(1, 3).response_time().mean())")

    def build():
        environment = ENVIRONMENT | {"PYTHONPATH": "library"}
        done = subprocess.run([*COMMAND, "build"], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return set(re.findall(r"ran \S*?(\w+)\.md", done.stdout))

    def site(name):
        return re.sub(r"<.*?>", "", Path("_build/html", name).read_text(encoding="utf-8"))

    assert build() == {"twin", "other", "deep"}
    assert "It is 101." in site("book/a/twin.html") and "It is 202." in site("book/b/other.html")

    write("book/a/mine.py", "X = 303")
    write("library/qlib/gated/__init__.py", "")
    assert build() == {"twin"}
    for name in "book/a/twin.html", "book/all.html", "ledger.json":
        assert "It is 303." in site(name) and "It is 101." not in site(name)
    assert "glued 303" in site("book/all.html")

    deep = Path("library/qlib/numerics/__init__.py")
    write(deep, deep.read_text(encoding="utf-8") + "\nprint('numerics', 6 * 7)\n")
    assert "deep" in build()
    assert "numerics 42" in site("book/deep.html")
