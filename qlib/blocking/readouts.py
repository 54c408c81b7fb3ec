"""From the contour's generating functions to the laws of times and of queue lengths."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.blocking.contour import Contour, Readout
from qlib.blocking.equilibrium import Equilibrium, blocking_law
from qlib.blocking.pencils import Counting, Pencil, alone, by_age, by_length
from qlib.laws.matrix_geometric import MatrixGeometric
from qlib.laws.series import NEARNESS, TOLERANCE, UNDERFLOW, Indices, SeriesLaw, best_of, vouched
from qlib.numerics.chains.ladder import Batch, converges, inverse
from qlib.numerics.circle import Circle, first_pole
from qlib.validation import Floats


class Readouts:
    """The same answers as `Equilibrium` gives. One that is in doubt is taken from `backup`."""

    def __init__(self, contour: Contour, backup: Callable[[], Equilibrium] | None) -> None:
        self.contour, self.backup = contour, backup
        self.servers, self.fine, self.errors = contour.servers, contour.fine, contour.errors
        self._circles: dict[tuple[Any, ...], Circle] = {}
        self._heads: dict[int, Floats] = {}

    @cached_property
    def response_time(self) -> SeriesLaw:
        """The law of the time at both nodes."""
        least = self.contour.first.support()[0] + self.contour.second.support()[0]
        head, mean = partial(self._head, 1), self.fine.means[0]
        return self._law("response_time", self._whole_circles, least, mean, head)

    @cached_property
    def first_response_time(self) -> SeriesLaw:
        """The law of the time at node 1."""
        circles, head = partial(self._first_circles, by_age), partial(self._head, 0)
        least = self.contour.first.support()[0]
        return self._law("first_response_time", circles, least, self.fine.means[1], head)

    @cached_property
    def first_queue(self) -> SeriesLaw:
        """The law of N1."""
        circles, rate = partial(self._first_circles, by_length), self.contour.rate
        return self._law("first_queue", circles, 0.0, rate * self.fine.means[1], None)

    @cached_property
    def blocking_time(self) -> MatrixGeometric:
        """What remains of the service at server 2, Eq. (5.19)."""
        flows, errors = np.array([self.fine.blocking, self.errors.blocking]) / self.contour.rate
        if backup := self._needed(flows, errors):
            return backup.blocking_time
        return blocking_law(self.servers, np.maximum(self.fine.busy, 0))

    @cached_property
    def second_lengths(self) -> Floats:
        """P(N2 = n) for each n."""
        backup = self._needed(self.fine.second_lengths, self.errors.second_lengths)
        return backup.second_lengths if backup else np.maximum(self.fine.second_lengths, 0)

    def joint_pmf(self, n1: Floats, n2: NDArray[Any]) -> Floats:
        """Return P(N1 = n1, N2 = n2), for whole numbers that are not negative."""
        contour, backup, busy = self.contour, self.backup, np.flatnonzero(n1)

        def on_circle(nearness: float, todo: Indices) -> tuple[Floats, Floats]:
            circle = self._circle(by_length, self._by_second_length, nearness)
            powers, row = np.unique(np.minimum(n1[busy[todo]], 1e290), return_inverse=True)
            lengths, column = np.unique(n2[busy[todo]], return_inverse=True)
            table, errors = circle.coefficients(powers, circle.values[..., lengths])
            weights = contour.units(lengths[column]) * np.exp(-powers[row] * circle.log_radius)
            return table[row, column] * weights, errors[column] * weights

        values, errors = self.fine.idle_lengths[n2], self.errors.idle_lengths[n2]
        attempts = [partial(on_circle, nearness) for nearness in NEARNESS[:-1]]
        values[busy], errors[busy] = best_of(attempts, np.zeros(len(busy)))
        # What the two rules disagree on at a length, they disagree on in each part of it.
        shares = self.errors.second_lengths / np.maximum(self.fine.second_lengths, UNDERFLOW)
        errors += abs(values) * (
            contour.error + shares[n2] + np.minimum(contour.drift / contour.rate * n1, 1)
        )
        exact = (lambda poor: backup().joint_pmf(n1[poor], n2[poor])) if backup else None
        return np.maximum(vouched(values, errors, values, exact), 0)

    def _needed(self, values: Floats, errors: Floats) -> Equilibrium | None:
        """Return the backup if these values are in doubt, or warn if there is none."""
        errors = errors + abs(values) * self.contour.error
        if not self.backup:
            vouched(values, errors, values, None)
        elif (errors > TOLERANCE * np.maximum(values, UNDERFLOW)).any():
            return self.backup()
        return None

    def _law(
        self,
        name: str,
        circles: Callable[[float], list[Circle]],
        least: float,
        mean: float,
        head: Callable[[int], Floats] | None,
    ) -> SeriesLaw:
        """Return the law of a time, or with no `head` that of a length."""
        contour, backup = self.contour, self.backup and partial(self._from_backup, name)
        atom, drift = (
            (0.0, contour.drift)
            if head
            else (self.fine.idle_lengths.sum(), contour.drift / contour.rate)
        )
        return SeriesLaw(circles, least, float(mean), atom, contour.error, drift, head, backup)

    def _from_backup(self, name: str) -> Any:
        return self.backup and getattr(self.backup(), name)

    def _circle(
        self, counting: Counting, readout: Readout, nearness: float, watched: slice = slice(None)
    ) -> Circle:
        if (key := (counting, readout.__name__, nearness)) not in self._circles:
            pole = self.contour.pole(counting, nearness / 50)
            series = partial(self.contour.read, counting, readout)
            self._circles[key] = Circle(series, pole, nearness, watched)
        return self._circles[key]

    def _whole_circles(self, nearness: float) -> list[Circle]:
        return [self._circle(by_age, self._whole_time, nearness)]

    def _whole_time(self, w: Batch, pencil: Pencil, Y: Batch) -> Batch:
        """The age on leaving server 1, and then all the work that node 2 holds."""
        contour, servers, U = self.contour, self.servers, self.servers.U.tocoo()
        rises = servers.free_length[U.col] - servers.busy_length[U.row]
        handover = sparse.csr_array((U.data * contour.scale**rises, U.coords), U.shape)
        flows = (Y.sum(axis=2) @ handover)[:, 1:].reshape(len(w), servers.buffer + 1, -1)
        rest = contour.rest_of_service(w) / contour.scale
        whole = (rest @ contour.second.initial)[:, None] ** np.arange(servers.buffer + 1)
        return np.einsum("kjs,ks,kj->k", flows, rest, whole) / contour.rate

    def _first_circles(self, counting: Counting, nearness: float) -> list[Circle]:
        """Split the time or the number at node 1 into server 1's own part and what blocking adds.

        If server 2 is the slower, the second part is tiny but decays more slowly. On one circle,
        its rounding errors would drown the first.
        """
        if (key := (counting, nearness)) not in self._circles:
            first, arrivals = self.contour.first, self.contour.arrivals
            pole = first_pole(
                lambda w: converges(alone(first, counting(arrivals, w))[0]), nearness / 50
            )
            self._circles[key] = Circle(partial(self._unblocked, counting), pole, nearness)
        readout = self._blocked_age if counting is by_age else self._blocked_length
        return [self._circles[key], self._circle(counting, readout, nearness)]

    def _after_starts(self, counting: Counting, pencil: Pencil, starts: Batch) -> Batch:
        """Return what these starts of a service add, at a first server that is never blocked."""
        first = self.contour.first
        starts = (first.initial[:, None] * starts[:, None]).reshape(len(starts), 1, -1)
        X = starts @ inverse(*alone(first, pencil), pencil.tight)
        X = X.reshape(len(X), len(first.exits), -1).sum(axis=2)
        return X @ first.exits / self.contour.rate if counting is by_age else X.sum(axis=1)

    def _unblocked(self, counting: Counting, w: Batch) -> Batch:
        arrivals, empty = self.contour.arrivals, self.fine.empty
        by_phase = np.array([level.reshape(-1, len(arrivals.D0)).sum(axis=0) for level in empty])
        idle, pencil = self.contour.units(np.arange(len(empty))) @ by_phase, counting(arrivals, w)
        return self._after_starts(counting, pencil, idle @ pencil.starting)

    def _blocked(self, Y: Batch) -> Batch:
        return Y[:, self.servers.BL].sum(axis=1) * self.contour.units(self.servers.busy_length[-1])

    def _blocked_age(self, w: Batch, pencil: Pencil, Y: Batch) -> Batch:
        """Blocking takes departures from the age at which it begins to that at which it ends."""
        delay = self._blocked(Y) * -np.expm1(-w)[:, None]
        starts = (delay[:, None] @ pencil.X1)[:, 0]
        return self._after_starts(by_age, pencil, starts) + delay.sum(axis=1) / self.contour.rate

    def _blocked_length(self, w: Batch, pencil: Pencil, Y: Batch) -> Batch:
        blocked = self._blocked(Y)
        starts = (blocked[:, None] @ pencil.growth)[:, 0] * np.exp(-w)[:, None]
        return self._after_starts(by_length, pencil, starts) + blocked.sum(axis=1)

    def _by_second_length(self, w: Batch, pencil: Pencil, Y: Batch) -> Batch:
        firsts = np.searchsorted(self.servers.busy_length, np.arange(self.servers.buffer + 2))
        return np.add.reduceat(Y.sum(axis=2), firsts, axis=1)

    def _starts(self, w: Batch, pencil: Pencil, Y: Batch) -> Batch:
        """The age after a service's first slot begins: in all, and by the free state before it."""
        servers = self.servers
        ages = Y.sum(axis=2) * self.contour.units(servers.busy_length) / self.contour.rate
        ages -= np.exp(w)[:, None] * (ages @ servers.K0)
        starts = ages @ (servers.V != 0).T
        return np.column_stack([starts.sum(axis=1), starts])

    def _head(self, last_node: int, count: int) -> Floats:
        """Return the first masses of the time to leave a node, and their errors.

        Only the wait is read from a circle. The services follow slot by slot, without subtraction,
        so a left tail that is thin because they are long keeps its digits.
        """
        if count not in self._heads:
            circle = self._circle(by_age, self._starts, 0.8, watched=slice(1))
            K0, U, V, W = (getattr(self.servers, name).T.tocsr() for name in ("K0", "U", "V", "W"))
            busy, free = np.zeros((U.shape[1], 2)), np.zeros((U.shape[0], 2))
            table = np.zeros((2, 2, count))
            for ages in np.array_split(np.arange(1.0, count), 1 + count // 256):
                starts, errors = circle.coefficients(ages, circle.values[..., 1:])
                for age, row in zip(ages, starts, strict=True):
                    started = V @ np.column_stack([row, errors])
                    busy = K0 @ busy + started * math.exp(-age * circle.log_radius)
                    leaving = U @ busy
                    free = W @ free + leaving
                    table[:, :, int(age)] = leaving.sum(axis=0), free[0]
                    free[0] = 0
            self._heads[count] = table
        return self._heads[count][last_node]
