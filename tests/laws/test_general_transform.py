import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import Deterministic
from qlib.laws.general_transform import GeneralTransform, SumTransform

exp = mpmath.exp
CASES = {
    "constant": (Deterministic(2), lambda s: exp(-2 * s)),
    "shifted gamma": (stats.gamma(0.5, 1, 2), lambda s: exp(-s) / mpmath.sqrt(1 + 2 * s)),
    "uniform": (stats.uniform(0.5, 2), lambda s: (exp(-s / 2) - exp(-2.5 * s)) / (2 * s)),
    "triangle": (stats.triang(0.5, 0, 2), lambda s: ((1 - exp(-s)) / s) ** 2),
    "singular ends": (stats.beta(0.5, 0.25), lambda s: mpmath.hyp1f1(0.5, 0.75, -s)),
    "heavy tail": (stats.lomax(1.25), lambda s: 1.25 * exp(s) * mpmath.expint(2.25, s)),
    "inverse Gaussian": (stats.invgauss(0.5), lambda s: exp(2 - 2 * mpmath.sqrt(1 + s / 2))),
    "Poisson": (stats.poisson(3, loc=1), lambda s: exp(-s - 3 * (1 - exp(-s)))),
    "table": (
        stats.rv_discrete(values=([0.5, 1.75], [0.25, 0.75]))(),
        lambda s: (exp(-s / 2) + 3 * exp(-1.75 * s)) / 4,
    ),
    "histogram": (
        stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)(),
        lambda s: (1 - exp(-s)) / s * (1 + exp(-2 * s)) / 2,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("s", [[1e-9, 0.01, 1, 30, 1e6], [1e-7 + 1e-6j, 0.5 + 3j, 1 + 200j]])
def test_expansion_against_closed_forms(name, s):
    law, transform = CASES[name]
    term = GeneralTransform(law)
    found = SumTransform([term, term]).expand(np.array(s))
    with mpmath.workdps(60):
        mean = -2 * mpmath.diff(transform, 1e-20, h=1e-25) if name != "heavy tail" else 8
        points = [mpmath.mpmathify(x) for x in s]
        values = [transform(x) ** 2 for x in points]
        exact = np.array(
            [(v, 1 - v, v - 1 + x * mean) for v, x in zip(values, points, strict=True)], complex
        ).T
    assert_allclose(found.value, exact[0], atol=1e-13, rtol=0)
    assert_allclose(found.complement, exact[1], rtol=1e-12)
    assert_allclose(found.remainder, exact[2], rtol=1e-10)


def test_moments_and_atoms_of_a_sum():
    total = SumTransform(
        map(GeneralTransform, [stats.poisson(1), stats.poisson(2), Deterministic(0.5)])
    )
    exact = stats.poisson(3, loc=0.5)
    atoms = total.terms[0].listed().plus(total.terms[1].listed(), most_pairs=0)
    assert_allclose(atoms.masses[:50], exact.pmf(total.delay + atoms.values[:50]), rtol=1e-12)
    assert_allclose(total.moments(3), [exact.moment(n) for n in range(4)])


@pytest.mark.parametrize("name", ["uniform", "histogram", "Poisson", "table"])
@pytest.mark.parametrize("step", [1e-6, 0.01, 1, 1e4])
def test_evenly_spaced_points_agree_with_the_same_points_shuffled(name, step):
    term = GeneralTransform(CASES[name][0])
    s = step * (4 + 1j * np.arange(900)) - 0.1
    order = np.random.default_rng(0).permutation(len(s))
    assert term.tables[0][1].g.is_straight
    assert_allclose(np.array(term.expand(s))[:, order], term.expand(s[order]), 1e-11, 1e-13)
