"""What a release offered still works: its import lines, and what it pickled."""

import functools
import importlib
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import qlib
from qlib.moved import MOVED
from tests.released.stored import MODELS, ask, figures

HERE = Path(__file__).parent
RELEASES = [path.name.partition(".")[0] for path in HERE.glob("*.pickles.xz")]


@functools.cache
def records(release):
    return pickle.loads(lzma.decompress((HERE / f"{release}.pickles.xz").read_bytes()))


@pytest.mark.parametrize("release", RELEASES)
def test_released_import_lines_work_in_a_new_process(release):
    lines = HERE / f"{release}.imports.txt"
    subprocess.run([sys.executable, "-W", "error", "-c", lines.read_text()], check=True)


@pytest.mark.parametrize("old", MOVED)
def test_every_row_of_the_table_leads_to_the_same_objects(old):
    (module, _, name), (home, _, new_name) = old.partition(":"), MOVED[old].partition(":")
    before, now = (importlib.import_module(f"qlib.{path}") for path in (module, home))
    if name:
        assert getattr(before, name) is getattr(now, new_name)
    else:
        assert not Path(qlib.__file__).parent.joinpath(old.replace(".", "/") + ".py").exists()
        names = [key for key in vars(now) if key[0] != "_" and f"{old}:{key}" not in MOVED]
        assert names and all(getattr(before, key) is getattr(now, key) for key in names)


def test_old_paths_work_as_attributes_and_with_a_star():
    code = (
        "import qlib; assert qlib.batch.mm1.MM1 is qlib.MM1; qlib.numerics.markov.stationary; "
        "qlib.laws.general.named_law; from qlib.laws.phase_type import *; "
        "PhaseType([1], [[0]], [1])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("line", ["import qlib.batch.mm2", "from qlib.batch.mm1 import MM2"])
def test_a_path_that_never_existed_is_still_an_error(line):
    with pytest.raises(ImportError, match=r"(?i)mm2"):
        exec(line)


@pytest.mark.parametrize("recipe", MODELS)
@pytest.mark.parametrize("release", RELEASES)
def test_released_pickles_give_the_released_answers(release, recipe):
    record = records(release)[recipe]
    for question, expected in record["answers"].items():
        answers = [ask(pickle.loads(model), question) for model in record["models"]]
        answers += map(pickle.loads, record["laws"].get(question, []))
        for answer in answers:
            assert_allclose(figures(answer), expected, rtol=1e-7, err_msg=question)
            assert repr(pickle.loads(pickle.dumps(answer))) == repr(answer)
