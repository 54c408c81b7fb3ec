import pytest

from qlib.commands.catalogue import find
from qlib.commands.main import main
from tests.commands.support import ROOT, Outcome, write_notebook


@pytest.fixture
def qlib(tmp_path, monkeypatch, capfd):
    """Call the command in an empty folder. Its kernels are real."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capfd.readouterr())

    return call


@pytest.fixture
def quick(tmp_path):
    return write_notebook(tmp_path / "quick.ipynb")


@pytest.fixture
def experiment(quick):
    return find(str(quick))
