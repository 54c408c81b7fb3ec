import numpy as np
import pytest
import sympy

from qlib.presentation import CheckFailed, Ledger
from qlib.simulation import Estimate

x = sympy.Symbol("x")
ledger = Ledger("book")


@pytest.mark.parametrize(
    ("right", "wrong", "independent"),
    [
        (1e-20, 2e-20, 1e-20 + 1e-31),
        ([1, 2], [1, np.nan], [1, 2]),
        (1.3, 1.5, Estimate(1.0, 0.1)),
        ((x + 1) ** 2, x**2 + 1, x**2 + 2 * x + 1),
    ],
)
def test_each_kind_of_check_can_pass_and_fail(right, wrong, independent, capsys):
    def correct(printed, corrected):
        values = {"printed": printed, "corrected": corrected, "independent": independent}
        ledger.corrected("Eq. (1)", "A claim.", **values, routes="a against b", severity="minor")

    ledger.reproduced("Eq. (1)", "A claim.", right, independent, routes="a against b")
    correct(wrong, right)
    assert "[corrected] Eq. (1)" in capsys.readouterr().out
    with pytest.raises(CheckFailed, match="difference"):
        ledger.extended("Eq. (1)", "A claim.", wrong, independent, routes="a against b")
    with pytest.raises(CheckFailed, match="difference"):
        correct(wrong, wrong)
    with pytest.raises(CheckFailed, match="needs no correction"):
        correct(right, right)


def test_nothing_is_not_a_check():
    with pytest.raises(CheckFailed, match="shapes"):
        ledger.reproduced("Eq. (1)", "A claim.", [], [], routes="a against b")


@pytest.mark.parametrize("smaller", [[1, 3], [1, np.nan]])
def test_an_inequality_can_fail(smaller):
    with pytest.raises(CheckFailed, match="inequality"):
        ledger.ordered("Eq. (1)", "A claim.", smaller, 2, routes="a against b")
