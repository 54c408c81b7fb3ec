"""The time to absorption of a Markov chain, by sums of non-negative terms.

Uniformisation writes exp(Qt) as a Poisson mixture of the powers of P = I + Q/rate. Nothing is
subtracted, so the density and both tails keep their relative accuracy, and equal rates need no
special case. Its cost grows with rate * t, so time is cut into stretches. After each one, states
that have emptied are dropped; once few remain, repeated squaring reaches any time at once.

Every evaluation returns three columns: the density, the survival function and the cdf.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qlib.numerics.chains.markov import reachable
from qlib.numerics.chains.powers import Powers
from qlib.validation import Floats

_STRETCH_JUMPS = 512.0  # exp(-512) is still a normal float
_STRETCH_TERMS = 736  # a Poisson(512) count exceeds this with probability 1e-20
_EARLY_TERMS = 1568  # and this with 1e-305, which matters while the cdf is tiny
_LIFT = 2.0**1000  # keeps the product of two tiny numbers normal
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
    dropped: float = 0.0  # the probability of the states that are no longer in play

    def jump_matrix(self) -> tuple[float, sparse.csr_array]:
        outflow = self.rates.sum(axis=1) + self.exits
        rate = float(outflow.max())
        return rate, sparse.csr_array((self.rates + sparse.diags_array(rate - outflow)) / rate)

    def without_empty_states(self, share: float) -> "_Chain":
        keep = reachable(self.rates, self.alive > share * self.alive.max())
        if keep.all():
            return self
        rates, dropped = self.rates[keep][:, keep], self.dropped + self.alive[~keep].sum()
        return _Chain(self.start, rates, self.exits[keep], self.alive[keep], self.absorbed, dropped)


class _Stretch:
    """Uniformisation over one stretch of time."""

    def __init__(self, chain: _Chain) -> None:
        self.start, self.dropped = chain.start, chain.dropped
        self.rate, jumps = chain.jump_matrix()
        forward = sparse.csr_array(jumps.T)
        final_weights = poisson_weights(np.array([_STRETCH_JUMPS]), _EARLY_TERMS)[0]
        readout = np.array([chain.exits, np.ones_like(chain.exits)])
        terms = np.zeros((_EARLY_TERMS, 3))
        vector, final = chain.alive, np.zeros_like(chain.alive)
        for k, weight in enumerate(final_weights * _LIFT):
            terms[k, :2] = readout @ vector
            final += weight * vector
            vector = forward @ vector
            if k % 16 == 0:
                vector[vector < 1e-305] = 0  # subnormal numbers are very slow
            # If the cdf passes 1e-9 this soon, the later terms have no weight before it does.
            if k == _STRETCH_TERMS and chain.absorbed + terms[:128, 0].sum() / self.rate > 1e-9:
                break
        self.terms, self.width = terms[: k + 1], k + 1
        self.terms[1:, 2] = np.cumsum(self.terms[:-1, 0]) / self.rate
        self.terms[:, 2] += chain.absorbed
        self.stop = self.start + _STRETCH_JUMPS / self.rate
        absorbed = float(final_weights[: self.width] @ self.terms[:, 2])
        self.final = replace(chain, start=self.stop, alive=final / _LIFT, absorbed=absorbed)

    def __call__(self, times: Floats) -> Floats:
        return poisson_weights(self.rate * (times - self.start), self.width) @ self.terms


class _Squaring:
    """All later times, from the transition matrices over 1, 2, 4, ... mean jump intervals."""

    stop = np.inf

    def __init__(self, chain: _Chain) -> None:
        self.start, self.dropped, size = chain.start, chain.dropped, len(chain.alive)
        self.rate, jumps = chain.jump_matrix()
        # The absorbing state is kept, so that the cdf is never 1 - sf.
        jumps = sparse.block_array([[jumps, chain.exits[:, None] / self.rate], [None, np.eye(1)]])
        jumps = jumps.toarray() if jumps.nnz > size**2 / 20 else jumps.tocsr()
        self.initial = np.append(chain.alive, chain.absorbed)
        alive = np.arange(size + 1) < size
        readouts = [np.column_stack([np.append(chain.exits, 0), alive, ~alive])]
        term, step = np.eye(size + 1), np.eye(size + 1)
        # The series goes on until every entry has settled, or has underflowed.
        while len(readouts) < 20 or (term > 1e-17 * step).any():
            term = jumps @ term / len(readouts)
            term[term < 1e-305] = 0
            step += term
            readouts.append(jumps @ readouts[-1])
        self.readouts, self.width = np.stack(readouts, axis=1), size + 3 * len(readouts)
        self.powers = Powers(step, squarings=1)

    def __call__(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            jumps = np.minimum(self.rate * (times - self.start), 1e300)
        whole, which = np.unique(np.floor(jumps), return_inverse=True)
        terms = np.tensordot(self.powers.advance(self.initial, whole), self.readouts, axes=1)[which]
        return np.einsum("pk,pkc->pc", poisson_weights(jumps % 1, terms.shape[1]), terms)


def _stretch_cost(chain: _Chain) -> float:
    """Estimate the work in nominal seconds; a clock would make results irreproducible."""
    return _STRETCH_TERMS * (1e-5 + 1.5e-9 * chain.rates.nnz + 4e-9 * len(chain.alive))


def _squaring_cost(chain: _Chain) -> float:
    size = len(chain.alive)
    return 2e-9 * size**3 + 2e-6 * size**2 if size <= _MAX_SQUARED_STATES else np.inf


class AbsorptionTime:
    """The density, survival function and cdf of the time until a chain exits.

    A state counts as empty below `empty_share` of the fullest one. A tail so far out that such
    states might have mattered is found again, with none dropped until it underflows.
    """

    def __init__(
        self,
        initial: Floats,
        rates: sparse.csr_array,
        exits: Floats,
        patient: bool = False,
        absorbed: float = 0.0,
        empty_share: float = 1e-100,
    ) -> None:
        self._arguments, self._empty_share = (initial, rates, exits, patient, absorbed), empty_share
        self._next = _Chain(0.0, rates, exits, initial, absorbed)
        self._pieces: list[_Stretch | _Squaring] = []
        self._spent, self._budget = 0.0, np.inf if patient else _BUDGET

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at times >= 0. A row is nan if the chain is too large and stiff to get there."""
        self._extend(times.max())
        values, dropped = np.full((len(times), 3), np.nan), np.full(len(times), self._next.dropped)
        if not self._next.alive.any():
            values[:] = 0, 0, self._next.absorbed
        owner = np.searchsorted([piece.stop for piece in self._pieces], times, side="right")
        for index in np.unique(owner[owner < len(self._pieces)]):
            piece, chosen = self._pieces[index], np.flatnonzero(owner == index)
            for chunk in np.array_split(chosen, 1 + len(chosen) * piece.width // _CHUNK_ENTRIES):
                values[chunk], dropped[chunk] = piece(times[chunk]), piece.dropped
        if (doubtful := (values[:, 1] < 1e13 * dropped) & (dropped > 1e-295)).any():
            values[doubtful] = self._thorough(times[doubtful])
        return values

    @cached_property
    def _thorough(self) -> "AbsorptionTime":
        return AbsorptionTime(*self._arguments, empty_share=0.0)

    def _extend(self, time: float) -> None:
        while (not self._pieces or self._pieces[-1].stop <= time) and self._next.alive.any():
            chain = self._next.without_empty_states(self._empty_share)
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
