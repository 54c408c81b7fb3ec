"""The chain of stage lengths of the gated M/G/infinity queue, solved by Nyström's method."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qlib.errors import ModelError, warn_accuracy
from qlib.frozen import brief
from qlib.laws.grid import Grid, Ruler, wave_ruler
from qlib.laws.panels import Nodes
from qlib.numerics.chains.markov import stationary
from qlib.numerics.chebyshev import DEGREE, interpolation, panel_points
from qlib.validation import Floats

_DIRECT_STATES = 2000
_BLOCK = 500_000  # entries of a kernel that are held at once


def next_ratio(arrivals: Floats, above: Floats, atoms: Floats) -> Floats:
    """Return the law of the next stage's length, divided by the law of a service time.

    This is Eq. (3.1) over g(y), and for an atom Eq. (1.3) over g_j, written without its
    subtraction. `arrivals` is the mean number who arrive in the present stage.
    """
    spread = arrivals
    if atoms.any():
        spread = np.where(
            atoms > 0, np.expm1(-arrivals * atoms) / -np.maximum(atoms, 1e-320), spread
        )
    return spread * np.exp(-arrivals * above) + np.exp(-arrivals)


class StageChain:
    """The stationary law of a stage's length Y, as weights on the nodes of a `Grid`.

    Attributes
    ----------
    weights : array
        The probability of each node of `grid`.
    arrivals, shares : arrays
        Values of ``arrival_rate * Y`` and their weights: a shorter rule for smooth functions.
    idle : float
        The probability that nobody arrives during a stage.
    """

    def __init__(self, arrival_rate: float, grid: Grid) -> None:
        self.arrival_rate, self.grid = arrival_rate, grid
        outruns_floats = grid.tail is not None and grid.tail.remainder > 0
        if outruns_floats:
            self._check_range((arrival_rate * grid.nodes.masses[-1] * grid.nodes.values[-1]) ** 2)
        nodes = _lump_far_tail(grid.nodes, arrival_rate)
        self.arrivals, spread = _condense(arrival_rate * nodes.values)
        moves = np.vstack(
            [
                (nodes.masses * next_ratio(block[:, None], nodes.above, nodes.atoms)) @ spread
                for block in _blocks(self.arrivals, len(nodes.values))
            ]
        )
        # With the likeliest states eliminated last, no pivot is a rounding error.
        guess = nodes.masses @ spread
        for _ in range(30):
            guess = guess @ moves
        order = np.argsort(-guess)
        self.shares = np.empty(len(order))
        self.shares[order] = stationary(moves[np.ix_(order, order)])
        self.idle = float(self.shares @ np.exp(-self.arrivals))
        self.weights = self._weigh(grid.nodes)
        if outruns_floats and (mean := self.shares @ self.arrivals) > 0:
            # The last node is exact only in the mean, so the stage that follows it is in doubt.
            error = self._check_range(self.shares[-1] * (moves[-1] @ self.arrivals) / mean)
            if error > 1e-8:
                warn_accuracy(f"the tail of service outruns floats: errors may reach {error:.0e}")

    def average(self, kernel: Callable[..., Floats], *columns: Floats) -> Floats:
        """Average ``kernel(arrival_rate * Y, *columns)`` over Y, at each entry of the columns."""
        blocks = zip(*(_blocks(column, len(self.shares)) for column in columns), strict=True)
        return np.concatenate([self.shares @ kernel(self.arrivals[:, None], *b) for b in blocks])

    def longer(self, above: Floats) -> Floats:
        """Return P(Y > y), given the probability that a service time exceeds y."""
        return self.average(lambda a, u: -np.expm1(-a * u), above) + self.idle * above

    def oscillating_rule(self, s: complex) -> tuple[Floats, Floats, Ruler]:
        """Return a rule for Y that resolves exp(-s Y), and the ruler that does so."""
        negligible = np.cumsum(self.weights[::-1])[::-1] < 1e-14
        far = self.grid.nodes.values[np.count_nonzero(~negligible) - 1]
        ruler = wave_ruler(s, far)
        return *self.rule(ruler), ruler

    def rule(self, ruler: Ruler) -> tuple[Floats, Floats]:
        """Return values of Y and their probabilities, on panels subdivided by `ruler`."""
        stays, new = self.grid.subdivide(ruler)
        values = np.append(self.grid.nodes.values[stays], new.values)
        return values, np.append(self.weights[stays], self._weigh(new))

    def _weigh(self, nodes: Nodes) -> Floats:
        return nodes.masses * np.maximum(self.average(next_ratio, nodes.above, nodes.atoms), 0)

    def _check_range(self, error: float) -> float:
        if not error < 1e-3:
            raise ModelError(
                f"service must have a tail light enough for stage lengths to fit in floating "
                f"point at arrival_rate {self.arrival_rate:g}; got {brief(self.grid.law)}"
            )
        return error


def _blocks(column: Floats, width: int) -> list[Floats]:
    return np.array_split(column, max(1, min(len(column), len(column) * width // _BLOCK)))


def _lump_far_tail(nodes: Nodes, arrival_rate: float) -> Nodes:
    """Merge the nodes that carry a negligible part of the mean into one."""
    work = np.cumsum((nodes.masses * nodes.values)[::-1])[::-1]
    cut = np.count_nonzero((max(arrival_rate, 1 / work[0]) * work > 1e-17) | (nodes.above > 1e-17))
    if cut >= len(work) - 1:
        return nodes
    mass = nodes.masses[cut:].sum()
    lump = (max(work[cut] / mass, nodes.values[cut]), mass, 0.0, mass)
    return Nodes(*(np.append(column[:cut], last) for column, last in zip(nodes, lump, strict=True)))


def _condense(arrivals: Floats) -> tuple[Floats, sparse.csr_array]:
    """Return the chain's states, and the matrix that spreads each node over them.

    A long table or a histogram has too many nodes to be states. The next stage depends smoothly
    on the present one, so a crowd of nodes can be interpolated from a few points.
    """
    states, spreads = [], []
    bands = np.floor(np.log1p(arrivals))
    if len(arrivals) <= _DIRECT_STATES:
        # Above the first band, interpolation would cost the far left tail its relative accuracy.
        bands = np.minimum(bands, 1)
    for group in np.split(arrivals, np.flatnonzero(np.diff(bands)) + 1):
        logs = np.log1p(group)
        edges = np.array([logs.min(), logs.max()])
        crowded = len(group) > 2 * DEGREE and 1e-200 < edges[1] - edges[0] < 1
        states.append(np.expm1(panel_points(edges)) if crowded else group)
        spreads.append(interpolation(edges, logs) if crowded else sparse.eye_array(len(group)))
    return np.concatenate(states), sparse.block_diag(spreads, format="csr")
