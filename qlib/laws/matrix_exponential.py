"""The time until a finite Markov chain exits: the matrix-exponential law of this book."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from qlib.laws.continuous import ContinuousLaw
from qlib.numerics.chains.absorbing import AbsorbingChain, onward_order
from qlib.numerics.chains.krylov import ReducedTransform
from qlib.numerics.chains.markov import off_diagonal, reachable
from qlib.numerics.chains.uniformization import AbsorptionTime
from qlib.numerics.chains.visits import expected_visits
from qlib.numerics.inversion.laplace import invert, warn_if_inaccurate
from qlib.validation import Floats

_PDF, _SF, _CDF = range(3)
_ENTRIES_AT_ONCE = 2**21


class MatrixExponential(ContinuousLaw):
    r"""The law with density :math:`\alpha e^{Qt} q`.

    Models build these, and the arguments are not checked. The density and both tails have a
    relative error near 1e-12. That is assured for a survival function down to 1e-85, and with
    more than 40 phases for a cdf down to 1e-9.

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
            values[beyond] = self._by_inversion(x[beyond], column)
        return values

    def _by_inversion(self, x: Floats, column: int) -> Floats:
        """Serve a large chain whose rates are too far apart to uniformise."""
        values, errors = np.zeros((2, len(x)))
        bands = np.floor(np.log2(x) / 2)
        for band in np.unique(bands[x * self._decay_bound < 1500]):
            chosen, model = bands == band, self._reduced(band, column == _PDF)
            values[chosen], errors[chosen], _ = invert(
                model.fine, x[chosen], shift=self._decay_bound
            )
            coarse = invert(model.coarse, x[chosen], shift=self._decay_bound)[0]
            errors[chosen] += np.abs(values[chosen] - coarse)
        allowed = 1e-7 * np.abs(values) + 1e-290
        if column == _CDF:
            values, allowed = 1 - values, 1e-6 * (1 - values)
        advice = "The chain is too large, and its rates too far apart, for uniformisation."
        warn_if_inaccurate(x, errors, allowed, advice)
        return values

    def _reduced(self, band: float, density: bool) -> ReducedTransform:
        """Return the transform of the density or the tail, for times from 4**band to 4 times it."""
        models = self.__dict__.setdefault("_reduced_transforms", {})
        if (band, density) not in models:
            readout = self.exits if density else np.ones(len(self.exits))
            centre = 8 / 4**band - self._decay_bound
            models[band, density] = ReducedTransform(self._chain, self.initial, readout, centre)
        return models[band, density]
