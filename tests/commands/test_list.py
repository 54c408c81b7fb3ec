import subprocess
import sys

from qlib.commands.catalogue import _skim, catalogue, find
from tests.commands.support import ENVIRONMENT, ROOT, chapter, write_notebook

CELL = "```{code-cell} ipython3\n:tags: [parameters]\n\nsize = 7  # places\n```"


def test_the_list_has_every_notebook_and_chapter_with_parameters(qlib):
    status, out, err = qlib("list")
    assert (status, err) == (0, "")
    assert "laplace (chapter): Laplace transforms" in out
    for path in ROOT.glob("notebooks/*.ipynb"):
        assert f"{path.stem} (notebook): " in out
    chapters = [p for p in ROOT.glob("book/**/*.md") if "\nkey_figures(" in p.read_text()]
    assert set(chapters) <= set(catalogue().values())


def test_every_listed_parameter_is_plain_data_with_a_comment():
    for name in catalogue():
        parameters = find(name).parameters
        assert parameters, name
        for key, (default, source, comment) in parameters.items():
            assert comment and default != source, f"{name}: {key}"


def test_defaults_and_comments_are_shown(qlib, quick):
    lines = [" ".join(line.split()) for line in qlib("list", quick).out.splitlines()]
    assert lines == [
        "quick (notebook): A small queue",
        "arrival_rate = 1.0 load = arrival_rate / sum(rates)",
        "rates = [1.5, 0.5] capacity of each part",
        "note = '#1' any text",
    ]


def test_a_book_of_ones_own_comes_first(qlib, tmp_path, monkeypatch):
    (tmp_path / "_toc.yml").touch()
    write_notebook(tmp_path / "notebooks/mine.ipynb")
    (tmp_path / "notebooks/broken.ipynb").write_text("{")
    (tmp_path / "book/part").mkdir(parents=True)
    (tmp_path / "book/part/one.md").write_text(chapter("laplace", CELL))
    (tmp_path / "book/part/two.md").write_text(chapter("mine", CELL))
    monkeypatch.chdir(tmp_path / "book")
    _, out, err = qlib("list")
    assert "laplace (chapter): The chapter laplace" in out
    assert "mine (notebook)" in out and "part/two (chapter): The chapter mine" in out
    assert "broken.ipynb cannot be read" in err


def test_skimming_finds_what_the_full_reader_does():
    for name, path in catalogue().items():
        cells = find(name).notebook.cells
        (cell,) = [cell for cell in cells if "parameters" in cell.metadata.get("tags", [])]
        assert _skim(path)[1].strip() == cell.source.strip()


def test_the_list_imports_neither_jupyter_nor_a_solver():
    code = "import sys; from qlib.commands.main import main; main(['list']); print(*sys.modules)"
    out = subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT, text=True)
    assert not {"numpy", "nbformat", "sphinx"} & set(out.splitlines()[-1].split())


def test_without_the_extra_the_command_says_what_to_install():
    code = "import sys; sys.modules['nbformat'] = None; from qlib.commands.main import main; "
    command = [sys.executable, "-c", code + "sys.exit(main(['run', 'laplace']))"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "qlib: nbformat is missing; install qlib with its `book` extra\n"
