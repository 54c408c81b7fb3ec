"""Install the project as a user would, far from the checkout. These tests need a package index."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.commands.support import ROOT, read_record

pytestmark = pytest.mark.xdist_group("packaging")

UV = [sys.executable, "-m", "uv", "--quiet"]
CLEAN = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PYTHON", "VIRTUAL_ENV", "JUPYTER", "GIT_DIR", "GIT_INDEX"))
}
if index := os.environ.get("PIP_INDEX_URL"):
    CLEAN.setdefault("UV_DEFAULT_INDEX", index)


def call(folder, *command):
    done = subprocess.run(
        command, cwd=folder, env=CLEAN, capture_output=True, text=True, timeout=1200, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the working tree, with changes that are not yet committed."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("qlib", "book", "notebooks"):
        shutil.copytree(ROOT / name, folder / name)
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, folder)
    call(folder, "git", "init")
    call(folder, "git", "add", ".")
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    call(folder, "git", *settings, "commit", "--no-gpg-sign", "-m", "Snapshot")
    return folder


def wheel(repository, folder):
    call(folder, *UV, "build", repository, "--out-dir", "dist")  # by way of the sdist
    (path,) = folder.glob("dist/*.whl")
    names = zipfile.ZipFile(path).namelist()
    assert not [name for name in names if "__pycache__" in name or not name.startswith(("q", "r"))]
    return path.as_uri()


def git_url(repository, folder):
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize(("source", "options"), [(wheel, []), (git_url, ["--no-solutions"])])
def test_an_installed_copy_runs_copies_and_builds(repository, tmp_path, source, options):
    requirement = f"response-time-book[book] @ {source(repository, tmp_path)}"
    call(tmp_path, *UV, "venv", "--python", sys.executable, ".venv")
    lock = ["--constraint", ROOT / "constraints.txt"]
    call(tmp_path, *UV, "pip", "install", "--python", ".venv", *lock, requirement)
    qlib = tmp_path / ".venv" / ("Scripts" if os.name == "nt" else "bin") / "qlib"

    rates = ["-p", "arrivals", "[1]", "-p", "departures", "[3]"]
    call(tmp_path, qlib, "run", "batch-queue", *rates, "-p", "count", "1000", "-o", "out")
    assert read_record(tmp_path / "out")["results"]["mean"] == pytest.approx(1 / (3 - 1))

    call(tmp_path, qlib, "new", "course", *options)
    course = tmp_path / "course"
    for name in call(repository, "git", "ls-files", "book", "notebooks").splitlines():
        assert (course / name).is_file()
    call(course, qlib, "build", "--only", "book/foundations/laplace.md")
    page = (course / "_build/preview/_build/html/book/foundations/laplace.html").read_text()
    assert "data-ledger" in page and "Exercise" in page
    assert ("Solution to" in page) == (not options)
    shutil.rmtree(tmp_path / ".venv")
