"""The gated queues with Poisson arrivals and exponential service, as chains built from the rules.

They use no quadrature and no transform, so they check the routes that do.
"""

import numpy as np
from scipy import sparse

from qlib import validation
from qlib.laws.matrix_exponential import MatrixExponential
from qlib.numerics.chains.markov import stationary
from qlib.validation import Floats

MAX_STATES = 5000


def size_chain(rho: float, states: int, synchronised: bool = False) -> Floats:
    """Return the law of a stage's size on 1 to `states`, at the load `rho`.

    While i customers are in service, the next event is an arrival with probability
    rho / (i + rho). So a stage of size i gathers a sum of i geometric counts. The gate opens for
    these, or for the next arrival if there are none; if `synchronised`, always for both.

    Examples
    --------
    >>> print(f"{size_chain(0.85, 200, synchronised=True)[0]:.6f}")
    0.403468
    """
    states = validation.integer("states", states, 1, MAX_STATES)
    gathered, rows = np.eye(1, states + 1)[0], []
    for i in range(1, states + 1):
        geometric = i / (i + rho) * (rho / (i + rho)) ** np.arange(states + 1)
        gathered = np.convolve(gathered, geometric)[: states + 1]
        rows.append(gathered[:-1] if synchronised else np.append(gathered[:2].sum(), gathered[2:]))
    return stationary(np.array(rows))


def response_chain(rho: float, states: int, synchronised: bool = False) -> MatrixExponential:
    """Return the law of a customer's response time, in mean service times.

    Poisson arrivals see time averages, and a stage of size i spends 1 / m with m in service, for
    each m up to i. The newcomer waits until all m have left, and if `synchronised` for one more
    arrival. One who finds nobody in service opens the gate.

    Examples
    --------
    >>> print(f"{response_chain(0.5, 100).mean():.6f}")
    1.475576
    """
    sizes, m = size_chain(rho, states, synchronised), np.arange(1, states + 1)
    falls_idle = 1 if synchronised else sizes @ np.cumprod(m / (m + rho))
    found = np.cumsum(sizes[::-1]) / m[::-1]
    initial = np.concatenate([found, [0] * synchronised, [falls_idle / rho]])
    rates = np.concatenate([m[::-1], [rho] * synchronised]).astype(float)
    steps = sparse.diags_array(rates, offsets=1)
    return MatrixExponential(initial, steps, np.arange(len(initial)) == len(rates))
