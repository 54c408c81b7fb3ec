"""The time until a finite Markov chain exits: the matrix-exponential law of this book."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from qlib.errors import warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.chains.absorbing import AbsorbingChain, onward_order
from qlib.numerics.chains.krylov import ReducedTransform
from qlib.numerics.chains.log_absorption import LogAbsorptionTime
from qlib.numerics.chains.markov import off_diagonal, reachable
from qlib.numerics.chains.powers import UNDERFLOW
from qlib.numerics.chains.uniformization import AbsorptionTime
from qlib.numerics.chains.visits import expected_visits
from qlib.numerics.inversion.laplace import invert
from qlib.validation import Floats

_PDF, _SF, _CDF = range(3)
_ENTRIES_AT_ONCE = 2**21
_TABLES = "_absorption", "_reduced_transforms"  # rebuilt on demand, and not read from a pickle


class MatrixExponential(ContinuousLaw):
    r"""The law with density :math:`\alpha e^{Qt} q`.

    Models build these, and the arguments are not checked. The density and both tails have a
    relative error near 1e-12, and their logarithms go on where they underflow. A chain too large
    and stiff for that is inverted, to a relative error of 1e-7 or with a warning.

    Parameters
    ----------
    initial : array_like
        The probabilities :math:`\alpha` of the first phase; they are scaled to sum to 1.
    rates : array_like or sparse array
        The rates between phases. The diagonal is ignored, and rebuilt without subtraction.
    exits : array_like
        The rates :math:`q` of finishing from each phase.
    atom : float
        :math:`P(X = 0)`. It is scaled together with `initial`.
    patient : bool
        Uniformise however long it takes, for a chain whose fast phases are known to empty.

    Examples
    --------
    >>> MatrixExponential.sum_of_exponentials([2, 2]).mean()
    1.0
    """

    atom = 0.0
    _cancelled = 1e-7

    def __init__(
        self,
        initial: ArrayLike,
        rates: Any,
        exits: ArrayLike,
        *,
        atom: float = 0.0,
        patient: bool = False,
    ) -> None:
        self._patient = patient
        start, between = np.asarray(initial, dtype=float), off_diagonal(rates)
        used = reachable(between, start > 0)
        total = start.sum() + atom
        self.initial, self.atom = start[used] / total, float(atom / total)
        self.rates = between if used.all() else between[used][:, used]
        self.exits = np.asarray(exits, dtype=float)[used]

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({key: item for key, item in state.items() if key not in _TABLES})

    @staticmethod
    def sum_of_exponentials(rates: Sequence[float] | Floats) -> "MatrixExponential":
        """Return the law of a sum of independent exponential times; rates may be equal."""
        stages = np.asarray(rates, dtype=float)
        size = len(stages)
        steps = sparse.diags_array(stages[:-1], offsets=1, shape=(size, size))
        return MatrixExponential(
            np.arange(size) == 0, steps, stages * (np.arange(size) == size - 1)
        )

    @staticmethod
    def from_weights(
        initial: Floats, rates: Any, exits: Floats, closing: Floats, atom: float = 0.0
    ) -> "MatrixExponential":
        """Return the law whose density is proportional to ``initial @ expm(Q t) @ exits``.

        Q has the non-negative `rates` off its diagonal, but its rows need not balance, and
        `closing` solves ``Q @ closing = -exits``. If a chain can also end in failure, `closing`
        is the chance of success from each phase, and this is the law of the time given success.
        """
        useful = closing > 1e-290 * closing.max()
        weight = closing[useful]
        between = sparse.csr_array(rates)[useful][:, useful]
        between = sparse.diags_array(1 / weight) @ between @ sparse.diags_array(weight)
        return MatrixExponential(
            initial[useful] * weight, between, exits[useful] / weight, atom=atom
        )

    def atoms(self) -> tuple[Floats, Floats]:
        return (np.zeros(1), np.array([self.atom])) if self.atom else super().atoms()

    def time_in_phases(self) -> Floats:
        r"""Return the mean time spent in each phase, :math:`\alpha (-Q)^{-1}`."""
        return expected_visits(self.rates.toarray(), self.exits).T @ self.initial

    @cached_property
    def _chain(self) -> AbsorbingChain:
        return AbsorbingChain(self.rates, self.exits)

    @cached_property
    def _absorption(self) -> AbsorptionTime:
        return AbsorptionTime(self.initial, self.rates, self.exits, self._patient, self.atom)

    @cached_property
    def _log_absorption(self) -> LogAbsorptionTime:
        return LogAbsorptionTime(self.initial, self.rates, self.exits, self.atom)

    @cached_property
    def _remaining_time(self) -> Floats:
        return self._chain.solve(np.ones(len(self.exits)))

    @cached_property
    def _decay_bound(self) -> float:
        return self._chain.decay_bound()

    def _pdf(self, x: Floats) -> Floats:
        return self._evaluate(x, _PDF)

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x, _SF)

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x, _CDF)

    def _logpdf(self, x: Floats) -> Floats:
        return self._logarithms(x, _PDF)

    def _logsf(self, x: Floats) -> Floats:
        return self._logarithms(x, _SF)

    def _logcdf(self, x: Floats) -> Floats:
        return self._logarithms(x, _CDF)

    def _moment(self, n: int) -> float:
        # Working in units of the mean keeps high moments from overflowing on the way.
        mean = self.initial @ self._remaining_time
        vector = self._remaining_time / mean
        for order in range(2, n + 1):
            vector = order * self._chain.solve(vector / mean)
        with np.errstate(over="ignore"):
            return float(self.initial @ vector * mean**n)

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        size = len(self.exits)
        if size > min(50 * len(s), 2000) or (order := onward_order(self.rates)) is None:
            return self.atom + np.array(
                [self.initial @ self._chain.solve(self.exits, z) for z in s]
            )
        # Phases that only lead onward can be solved for many s at once.
        outflows, values = self.rates.sum(axis=1) + self.exits, []
        for part in np.array_split(s, 1 + size * len(s) // _ENTRIES_AT_ONCE):
            solution = np.zeros((size, len(part)), dtype=s.dtype)
            for i in order:
                row = slice(*self.rates.indptr[i : i + 2])
                onward = self.rates.data[row] @ solution[self.rates.indices[row]]
                solution[i] = (self.exits[i] + onward) / (part + outflows[i])
            values.append(self.initial @ solution)
        return self.atom + np.concatenate(values)

    def _evaluate(self, x: Floats, column: int) -> Floats:
        values = self._absorption(x)[:, column]
        if (beyond := np.isnan(values)).any():
            # No chain outlasts its bound on the decay by a factor of more than 1e200.
            gone = beyond & (x * self._decay_bound > 1500)
            values[gone], beyond = column == _CDF, beyond & ~gone
            values[beyond] = np.exp(self._by_inversion(x[beyond], column, floor=1e-290))
        return values

    def _logarithms(self, x: Floats, column: int) -> Floats:
        values, logs = np.zeros(len(x)), np.full(len(x), np.nan)
        # A large chain is not worth following to where its tail is sure to have underflowed.
        near = x * self._decay_bound < 1500 if len(self.exits) > 100 else np.isfinite(x)
        values[~near] = column == _CDF
        if near.any():
            values[near] = self._absorption(x[near])[:, column]
        unit = max(1, self.exits.max()) if column == _PDF else 1
        plain = (values > UNDERFLOW * unit) | (x == 0)
        with np.errstate(divide="ignore"):
            logs[plain] = np.log(values[plain])
        if (small := ~plain & ~np.isnan(values)).any():
            logs[small] = self._log_absorption(x[small], column)
        beyond = np.isnan(logs)
        logs[beyond] = self._by_inversion(x[beyond], column, floor=0)
        return logs

    def _by_inversion(self, x: Floats, column: int, floor: float) -> Floats:
        """Return logarithms for a large chain that uniformisation cannot follow so far.

        The decay is taken out before the inversion, so its absolute error is a relative one.
        """
        values, errors, decay = np.zeros((3, len(x)))
        bands = np.floor(np.log2(x) / 2)
        for band in np.unique(bands):
            chosen, model = bands == band, self._reduced(band, column == _PDF)
            decay[chosen] = model.shift * x[chosen]
            values[chosen], errors[chosen], _ = invert(model.fine, x[chosen])
            errors[chosen] += np.abs(values[chosen] - invert(model.coarse, x[chosen])[0])
        with np.errstate(all="ignore"):
            logs = np.log(np.fmax(values, 0)) - decay
            if column == _CDF:
                logs = np.log(np.maximum(-np.expm1(logs), 0))
            shares = np.exp(np.log(errors) - decay - np.logaddexp(logs, np.log(floor)))
        # Past underflow, it is the logarithm that should have seven digits.
        allowed = 1e-6 if column == _CDF else np.where(logs < -700, 1e-5, 1e-7)
        if not (good := shares <= allowed).all():
            warn_accuracy(
                f"the value at t = {x[~good][0]:g} may have a relative error of "
                f"{np.fmin(shares[~good][0], 1):.1e}: the chain is too large, and its "
                "rates too far apart or the time too long, for uniformisation"
            )
        return logs

    def _reduced(self, band: float, density: bool) -> ReducedTransform:
        """Return the transform of the density or the tail, for times from 4**band to 4 times it."""
        models = self.__dict__.setdefault("_reduced_transforms", {})
        if (band, density) not in models:
            readout = self.exits if density else np.ones(len(self.exits))
            shift = self._decay_bound
            if shift * 4**band > 50:
                shift = self._chain.decay_bound(shift, within=4**-band)
            models[band, density] = ReducedTransform(
                self._chain, self.initial, readout, shift, 8 / 4**band
            )
        return models[band, density]
