"""Runs every chapter and notebook through nbval, and holds their code to the project's lint."""

import re
import subprocess
import sys
from pathlib import Path

import jupytext
import pytest
import yaml

from qlib.commands import results
from qlib.commands.catalogue import find
from qlib.commands.chapters import pages, read_chapter
from qlib.commands.inputs import Disk
from qlib.commands.kernels import Kernels
from qlib.commands.run import conclude, execute

ROOT = Path(__file__).parents[2]
CHAPTERS = [path for path in pages(ROOT) if read_chapter(path) is not None]
LESSONS = [path for path in CHAPTERS if path.stem != "intro"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
OTHER_VALUES = yaml.safe_load(Path(__file__).with_name("other_values.yml").read_text())
# Other plugins, and a grammar that jsonschema can do without, would add seconds to each start.
NBVAL = (
    "import sys, pytest; sys.modules['rfc3987_syntax'] = None; "
    "sys.exit(pytest.main(['--disable-plugin-autoload', '--assert=plain', '-p', 'nbval.plugin', "
    "*sys.argv[1:]]))"
)


def name(path):
    return f"{path.parent.name}/{path.stem}"


def run_python(*arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("path", CHAPTERS + NOTEBOOKS, ids=name)
def test_it_runs_outside_the_checkout(path, tmp_path):
    jupytext.write(jupytext.read(path), tmp_path / "copy.ipynb")
    options = "--nbval-lax", "--nbval-current-env", "-x", "copy.ipynb"
    assert " passed" in run_python("-c", NBVAL, *options, folder=tmp_path)


@pytest.fixture(scope="module")
def kernels():
    """One template for all the reruns, which saves each of them the slow imports."""
    with Kernels([read_chapter(path) for path in LESSONS], jobs=1) as supply:
        yield supply


@pytest.mark.rerun
@pytest.mark.parametrize("path", LESSONS, ids=name)
def test_a_chapter_runs_with_other_values(path, kernels, tmp_path):
    label = re.search(r"^\((.*)\)=", path.read_text(encoding="utf-8"), re.M)[1]
    (tmp_path / "values.yml").write_text(yaml.safe_dump(OTHER_VALUES[label]))
    chapter = find(label)
    values = chapter.settings([tmp_path / "values.yml"], [])
    attempt = execute(chapter, values, 600, kernels)
    record = conclude(attempt, tmp_path, results.describe(chapter, values, ""), Disk(ROOT))
    assert "p99" in record["results"]
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_stores_its_key_figures_for_nbval(path):
    (cell,) = [cell for cell in jupytext.read(path).cells if "key_figures(" in cell.source]
    assert "NBVAL_CHECK_OUTPUT" in cell.source
    assert "p99" in cell.outputs[0].data["text/plain"]


def test_the_chapters_code_passes_ruff(tmp_path):
    for path in CHAPTERS:
        jupytext.write(jupytext.read(path), tmp_path / f"{name(path).replace('/', '-')}.ipynb")
    rules = "--isolated", "--select", "F,E7,E9,B", "--ignore", "B905,B018,B023"
    assert "passed" in run_python("-m", "ruff", "check", *rules, folder=tmp_path)


@pytest.mark.parametrize("path", LESSONS, ids=name)
def test_a_chapter_can_be_rerun_and_taught_from(path):
    text = path.read_text(encoding="utf-8")
    exercises = re.findall(r"\{exercise(?:-start)?\}.*\n:label: (\S+)", text)
    assert len(exercises) >= 3
    assert re.findall(r"\{solution(?:-start)?\} (\S+)\n:class: dropdown", text) == exercises
    assert text.count("[parameters]") == text.count("key_figures(") == 1


@pytest.mark.parametrize("part", sorted({path.parent for path in LESSONS}), ids=lambda p: p.name)
def test_each_part_has_a_slider(part):
    assert any("slider(" in path.read_text(encoding="utf-8") for path in part.glob("*.md"))
