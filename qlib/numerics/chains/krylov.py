"""A small rational model of a large chain's Laplace transform, valid near one point."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from qlib.numerics.chains.absorbing import AbsorbingChain
from qlib.validation import Complexes, Floats

_DIMENSION = 64


class ReducedTransform:
    """``initial @ inv((s - shift) I - Q) @ readout``, by Arnoldi's method at s = `centre`.

    The model costs a fixed number of solves, however stiff the chain, and then serves every s
    that an inversion needs for times near 10 / centre, if `shift` is near the rate of decay. The
    gap between `fine` and `coarse` estimates its error.
    """

    def __init__(
        self, chain: AbsorbingChain, initial: Floats, readout: Floats, shift: float, centre: float
    ) -> None:
        self.shift, self.centre, centre = shift, centre, centre - shift
        first = chain.solve(readout, centre)  # this first solve smooths the fast phases away
        # Far out the phases' weights differ by powers of the time, so each gets its own unit.
        units = chain.solve(first / first.max(), centre)
        units = np.maximum(units / units.max(), 1e-250)
        first, initial = first / units, initial * units
        basis = np.zeros((_DIMENSION + 1, len(initial)))
        hessenberg = np.zeros((_DIMENSION + 1, _DIMENSION))
        basis[0] = first / linalg.norm(first)
        for k in range(_DIMENSION):
            vector = chain.solve(basis[k] * units, centre) / units
            for _ in range(2):
                overlaps = basis[: k + 1] @ vector
                hessenberg[: k + 1, k] += overlaps
                vector -= overlaps @ basis[: k + 1]
            hessenberg[k + 1, k] = length = linalg.norm(vector)
            if length <= 1e-15 * np.abs(hessenberg).max():
                break
            basis[k + 1] = vector / length
        weights = linalg.norm(first) * basis @ initial
        self._models = []
        for size in k + 1, min(k + 1, 3 * _DIMENSION // 4):
            triangle, unitary = linalg.schur(hessenberg[:size, :size], output="complex")
            self._models.append((weights[:size] @ unitary, triangle, unitary[0].conj()))

    def fine(self, s: NDArray[Any]) -> Complexes:
        """Evaluate the whole model."""
        return self._evaluate(s, *self._models[0])

    def coarse(self, s: NDArray[Any]) -> Complexes:
        """Evaluate a smaller one."""
        return self._evaluate(s, *self._models[1])

    def _evaluate(
        self, s: NDArray[Any], left: Complexes, triangle: Complexes, right: Complexes
    ) -> Complexes:
        step = s.ravel() - self.centre
        solution = np.zeros((len(right), len(step)), dtype=complex)
        for i in reversed(range(len(right))):
            onward = triangle[i, i + 1 :] @ solution[i + 1 :]
            solution[i] = (right[i] - step * onward) / (1 + step * triangle[i, i])
        return (left @ solution).reshape(s.shape)
