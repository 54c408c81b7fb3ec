"""Spectral expansion of the localized equations: the route that the source has in mind."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from qlib import validation
from qlib.errors import warn_accuracy
from qlib.frozen import Frozen
from qlib.modulated.published.balance import BalanceEquations
from qlib.modulated.queue import ModulatedQueue
from qlib.validation import Complexes, Floats

MAX_UNKNOWNS = 2000
_RAREST = 1e-290


class SpectralExpansion(Frozen):
    r"""Solve localized balance equations as a sum of geometric modes.

    In the repeating region :math:`v_j = \sum_i a_i \psi_i z_i^j`, where
    :math:`\psi_i \sum_k Q_k z_i^k = 0`. The equations near the boundaries fix the weights
    :math:`a_i` and the remaining levels.

    This is for study. It adds terms of both signs, so it loses digits when rates are far apart,
    and it warns when roots nearly coincide. `ModulatedQueue` has neither weakness.

    Parameters
    ----------
    equations : BalanceEquations
        With numbers for parameters, and at most 2000 unknowns near the boundaries.

    Attributes
    ----------
    roots : ndarray
        Every finite, non-zero :math:`z_i`, smallest first.

    Examples
    --------
    >>> from qlib import Stream
    >>> expansion = SpectralExpansion(BalanceEquations([[0]], [Stream(1)], [Stream(2)]))
    >>> expansion.roots.real.round(9), expansion.probabilities(2).round(9)
    (array([0.5, 1. ]), array([0.125]))
    """

    def __init__(self, equations: BalanceEquations) -> None:
        if not isinstance(equations, BalanceEquations):
            validation.refuse("equations", equations, "be BalanceEquations")
        self.equations = e = equations
        # Building the queue refuses symbols, and an unstable load.
        queue = ModulatedQueue(
            e.generator, e.arrivals, e.services, e.negatives, e.servers, e.capacity, e.killing
        )
        recurrence = np.array(e.recurrence(), dtype=float)
        reach, phases, top = len(recurrence), len(e.generator), e.capacity
        self._low = low = max(e.servers) + reach
        if (low + 3 * reach) * phases > MAX_UNKNOWNS:
            validation.refuse("equations", e, f"have at most {MAX_UNKNOWNS} boundary unknowns")
        self.roots, vectors = _modes(recurrence)
        self._high = np.inf if top is None else top - reach
        levels = list(range(low + reach))
        if top is None:
            kept = np.abs(self.roots) < 1
            kept[np.abs(self.roots - 1).argmin()] = False
            self._explicit = np.arange(low)
        elif self._high < low + 2 * reach:  # too short for a repeating region
            kept = np.zeros(len(self.roots), dtype=bool)
            levels, self._explicit = list(range(top + 1)), np.arange(top + 1)
        else:
            kept = np.ones(len(self.roots), dtype=bool)
            levels += range(top - 2 * reach + 1, top + 1)
            self._explicit = np.append(np.arange(low), np.arange(top - reach + 1, top + 1))
        self._roots, self._vectors = self.roots[kept], vectors[kept]
        self._weights = self._fit(levels, queue.load)

    def probabilities(self, level: ArrayLike) -> Floats:
        """Return the probability of a level with each phase, or a row for each of some levels."""
        levels = validation.points("level", level)
        top = self.equations.capacity
        whole = [validation.integer("level", j, 0, top) for j in levels.flat]
        rows = np.array([(self._weights @ self._basis(j)).real for j in whole])
        return rows.reshape(*levels.shape, len(self.equations.generator))

    def _basis(self, level: int) -> NDArray[Any]:
        """Return the matrix that takes the unknowns to the probabilities of a level."""
        here = self._explicit == level
        modes = 0 * self._vectors
        if not here.any():
            # A growing mode is measured from the top, so that no power overflows.
            origin = np.where(np.abs(self._roots) > 1, self._high, self._low)
            modes = self._roots[:, None] ** (level - origin)[:, None] * self._vectors
        return np.vstack([np.kron(here[:, None], np.eye(self._vectors.shape[1])), modes])

    def _sizes(self, load: float) -> tuple[float, float, Floats]:
        """Return the rough sizes of the probabilities at the bottom and top, and of each unknown.

        Unscaled, the fit would leave the rounding error of the likelier end in the other.
        """
        moduli, bottom, top = np.abs(self._roots), 1.0, 1.0
        from_top = moduli > 1
        if len(moduli) and self._high < np.inf:
            # The mode z = 1 has no weight, so it counts with the rarer end.
            one, span = np.abs(self._roots - 1).argmin(), self._high - self._low
            from_top[one] = load < 1
            if load < 1:
                top = max(moduli[~from_top].max(initial=0) ** span, _RAREST)
            else:
                bottom = max(moduli[from_top].min(initial=np.inf) ** -span, _RAREST)
        at_top = np.append(np.repeat(self._explicit >= self._low, self._vectors.shape[1]), from_top)
        return bottom, top, np.where(at_top, top, bottom)

    def _fit(self, levels: list[int], load: float) -> Complexes:
        columns, (bottom, top, sizes) = [], self._sizes(load)
        for level in levels:
            terms = {
                i: np.array(a, dtype=float) for i, a in self.equations.localized(level).items()
            }
            # Scaling comes first: afterwards, an equation that the modes satisfy is only noise.
            scale = np.abs(list(terms.values())).max(axis=(0, 1))
            column = sum(self._basis(i) @ (a / scale) for i, a in terms.items())
            size = top if 2 * level > self._low + self._high else bottom
            columns.append(column * (sizes / size)[:, None])
        ratios = np.where(np.abs(self._roots) > 1, 1 / self._roots, self._roots)
        count, logs = self._high - self._low + 1, np.log(ratios) - 1e-300
        sums = 1 / (1 - ratios) if count == np.inf else np.expm1(count * logs) / np.expm1(logs)
        explicit = np.ones(len(self._explicit) * self._vectors.shape[1])
        mass = sizes * np.append(explicit, sums * self._vectors.sum(axis=1))
        system = np.column_stack([*columns, mass / np.abs(mass).max()]).T
        weights, _, _, singular = linalg.lstsq(system, np.eye(len(system))[-1])
        if singular[-1] < 1e-8 * singular[0]:
            warn_accuracy("spectral expansion is ill-conditioned here; use ModulatedQueue")
        return sizes * weights / (weights @ mass)


def _modes(recurrence: Floats) -> tuple[Complexes, Complexes]:
    """Return the finite, non-zero roots of the matrix polynomial, and their left vectors."""
    phases = recurrence.shape[1]
    # A phase with fewer streams has a shorter column. Starting all at the power 0 removes the
    # roots at zero, and their lengths tell how many of the others are finite.
    aligned, finite = np.zeros_like(recurrence), 0
    for m in range(phases):
        first, last = np.flatnonzero(recurrence[:, :, m].any(axis=1))[[0, -1]]
        column = recurrence[first : last + 1, :, m]
        aligned[: len(column), :, m] = column / np.abs(column).max()
        finite += len(column) - 1
    size = (len(aligned) - 1) * phases
    companion, leading = np.eye(size, k=phases), np.eye(size)
    companion[-phases:] = -np.vstack(list(aligned[:-1])).T
    leading[-phases:, -phases:] = aligned[-1].T
    roots, vectors = linalg.eig(companion, leading)
    smallest = np.argsort(np.abs(roots))[:finite]
    left = vectors[:phases, smallest].T.astype(complex)
    return roots[smallest], left / np.abs(left).max(axis=1, keepdims=True)
