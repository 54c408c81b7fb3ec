"""Laplace inversion for a function with kinks, or for a transform that is costly to evaluate.

Euler's rule averages the last few terms of a Fourier series, which helps only if f is smooth.
Tapering all the terms makes the series converge fast at any time that is not itself a kink. One
series also serves a whole octave of times, so the transform's values are kept and used again.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from qlib.numerics.inversion.transform import ArrayFunction
from qlib.validation import Complexes, Floats

_TERMS = (224, 896, 3584, 14336, 57344)  # kinks more than 60 t / terms from t do no harm
_DAMPING = 24.0  # as in Euler's rule
_TARGET = 1e-9
_ROUNDING = 2e-14
_WORK_PER_OCTAVE = 4e6


class TaperedInverse:
    """The inverse f of a Laplace transform, which must take vectors of complex s.

    Terms are added until the relative error is 1e-9, or rounding takes over, or there would be
    too much work. `shift` should be the decay rate of f, as in `laplace.invert`, and ``cost(t)``
    the work in one value of the transform for the times up to t, counted in polynomial panels.
    """

    def __init__(
        self, transform: ArrayFunction, shift: float, cost: Callable[[float], float]
    ) -> None:
        self.transform, self.shift, self.cost = transform, shift, cost
        self._shifts: dict[float, float] = {}
        self._samples: dict[tuple[float, float], Complexes] = {}

    def __call__(self, t: Floats, known: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return ``known + f(t)`` at positive times, and estimates of its absolute error."""
        values, errors = np.zeros(len(t)) + known, np.zeros(len(t))
        with np.errstate(all="ignore"):
            tops = np.where(self.shift * t < 745, 2 ** np.ceil(np.log2(t)), 0)
            for top in np.unique(tops[tops > 0]):
                octave = tops == top
                values[octave], errors[octave] = self._in_octave(top, t[octave], values[octave])
        return values, errors

    def _in_octave(self, top: float, t: Floats, known: Floats) -> tuple[Floats, Floats]:
        values, errors = known.copy(), np.full(len(t), np.inf)
        if top not in self._shifts:
            self._shifts[top] = self._best_shift(top)

        def improve(chosen: NDArray[np.bool_], terms: int, damping: float) -> None:
            if not (todo := np.flatnonzero(chosen)).size:
                return
            series = partial(self._series, top, t[todo])
            fine, coarse = series(terms, damping), series(terms // 2, damping)
            gaps = np.abs(fine - coarse)
            if terms >= _TERMS[2]:
                # Exactly on a kink the error halves with each doubling, so it can be extrapolated.
                # Just beside it that misses a part, which shows in the imaginary sums.
                first, second = coarse - series(terms // 4, damping), fine - coarse
                drift = np.abs((2 * second - first).real) + np.abs((4 * second - first).imag)
                on_kink = drift < gaps / 10
                fine, gaps = np.where(on_kink, fine + second, fine), np.where(on_kink, drift, gaps)
            # Another line shows what more terms cannot: aliasing, and noise in the transform.
            gaps += np.abs((series(terms // 2, damping - 1) - coarse).real)
            better, found = gaps < errors[todo], known[todo] + fine.real
            values[todo[better]], errors[todo[better]] = found[better], gaps[better]

        # Rounding error is in proportion to the first term, and no number of terms removes it.
        first = np.abs(self._sampled(top, 1, _DAMPING)[0])
        rounding = _ROUNDING * first * np.exp((_DAMPING / 2 / top - self._shifts[top]) * t)
        # A steep tail may come in steps, too many for a short series even to notice.
        levels = [n for n in _TERMS if n * self.cost(top) <= _WORK_PER_OCTAVE] or [_TERMS[0]]
        levels = [n for n in levels if n >= 4 * self.shift * top] or levels[-1:]
        for terms in levels:
            improve(errors > np.fmax(_TARGET * np.abs(values), rounding), terms, _DAMPING)
        # A small value that no shift can flatten, as in a heavy tail, gains from less damping.
        improve((errors > 1e-7 * np.abs(values)) & (errors <= rounding), levels[0], 16.0)
        return values, errors

    def _best_shift(self, top: float) -> float:
        """Shift less where f has not begun its final decay, or later times would swamp these."""
        if not 0 < self.shift * top < 100:
            return self.shift
        shifts = self.shift * np.linspace(1, 0, 9)
        s = np.array([[1 / 3], [_DAMPING / 2]]) / top - shifts
        later, first = np.abs(self.transform(s.ravel() + 0j)).reshape(s.shape)
        errors = np.exp(-_DAMPING) * later / 3 + _ROUNDING * np.exp(0.375 * _DAMPING) * first
        return float(
            shifts[np.nan_to_num(np.log(errors) - 0.75 * shifts * top, nan=np.inf).argmin()]
        )

    def _sampled(self, top: float, terms: int, damping: float) -> Complexes:
        """The Fourier coefficients of the damped f, over the period 2 * top."""
        samples = self._samples.get((top, damping), np.empty(0, dtype=complex))
        if len(samples) < terms:
            s = (damping / 2 + 1j * np.pi * np.arange(len(samples), terms)) / top
            s -= self._shifts[top]
            samples = self._samples[top, damping] = np.append(samples, self.transform(s) / top)
        return samples[:terms]

    def _series(self, top: float, t: Floats, terms: int, damping: float) -> Complexes:
        sums = tapered_sum(self._sampled(top, terms, damping), t / top / 2)
        return sums * np.exp((damping / 2 / top - self._shifts[top]) * t)


def taper(terms: int) -> Floats:
    """Return weights that fall smoothly from 1 to 0."""
    return erfc(12 * np.arange(terms) / terms - 6) / 2


def tapered_sum(coefficients: Complexes, turns: Floats) -> Complexes:
    """Sum c[k] exp(2 pi i k turns) under the taper, with half of c[0].

    The real part is the function. The real gap between two sums swings through zero as the time
    moves, however wrong both are; the size of the complex gap is the height of that swing.
    """
    k = np.arange(len(coefficients))
    block = math.gcd(len(k), 64 if len(k) > 500 else 16)
    tapered = coefficients * taper(len(k))
    tapered[0] /= 2
    # Splitting k into a block and a place in it turns the series into a matrix product.
    sums = [
        (_phases(x, k[:block]) @ tapered.reshape(-1, block).T * _phases(x, k[::block])).sum(axis=1)
        for x in np.array_split(turns % 1, 1 + len(turns) * len(k) // 2_000_000)
    ]
    return np.concatenate(sums)


def _phases(x: Floats, k: NDArray[np.intp]) -> Complexes:
    """Return exp(2 pi i x k). The leading bits of x are multiplied exactly, to keep the phase."""
    leading = np.round(x * 2**30) / 2**30
    return np.exp(2j * np.pi * (np.outer(leading, k) % 1 + np.outer(x - leading, k)))
