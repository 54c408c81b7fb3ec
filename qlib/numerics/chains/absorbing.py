"""Linear systems of a large absorbing Markov chain, solved one class of states at a time."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qlib.numerics.chains.markov import off_diagonal
from qlib.validation import Floats

_BLOCK = 400


class AbsorbingChain:
    """A chain with generator Q: `rates` between its states, and `exits` out of them.

    The diagonal of Q is never given. It is formed by addition, so that a tiny exit rate beside
    large internal ones is not lost to rounding.
    """

    def __init__(self, rates: Any, exits: Floats) -> None:
        self.rates = off_diagonal(rates)
        self.exits = exits
        self._latest: tuple[Any, list[tuple[Any, int]]] | None = None
        # One LU of the whole matrix would fill in between the classes; small blocks do not.
        self._blocks = []
        for states in _blocks_downstream_first(self.rates):
            rows = self.rates[states]
            inside = rows[:, states].tocoo()
            outside = np.ones(len(exits))
            outside[states] = 0
            self._blocks.append((states, rows, inside, exits[states] + rows @ outside))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}  # factors cannot be pickled

    def _factorise(self, s: complex, dtype: np.dtype[Any]) -> list[tuple[Any, int]]:
        """Return each block's factors, and the steps of refinement that it needs."""
        if self._latest is None or self._latest[0] != (s, dtype):
            factors = []
            for _, _, inside, leak in self._blocks:
                diagonal = (s + leak + inside.sum(axis=1)).astype(dtype)
                matrix = sparse.csc_array(sparse.diags_array(diagonal) - inside)
                lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
                factors.append((lu, 0 if ((s + leak).real > 0.02 * abs(diagonal)).all() else 2))
            self._latest = (s, dtype), factors
        return self._latest[1]

    def solve(self, right: NDArray[Any], s: complex = 0.0, *, left: bool = False) -> NDArray[Any]:
        """Solve (sI - Q) x = `right`, or x (sI - Q) = `right` if `left`."""
        solution = np.zeros(len(right), dtype=np.result_type(right, s, float))
        inflow = right.astype(solution.dtype)
        blocks = list(zip(self._blocks, self._factorise(s, solution.dtype), strict=True))
        for (states, rows, inside, leak), (factors, steps) in blocks[:: -1 if left else 1]:
            if left:
                solution[states] = factors.solve(inflow[states], trans="T")
                if len(blocks) > 1:
                    inflow += solution[states] @ rows
                continue
            known = inflow[states] + (rows @ solution if len(blocks) > 1 else 0)
            x = factors.solve(known)
            # A residual written with differences restores a leak that the diagonal rounded off.
            for _ in range(steps):
                residual = known - (s + leak) * x
                np.subtract.at(residual, inside.row, inside.data * (x[inside.row] - x[inside.col]))
                x = x + factors.solve(residual)
            solution[states] = x
        return solution

    def decay_bound(self, known: float = 0.0, within: float = np.inf) -> float:
        """Return a close lower bound on the rate at which survival decays (Collatz-Wielandt).

        A `known` bound is raised, as in Noda's iteration, until a step is `within` that size.
        """
        vector = np.ones(len(self.exits))
        for _ in range(60):
            shift = known * (1 - 1e-14)
            for _ in range(8 if known else 40):
                previous = np.maximum(vector / vector.max(), 1e-200)
                with np.errstate(all="ignore"):
                    vector = self.solve(previous, -shift)
                if not ((vector > 0) & (vector < np.inf)).all():
                    return known
            known = shift + (step := float((previous / vector).min()))
            if step < max(within, 1e-13 * known):
                break
        return known


def onward_order(rates: sparse.csr_array) -> NDArray[np.intp] | None:
    """Order the states so that each leads only to earlier ones; None if there is a cycle."""
    _, labels = connected_components(rates, connection="strong")
    sources, targets = rates.nonzero()
    return np.argsort(labels) if (labels[targets] < labels[sources]).all() else None


def _blocks_downstream_first(rates: sparse.csr_array) -> list[NDArray[np.intp]]:
    """Group the communicating classes so that each block leads only to earlier blocks."""
    _, labels = connected_components(rates, connection="strong")
    sources, targets = rates.nonzero()
    if (labels[targets] > labels[sources]).any():  # scipy labels in this order, but does not say so
        return [np.arange(len(labels))]
    order = np.argsort(labels, kind="stable")
    cuts = [0]
    for end in np.cumsum(np.bincount(labels)):
        if end - cuts[-1] >= _BLOCK or end == len(order):
            cuts.append(end)
    return [order[start:stop] for start, stop in pairwise(cuts)]
