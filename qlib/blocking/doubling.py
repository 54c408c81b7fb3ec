"""How a busy period of the first queue ends, by structured doubling."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qlib.blocking.arrivals import ArrivalFactors
from qlib.blocking.servers import Servers, kron
from qlib.errors import warn_accuracy
from qlib.numerics.visits import expected_visits
from qlib.validation import Floats

_MOST_STEPS = 100


class Events(NamedTuple):
    """What happens next at the first queue, and in which state.

    Just after an arrival the state is (busy state, kind of arrival). Just after a departure it
    is (free state, arrival phase). The rows of [E, G] and of [H, F] sum to 1.
    """

    E: Floats  # arrival, then arrival
    G: Floats  # arrival, then departure
    H: Floats  # departure, then arrival
    F: Floats  # departure, then departure


def sum_over_quiet_slots(servers: Servers, arrivals: ArrivalFactors, right: Floats) -> Floats:
    """Overwrite `right` with inv(I - K0 ⊗ D0) @ right, and return it.

    Until a customer leaves server 1 the buffer can only drain, so this is a block substitution.
    Every filling of the buffer has the same diagonal block.
    """
    phases = len(arrivals.D0)
    quiet = kron(servers.K0, arrivals.D0).tocoo()
    ending = np.repeat(servers.U.sum(axis=1), phases)
    ending += np.kron(servers.K0.sum(axis=1), arrivals.L.sum(axis=1))
    labels = servers.busy_length.copy()
    labels[servers.BL] = -1
    labels = np.repeat(labels, phases)
    inside = labels[quiet.row] == labels[quiet.col]
    within, across = (
        sparse.csr_array((quiet.data[part], (quiet.row[part], quiet.col[part])), quiet.shape)
        for part in (inside, ~inside)
    )
    ending += across.sum(axis=1)
    for label in range(-1, servers.buffer + 2):
        first, last = np.flatnonzero(labels == label)[[0, -1]]
        block = slice(first, last + 1)
        if label <= 1:
            visits = expected_visits(within[block, block].toarray(), ending[block])
        right[block] = visits @ (right[block] + across[block] @ right)
    return right


def next_events(servers: Servers, arrivals: ArrivalFactors) -> Events:
    """Skip the slots in which nobody joins or leaves the first queue.

    Counting customers rather than slots saves steps of doubling, however long the services.
    """
    D0, L, M = arrivals
    events = sparse.hstack([kron(servers.K0, L), kron(servers.U, np.eye(len(D0)))])
    first = sum_over_quiet_slots(servers, arrivals, events.toarray(order="C"))
    after_arrival = kron(sparse.eye_array(servers.K0.shape[0]), M) @ first
    after_departure = kron(servers.V, D0) @ first
    p = len(after_arrival)
    H = after_departure[:, :p] + kron(servers.V, L)
    return Events(after_arrival[:, :p], after_arrival[:, p:], H, after_departure[:, p:])


def busy_period(events: Events) -> Floats:
    """Return Ψ, the law of the state at the end of a busy period, given that at its start.

    Each step watches the queue's length on a grid twice as coarse. After k steps, G covers the
    busy periods in which the queue holds at most 2**k customers, and E the rest. Only sums and
    products of probabilities occur, so the smallest entries are as accurate as the largest.
    """
    E, G, H, F = events
    for _ in range(_MOST_STEPS):
        rising = H @ E.sum(axis=1)
        Z = expected_visits(H @ G, F.sum(axis=1) + rising)
        EG, ZF = E @ G, Z @ F
        gain = EG @ ZF
        G = G + gain
        missing = E @ E.sum(axis=1) + EG @ (Z @ rising)
        # Convergence is quadratic, so an entry that gained 1e-6 of itself has 1e-12 to come. The
        # test is made on every entry, because a rare blocking may need a rare busy period.
        if missing.max() < 1e-16 and (gain <= 1e-6 * G + 1e-280).all():
            break
        ZHE = Z @ (H @ E)
        del Z, gain
        E, H, F = E @ E + EG @ ZHE, H + F @ ZHE, F @ ZF
        # Otherwise each step would double the rounding error in the row sums.
        for left, right in (E, G), (H, F):
            total = left.sum(axis=1, keepdims=True) + right.sum(axis=1, keepdims=True)
            left /= total
            right /= total
    else:
        warn_accuracy(f"doubling left out busy periods of probability {missing.max():.1e}")
    return G / G.sum(axis=1, keepdims=True)
