"""Bor's own method for the tandem: roots in the unit disc, and a contour integral.

The book teaches and checks it. It takes any batch sizes, but it subtracts and divides by powers
of rho, so it loses digits when batches are large or the load is light. Its transforms are not
normalised: their values at 0 are the chances that a crossing task's path is of that kind.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, NDArray

from qlib.batch.node import combined, places, sizes, tails, tilted
from qlib.batch.published.generating_functions import (
    exit_matrix,
    full_exit,
    joining_matrix,
    rate_function,
    remaining_time,
    remaining_time_terms,
)
from qlib.batch.queue import BatchQueue
from qlib.batch.tandem import BatchTandem
from qlib.validation import Complexes


def circle(points: int) -> Complexes:
    """Return equally spaced points on the unit circle, none of them real."""
    return np.exp(2j * np.pi * (np.arange(points) + 0.5) / points)


class ContourMethod:
    """Section 4.2 of the thesis, corrected.

    `limit_radius` is the relative size of the circle whose mean stands for a limit 0/0.
    """

    def __init__(self, tandem: BatchTandem, limit_radius: float = 0.2) -> None:
        self.tandem, self.limit_radius = tandem, limit_radius
        self.first = BatchQueue(tandem.arrivals[0], tandem.departures[0])
        self.backward = self.first.reversed()
        self.crossing = tilted(self.first.departures, self.first.rho)
        self.second = BatchQueue(combined(tandem.arrivals[1], self.crossing), tandem.departures[1])

    def overtake_free_lst(self, s1: ArrayLike, s2: ArrayLike, position: str = "random") -> Any:
        """Return the joint transform on "any" paths: Prop. 4.2.3, as a product of two tails."""
        sides = []
        for queue, s in (self.backward, s1), (self.second, s2):
            terms, rho = remaining_time_terms(queue, len(self.crossing), s), queue.rho
            tail = [remaining_time(queue, rho, s)]
            for term in terms:
                tail.append((tail[-1] - term) / rho)
            sides.append((1 - rho) * np.array(tail))
        return sum(f * sides[0][j] * sides[1][k] for k, j, f in places(self.crossing, position))

    def roots(self, z: ArrayLike, s: ArrayLike, last_row: bool) -> Complexes:
        """Return the roots in x of a diagonal entry of L(x, z; s), smallest first."""
        a, d = self.first.arrivals, self.first.departures
        constant = self._constant(z, s) - last_row * self.tandem.arrivals[1].sum()
        # These are the coefficients of -x**len(a) times the entry, lowest first.
        fixed = np.concatenate([a[::-1], [0], d if last_row else []])
        polynomial = fixed - constant[..., None] * (np.arange(len(fixed)) == len(a))
        companion = np.zeros((*constant.shape, len(fixed) - 1, len(fixed) - 1), dtype=complex)
        companion += np.eye(len(fixed) - 1, k=-1)
        companion[..., -1] -= polynomial[..., :-1] / polynomial[..., -1:]
        roots = np.linalg.eigvals(companion).astype(complex)
        return np.take_along_axis(roots, np.abs(roots).argsort(), -1)

    def second_node(self, x: ArrayLike, z: ArrayLike, s: ArrayLike) -> Complexes:
        """Return G(x, z; s) of Prop. 4.2.4, with axes (*z and s broadcast, the points x, j)."""
        z, s = np.broadcast_arrays(np.asarray(z, dtype=complex), s)
        a, d, rows = self.first.arrivals, self.first.departures, len(self.second.departures)
        last, upper = (self.roots(z, s, kind)[..., : len(a)] for kind in (True, False))
        # Upper rows share their roots, so there the row below is 0/0. It is analytic, and so it
        # equals its mean on a small circle.
        ring = circle(24) if rows > 2 else np.zeros(1)
        radii = self.limit_radius * np.minimum(np.abs(upper), np.abs(1 - upper))
        rings = (upper[..., None] + radii[..., None] * ring).reshape(*z.shape, -1)
        wanted = np.broadcast_to(np.atleast_1d(x), (*z.shape, np.size(x)))
        points = np.concatenate([rings, wanted], axis=-1)
        joining = joining_matrix(d * points[..., None] ** sizes(d), rows)
        joining += joining_matrix(self.tandem.arrivals[1], rows)
        diagonal = self._constant(z, s)[..., None] - rate_function(a, 1 / points)
        exits = z[..., None] ** np.arange(rows) @ exit_matrix(self.second.departures).T
        boundary, solution = self._boundary(points), np.zeros((*points.shape, rows), dtype=complex)
        for j in reversed(range(rows)):
            below = (joining[..., j, j + 1 :] * solution[..., j + 1 :]).sum(axis=-1)
            roots = last if j == rows - 1 else upper
            at_roots = below[..., : rings.shape[-1]].reshape(*upper.shape, -1).mean(axis=-1)
            known = at_roots + exits[..., j, None] / (1 - roots)
            # G is finite at each root, so the right-hand side vanishes there. That fixes the g's.
            g = np.linalg.solve(self._boundary(roots), -known[..., None])
            right = (boundary @ g)[..., 0] + below + exits[..., j, None] / (1 - points)
            with np.errstate(all="ignore"):
                solution[..., j] = right / (diagonal - joining[..., j, j])
        return solution[..., rings.shape[-1] :, :]

    def second_node_lst(self, s: ArrayLike, position: str = "random") -> Any:
        """Return the transform of the time at the second node, on "normal-exit" paths."""
        tail = self._tails(lambda z: self.second_node(self.first.rho, z, s)[..., 0, :])
        last = len(self.second.departures) - 1
        terms = [f * tail[k][..., min(j, last)] for k, j, f in places(self.crossing, position)]
        return (1 - self.first.rho) * sum(terms)

    def integrands(self, s1: ArrayLike, s2: ArrayLike) -> tuple[Complexes, dict[Any, Complexes]]:
        """Return points r e^(it), with r**2 = rho1, and there R_jk of (4.15) summed as in (4.9)."""
        radius = math.sqrt(self.first.rho)
        x = radius * circle(len(self.crossing) + math.ceil(-34 / math.log(radius)))
        past = full_exit(self.backward, x.conj(), np.asarray(s1)[..., None])
        future = self._tails(lambda z: self.second_node(x, z, s2))
        return x, {
            (j, k): (1 - self.first.rho)
            * past[..., min(k, past.shape[-1] - 1)]
            * future[k][..., min(j, future[k].shape[-1] - 1)]
            for k, j, _ in places(self.crossing, "random")
        }

    def joint_lst(self, s1: ArrayLike, s2: ArrayLike, position: str = "random") -> Any:
        """Return (4.6) for "normal" paths, by the integral (4.15) with the factor (e^(it)/r)**j."""
        x, integrands = self.integrands(s1, s2)
        return sum(
            f * (integrands[j, k] * (x / self.first.rho) ** j).mean(axis=-1)
            for k, j, f in places(self.crossing, position)
        )

    def _constant(self, z: ArrayLike, s: ArrayLike) -> NDArray[Any]:
        total = sum(rates.sum() for rates in (*self.tandem.arrivals, *self.tandem.departures))
        return np.asarray(total - rate_function(self.second.departures, z) + np.asarray(s))

    def _boundary(self, x: Complexes) -> Complexes:
        """The factors of the unknowns g_0, g_1, ... in an entry of E."""
        a, special = self.first.arrivals, self.first.special_arrivals
        lead = [polyval(x, tails(self.first.departures)) - special.sum(), *special]
        return np.stack([lead[i] - rate_function(a[i:], 1 / x) for i in range(len(a))], axis=-1)

    def _tails(self, function: Callable[[complex], Complexes]) -> list[Complexes]:
        """Average coefficient k + L over a geometric L, for each k, as (4.9) does."""
        rho, count = self.second.rho, len(self.crossing) - 1
        # Past the value at 0, the derivatives there come from Cauchy's formula.
        ring = 0.3 * circle(count + 28) if count > 1 else np.zeros(count)
        values = np.array([function(z) for z in ring])
        tail = [function(rho)]
        for k in range(count):
            tail.append((tail[-1] - np.tensordot(ring**-k, values, 1) / len(ring)) / rho)
        return [(1 - rho) * value for value in tail]
