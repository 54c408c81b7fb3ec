"""The time to absorption of a Markov chain, by sums of non-negative terms.

Uniformisation writes exp(Qt) as a Poisson mixture of the powers of P = I + Q/rate. Nothing is
subtracted, so the density and both tails keep their relative accuracy, and equal rates need no
special case. Its cost grows with rate * t, so time is cut into stretches. After each one, states
that have emptied are dropped; once few remain, repeated squaring reaches any time at once.

Every evaluation returns three columns: the density, the survival function and the cdf.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qlib.numerics.chains.markov import reachable
from qlib.validation import Floats

_STRETCH_JUMPS = 512.0  # exp(-512) is still a normal float
_STRETCH_TERMS = 736  # a Poisson(512) count exceeds this with probability 1e-20
_EMPTY_SHARE = 1e-100
_MAX_SQUARED_STATES = 1000
_MIN_STRETCHES = 24
_BUDGET = 3.0  # in the units of `_stretch_cost`
_CHUNK_ENTRIES = 2_000_000


def poisson_weights(means: Floats, terms: int) -> Floats:
    """Return Poisson probabilities of 0 to terms - 1, a row for each mean (at most 700)."""
    factors = np.empty((len(means), terms))
    factors[:, 0] = np.exp(-means)
    np.divide(means[:, None], np.arange(1, terms), out=factors[:, 1:])
    return np.cumprod(factors, axis=1, out=factors)


@dataclass
class _Chain:
    """The states still in play, with their probabilities, at time `start`."""

    start: float
    rates: sparse.csr_array
    exits: Floats
    alive: Floats
    absorbed: float

    def jump_matrix(self) -> tuple[float, sparse.csr_array]:
        outflow = self.rates.sum(axis=1) + self.exits
        rate = float(outflow.max())
        return rate, sparse.csr_array((self.rates + sparse.diags_array(rate - outflow)) / rate)

    def without_empty_states(self) -> "_Chain":
        keep = reachable(self.rates, self.alive >= _EMPTY_SHARE * self.alive.max())
        if keep.all():
            return self
        rates = self.rates[keep][:, keep]
        return _Chain(self.start, rates, self.exits[keep], self.alive[keep], self.absorbed)


class _Stretch:
    """Uniformisation over one stretch of time."""

    def __init__(self, chain: _Chain) -> None:
        self.start, self.width = chain.start, _STRETCH_TERMS
        self.rate, jumps = chain.jump_matrix()
        forward = sparse.csr_array(jumps.T)
        final_weights = poisson_weights(np.array([_STRETCH_JUMPS]), _STRETCH_TERMS)[0]
        readout = np.array([chain.exits, np.ones_like(chain.exits)])
        self.terms = np.zeros((_STRETCH_TERMS, 3))
        vector, final = chain.alive, np.zeros_like(chain.alive)
        for k, weight in enumerate(final_weights):
            self.terms[k, :2] = readout @ vector
            final += weight * vector
            vector = forward @ vector
            if k % 16 == 0:
                vector[vector < 1e-305] = 0  # subnormal numbers are very slow
        self.terms[1:, 2] = np.cumsum(self.terms[:-1, 0]) / self.rate
        self.terms[:, 2] += chain.absorbed
        self.stop = self.start + _STRETCH_JUMPS / self.rate
        absorbed = float(final_weights @ self.terms[:, 2])
        self.final = _Chain(self.stop, chain.rates, chain.exits, final, absorbed)

    def __call__(self, times: Floats) -> Floats:
        return poisson_weights(self.rate * (times - self.start), _STRETCH_TERMS) @ self.terms


class _Squaring:
    """All later times, from the transition matrices over 1, 2, 4, ... mean jump intervals."""

    stop = np.inf

    def __init__(self, chain: _Chain) -> None:
        self.start, size = chain.start, len(chain.alive)
        self.rate, jumps = chain.jump_matrix()
        # The absorbing state is kept, so that the cdf is never 1 - sf.
        jumps = sparse.block_array([[jumps, chain.exits[:, None] / self.rate], [None, np.eye(1)]])
        self.initial = np.append(chain.alive, chain.absorbed)
        terms = 20 + min(size, 40)
        self.width = size + 3 * terms
        self.readouts = np.zeros((size + 1, terms, 3))
        self.readouts[:size, 0, 0], self.readouts[:size, 0, 1] = chain.exits, 1
        self.readouts[size, 0, 2] = 1
        step = np.eye(size + 1)
        for k in range(1, terms):
            self.readouts[:, k] = jumps @ self.readouts[:, k - 1]
            step = np.eye(size + 1) + jumps @ step / (terms - k)
        self.powers: list[Floats] = []
        self._append(step)

    def _append(self, matrix: Floats) -> None:
        # Rescaling the rows stops the rounding error of a slow decay from doubling each time.
        matrix /= matrix.sum(axis=1, keepdims=True)
        matrix[matrix < 1e-305] = 0
        self.powers.append(matrix)

    def __call__(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            jumps = np.minimum(self.rate * (times - self.start), 1e300)
        while 2.0 ** len(self.powers) <= jumps.max() and self.powers[-1][:-1, :-1].any():
            self._append(self.powers[-1] @ self.powers[-1])
        jumps[jumps >= 2.0 ** len(self.powers)] = 2.0 ** (len(self.powers) - 1)  # all absorbed
        whole, which = np.unique(np.floor(jumps), return_inverse=True)
        rows = np.tile(self.initial, (len(whole), 1))
        for bit in reversed(range(len(self.powers))):
            chosen = whole >= 2.0**bit
            rows[chosen] = rows[chosen] @ self.powers[bit]
            whole[chosen] -= 2.0**bit
        terms = np.tensordot(rows, self.readouts, axes=1)[which]
        return np.einsum("pk,pkc->pc", poisson_weights(jumps % 1, terms.shape[1]), terms)


def _stretch_cost(chain: _Chain) -> float:
    """Estimate the work in nominal seconds; a clock would make results irreproducible."""
    return _STRETCH_TERMS * (1e-5 + 1.5e-9 * chain.rates.nnz + 4e-9 * len(chain.alive))


def _squaring_cost(chain: _Chain) -> float:
    size = len(chain.alive)
    return 2e-9 * size**3 + 2e-6 * size**2 if size <= _MAX_SQUARED_STATES else np.inf


class AbsorptionTime:
    """The density, survival function and cdf of the time until a chain exits."""

    def __init__(
        self,
        initial: Floats,
        rates: sparse.csr_array,
        exits: Floats,
        patient: bool = False,
        absorbed: float = 0.0,
    ) -> None:
        self._next = _Chain(0.0, rates, exits, initial, absorbed)
        self._pieces: list[_Stretch | _Squaring] = []
        self._spent, self._budget = 0.0, np.inf if patient else _BUDGET

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at times >= 0. A row is nan if the chain is too large and stiff to get there."""
        self._extend(times.max())
        values = np.full((len(times), 3), np.nan)
        if not self._next.alive.any():
            values[:] = 0, 0, self._next.absorbed
        owner = np.searchsorted([piece.stop for piece in self._pieces], times, side="right")
        for index in np.unique(owner[owner < len(self._pieces)]):
            piece, chosen = self._pieces[index], np.flatnonzero(owner == index)
            for chunk in np.array_split(chosen, 1 + len(chosen) * piece.width // _CHUNK_ENTRIES):
                values[chunk] = piece(times[chunk])
        return values

    def _extend(self, time: float) -> None:
        while (not self._pieces or self._pieces[-1].stop <= time) and self._next.alive.any():
            chain = self._next.without_empty_states()
            cost = self._spent + _stretch_cost(chain)
            # The cdf is large enough to be found from the tail, but the bulk is still far away.
            crawling = 1e-3 < chain.absorbed < 0.1
            if _squaring_cost(chain) <= cost:
                self._pieces.append(_Squaring(chain))
            elif self._spent > self._budget and (crawling or len(self._pieces) >= _MIN_STRETCHES):
                return
            else:
                stretch = _Stretch(chain)
                self._pieces.append(stretch)
                self._next, self._spent = stretch.final, cost
