"""Uniformisation in logarithms, for the times at which plain probabilities underflow."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln, logsumexp, xlogy

from qlib.numerics.chains.absorbing import onward_order
from qlib.numerics.chains.powers import LogPowers, log_product
from qlib.numerics.poisson import log_poisson_pmf
from qlib.validation import Floats

_MAX_SQUARED_STATES = 1024
_TERMS = 32  # of a series for one mean jump interval, into which a likely path fits three jumps
_BUDGET = 3e8  # transitions followed, in all
_ENTRIES_AT_ONCE = 2**21


class LogAbsorptionTime:
    """The logarithms of the density, survival function and cdf of the time until a chain exits.

    Early times are reached a jump at a time, and late ones by squaring, if the chain is small,
    or by tilting, if it has no cycle.
    """

    def __init__(
        self, initial: Floats, rates: sparse.csr_array, exits: Floats, absorbed: float
    ) -> None:
        self._outflow = outflow = rates.sum(axis=1) + exits
        self._rates = rates
        self._order: Any = onward_order(rates) if len(exits) > 100 else None
        self.rate = 1.001 * outflow.max()  # so that every state has a loop
        self.size, loops = len(exits), sparse.diags_array(self.rate - outflow)
        whole = [[rates + loops, exits[:, None]], [None, np.full((1, 1), self.rate)]]
        self._into = sparse.block_array(whole, format="csc")
        self._into.data = np.log(self._into.data) - math.log(self.rate)
        alive = np.arange(self.size + 1) < self.size
        with np.errstate(divide="ignore"):
            self._start = self._latest = np.log(np.append(initial, absorbed))
            self._readout = np.log(np.column_stack([np.append(exits, 0), alive, ~alive]))
        self._terms = log_product(self._start[None], self._readout)

    def __call__(self, times: Floats, column: int) -> Floats:
        """Evaluate one of the three at times > 0; nan if the chain is too large to get there."""
        batches = np.array_split(times, 1 + len(times) * self.size // _ENTRIES_AT_ONCE)
        with np.errstate(over="ignore"):
            return np.concatenate([self._evaluate(batch, column) for batch in batches])

    def _evaluate(self, times: Floats, column: int) -> Floats:
        values, jumps = np.full(len(times), np.nan), self.rate * times
        guesses, errors = values.copy(), values.copy()
        if self._order is not None and column < 2 and (far := jumps > 1e4).any():
            guesses[far], errors[far] = self._by_tilting(times[far], self._readout[:-1, column])
        todo = ~(errors <= 1e-12 * abs(guesses))
        late = todo & (jumps >= self.size / 2) & (self.size <= _MAX_SQUARED_STATES)
        if late.any():
            values[late] = self._by_squaring(times[late])[:, column]
        for i in np.flatnonzero(todo & ~late):
            values[i] = self._by_steps(jumps[i], math.log(self.rate) + math.log(times[i]))[column]
        return np.where(np.isnan(values) & (errors <= 1e-7 * abs(guesses)), guesses, values)

    def _by_steps(self, mean: float, log_mean: float) -> Floats:
        most = _BUDGET / (self._into.nnz + self.size + 3000)
        while mean < most:
            k = np.arange(len(self._terms))
            weights = k * log_mean - mean - gammaln(k + 1)
            sums = logsumexp(weights[:, None] + self._terms, axis=0)
            # The chance of surviving can only fall, which bounds the terms still to come.
            survivors = self._terms[-1, 1]
            bounds = weights[-1] + np.array([survivors + math.log(self.rate), survivors, 0])
            if k[-1] > mean and (bounds < sums - 40).all():
                return sums
            if k[-1] > most:
                break
            self._extend(16 + len(k) // 8)
        return np.full(3, np.nan)

    def _extend(self, steps: int) -> None:
        into, terms = self._into, [self._terms]
        for _ in range(steps):
            flows = self._latest[into.indices] + into.data
            self._latest = np.logaddexp.reduceat(flows, into.indptr[:-1])
            flows = self._latest + self._readout.T
            tops = np.maximum(flows.max(axis=1), -1e308)
            with np.errstate(divide="ignore"):  # scipy's logsumexp is too slow for this loop
                terms.append(tops + np.log(np.exp(flows - tops[:, None]).sum(axis=1)))
        self._terms = np.vstack(terms)

    @cached_property
    def _squares(self) -> tuple[LogPowers, Floats]:
        """The powers of exp(Q / rate), and the readouts after a few jumps more."""
        entries = self._into.tocoo()
        jump, identity = np.full((2, *entries.shape), -np.inf)
        jump[entries.coords] = entries.data
        np.fill_diagonal(identity, 0)
        step, readouts = identity, [self._readout]
        for k in range(1, _TERMS):
            readouts.append(log_product(jump, readouts[-1]))
            step = np.logaddexp(identity, log_product(jump, step) - math.log(_TERMS - k))
        return LogPowers(step), np.hstack(readouts)

    def _by_squaring(self, times: Floats) -> Floats:
        (powers, readouts), k = self._squares, np.arange(_TERMS)
        reached = np.minimum(times, 1e300 / max(self.rate, 1))
        whole, rest = np.divmod(self.rate * reached, 1)
        terms = powers.product(powers.advance(self._start, whole), readouts)
        weights = xlogy(k, rest[:, None]) - rest[:, None] - gammaln(k + 1)
        logs = logsumexp(weights[..., None] + terms.reshape(-1, _TERMS, 3), axis=1)
        with np.errstate(over="ignore"):
            return logs * (times / reached)[:, None]  # so far out, they fall in a straight line

    def _by_tilting(self, times: Floats, readout: Floats) -> tuple[Floats, Floats]:
        """Return logarithms and their errors, for a long chain with no cycle.

        Times exp(theta t), the function is a multiple of a density, and theta is chosen to put
        its mean at t. Far out it is nearly a gamma density; the skewness shows how nearly.
        """
        slowest = self._outflow.min()
        gaps = math.sqrt(self.size) / times  # slowest - theta
        with np.errstate(all="ignore"):
            for attempt in range(12):
                logs = self._log_resolvents(self._outflow - slowest, gaps, readout)
                log_mean = logs[1] - logs[0]
                second = 2 * np.exp(logs[2] - logs[0] - 2 * log_mean)
                third = 6 * np.exp(logs[3] - logs[0] - 3 * log_mean)
                shape, miss = 1 / (second - 1), np.log(times) - log_mean
                if (miss**2 * shape < 1e-8).all() or attempt == 11:
                    break
                gaps = gaps * np.exp(np.clip(-miss * shape / (gaps * np.exp(log_mean)), -3, 3))
            density = log_poisson_pmf(shape, shape * np.exp(miss)) + np.log(shape / times)
            skew, usual = (third - 3 * second + 2) * shape**1.5, 2 / np.sqrt(shape)
            errors = abs(skew - usual) * (abs(skew) + usual + abs(miss) * np.sqrt(shape))
            errors[miss**2 * shape > 1] = np.inf
            return logs[0] + density - (slowest - gaps) * times, errors

    def _log_resolvents(self, outflow: Floats, gaps: Floats, readout: Floats) -> Floats:
        """Return the logarithms of ``initial @ inv(gap - Q) ** k @ readout`` for k = 1 to 4."""
        rates, k = self._rates, np.arange(4)[:, None]
        logs, weights = np.empty((self.size, 4, len(gaps))), np.log(rates.data)[:, None, None]
        for i in self._order:
            row, leaving = slice(*rates.indptr[i : i + 2]), np.log(outflow[i] + gaps)
            onward = np.logaddexp.reduce(weights[row] + logs[rates.indices[row]])
            onward[0] = np.logaddexp(onward[0], readout[i])
            logs[i] = np.logaddexp.accumulate(onward + k * leaving) - (k + 1) * leaving
        return logsumexp(self._start[:-1, None, None] + logs, axis=0)
