"""A user's Laplace transform: calling it on arrays, and reading its limit at infinity."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.validation import Complexes, Floats

ArrayFunction = Callable[[NDArray[Any]], NDArray[Any]]

_PROBES = np.array([1 + 1j, 2 + 1j, 2 + 1j])
_DECADES = 1.37 * 10.0 ** np.arange(-30, 151)  # round numbers would hide rounding


class Transform:
    """A function of s, callable on any array whether it was written for arrays or for scalars.

    A point where it overflows or divides by zero gives nan. `real_only` says that it refuses
    complex numbers, as the functions of `math` do.
    """

    def __init__(self, name: str, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            validation.refuse(name, function, "be a function of s")
        self.function = function
        two, three = self._try(_PROBES[:2].copy()), self._try(_PROBES.copy())
        # A function for scalars may sum over an array of its own, and so pass for vectorised.
        self.takes_arrays = not (
            two is None or three is None or (abs(two - three[:2]) > 1e-3 * abs(two)).any()
        )
        self.real_only = not self.takes_arrays and self._try(1 + 1j) is None
        if self.real_only and self._try(1.0) is None and self._try(1e12) is None:
            validation.refuse(name, function(1.0), "return a number")

    def _try(self, s: Any) -> Complexes | None:
        """Return the values, or None if the function does not take this kind of argument."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                value = self.function(s)
                values = np.asarray(value, dtype=complex)
            except ArithmeticError:
                return None if np.ndim(s) else np.array(np.nan + 0j)
            except (TypeError, ValueError, AttributeError, np.exceptions.ComplexWarning):
                return None
        if value is None or values.shape != np.shape(s):
            return None
        return np.where(np.isfinite(values), values, np.nan)

    def continued(self, s: NDArray[Any]) -> Complexes:
        """Evaluate where Re s may be negative. A function that refuses, as laws do, gives nan."""
        try:
            return self(s)
        except ValueError:
            return np.full(s.shape, np.nan, dtype=complex)

    def __call__(self, s: NDArray[Any]) -> Complexes:
        flat = s.real.ravel() if self.real_only else np.asarray(s, dtype=complex).ravel()
        with np.errstate(all="ignore"):
            if self.takes_arrays:
                return np.asarray(self.function(flat), dtype=complex).reshape(s.shape)
            values = [self._at(point) for point in flat.tolist()]
        return np.array(values, dtype=complex).reshape(s.shape)

    def _at(self, s: complex) -> complex:
        try:
            return complex(self.function(s))
        except (ArithmeticError, ValueError):
            return complex(np.nan)


def trusted_range(function: ArrayFunction) -> tuple[float, float]:
    """Return the least and greatest real s at which a formula still has six digits; nan if none.

    Past the noise, a formula that cancels may turn smooth again, as a constant or a plain power.
    So the true stretch is taken to be the one that bends over many decades.
    """
    with np.errstate(all="ignore"):
        sizes = np.abs(function(_DECADES).real)
    if (clean := (sizes > 0) & (sizes < np.inf)).any():
        clean[clean.copy()] = _with_noise(function, _DECADES[clean])[2]
    if not len(runs := _runs(clean)):
        return math.nan, math.nan
    bends = np.array([(abs(np.diff(np.log(sizes[a:b]), 2)) > 1e-9).sum() for a, b in runs])
    merits = bends + np.diff(runs)[:, 0] / 100
    start, stop = runs[merits >= 0.7 * merits.max()][-1]
    return float(_DECADES[start]), math.inf if stop == len(clean) else float(_DECADES[stop - 1])


def limit_at_infinity(function: ArrayFunction, power: int = 0) -> tuple[float, float]:
    """Return the limit of s**power * function(s), which may be infinite, and its likely error.

    The unit of time is unknown, so s climbs through many decades. The climb is cut where the
    function overflows or cancels, and the trend before that is extrapolated.
    """
    if math.isnan(top := trusted_range(function)[1]):
        return 0.0, (0.0 if (function(_DECADES) == 0).all() else math.inf)
    if top == math.inf:
        return _limit_along(function, power, _DECADES[-48:])
    # Long steps magnify noise least, and short ones suit a formula that fails early.
    limit, error = _limit_along(function, power, top * 2.0 ** np.arange(-44, 4))
    if 1e-9 * abs(limit) < error < math.inf:
        finer = _limit_along(function, power, top * 1.25 ** np.arange(-44, 11))
        if finer[1] < error and abs(finer[0] - limit) < 3 * error:
            return finer
    return limit, error


def _limit_along(function: ArrayFunction, power: int, s: Floats) -> tuple[float, float]:
    values, noise, clean = _with_noise(function, s)
    if not (runs := [slice(*run) for run in _runs(clean) if run[1] - run[0] >= 6]):
        return 0.0, math.inf
    with np.errstate(all="ignore"):
        values, noise = (values * s**power)[runs[-1]], (noise * s**power)[runs[-1]]
        # One reading of the noise can be small by chance.
        noise[1:] = np.maximum(noise[1:], noise[:-1] * np.abs(values[1:] / values[:-1]))
        growth, doubt = _growth(values, noise)
        if growth > -3 * doubt and doubt < (0.02 if growth > 0.1 else 1e-3):
            return math.copysign(math.inf, values[-1] - values[-2]), 0.0
        if growth > -3 * doubt and doubt < 1:
            return float(values[-1]), math.inf
        limit, error = _extrapolate(values, noise)
    if abs(limit) > 3 * error:
        return limit, error
    return 0.0, (error if error > 1e-8 * np.abs(values).max() else 0.0)


def _runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the start and the stop of each unbroken run."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _with_noise(function: ArrayFunction, s: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return values, their noise, and which are clean. Noise is what fifth differences leave."""
    with np.errstate(all="ignore"):
        near = function(np.outer(s, 1 + 7e-4 * np.arange(6))).real
        values, ratios = near[:, 0], near / near[:, :1]
        # A zero of the function upsets its logarithm, and a steep fall the plain ratios.
        share = np.fmin(*np.abs(np.diff([ratios, np.log(ratios)], 5)[..., 0])) / 8 + 2e-16
    return values, share * np.abs(values), (share < 1e-6) & (np.abs(values) > 1e-290)


def _growth(values: Floats, noise: Floats) -> tuple[float, float]:
    """Return the logarithm of the ratio at which the last steps grow, and the doubt in it."""
    steps = np.diff(values[-14:])
    logs, blur = np.log(steps[1:] / steps[:-1]), 4 * noise[-len(steps) + 1 :] / np.abs(steps[1:])
    if not blur[-1] < 0.1:
        return 0.0, math.inf
    drifts = np.abs(logs - logs[:, None]) - 3 * blur
    doubts = np.nan_to_num(np.triu(drifts, -1).max(axis=1) + blur, nan=np.inf)
    best = 1 + doubts[1:].argmin()
    return float(logs[best]), float(doubts[best])


def _extrapolate(values: Floats, noise: Floats) -> tuple[float, float]:
    """Remove one power of s after another, whatever they are, by Wynn's epsilon algorithm."""
    best = float(values[-1]), math.inf
    before, column = np.zeros(len(values) + 1), values
    while len(column) > 3 and len(values) - len(column) <= 12:
        changes = np.abs(np.diff(column))
        errors = 3 * np.max([changes[2:], changes[1:-1], changes[:-2]], axis=0)
        errors += noise[-len(errors) :]
        for limit, error, end in zip(column[3:], errors, range(-len(errors), 0), strict=True):
            # A plateau between two time scales is steady too, but the values then move away.
            if error < best[1]:
                distances, slack = np.abs(values[end - 3 :] - limit), 10 * noise[end - 3 :] + error
                if (distances - slack <= np.minimum.accumulate(distances + slack)).all():
                    best = float(limit), float(error)
        for _ in range(2):
            before, column = column, before[1:-1] + 1 / np.diff(column)
    return best
