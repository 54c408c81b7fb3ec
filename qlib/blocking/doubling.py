"""The first queue as a walk from event to event, in the form that doubling needs."""

import numpy as np
from scipy import sparse

from qlib.blocking.factors import ArrivalFactors
from qlib.blocking.servers import Servers, kron
from qlib.numerics.chains.doubling import Events
from qlib.numerics.chains.visits import expected_visits
from qlib.validation import Floats


def sum_over_quiet_slots(servers: Servers, arrivals: ArrivalFactors, right: Floats) -> Floats:
    """Overwrite `right` with inv(I - K0 ⊗ D0) @ right, and return it.

    Until a customer leaves server 1 the buffer can only drain, so this is a block substitution.
    Most fillings of the buffer have the same diagonal block.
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
    moves = exits = np.empty(0)
    for label in np.unique(labels):
        first, last = np.flatnonzero(labels == label)[[0, -1]]
        block = slice(first, last + 1)
        local = within[block, block].toarray()
        if not (np.array_equal(local, moves) and np.array_equal(ending[block], exits)):
            moves, exits = local, ending[block]
            visits = expected_visits(moves, exits)
        right[block] = visits @ (right[block] + across[block] @ right)
    return right


def next_events(servers: Servers, arrivals: ArrivalFactors) -> Events:
    """Skip the slots in which nobody joins or leaves the first queue.

    Just after an arrival, a rise, the state is (busy state, kind of arrival). Just after a
    departure, a fall, it is (free state, arrival phase).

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
