"""A user's Laplace transform: calling it on arrays, and reading its limit at infinity."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlib import validation
from qlib.validation import Complexes

ArrayFunction = Callable[[NDArray[Any]], NDArray[Any]]

_PROBES = np.array([1 + 1j, 2 + 1j])


class Transform:
    """A function of s, callable on any array whether it was written for arrays or for scalars.

    A point where it overflows or divides by zero gives nan. `real_only` says that it refuses
    complex numbers, as the functions of `math` do.
    """

    def __init__(self, name: str, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            validation.refuse(name, function, "be a function of s")
        self.function = function
        self.takes_arrays = self._works(_PROBES.copy()) and self._treats_points_apart()
        self.real_only = not self.takes_arrays and not self._works(1 + 1j)
        if self.real_only and not self._works(1.0):
            validation.refuse(name, function(1.0), "return a number")

    def _works(self, s: Any) -> bool:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                value = self.function(s)
                return value is not None and np.asarray(value, dtype=complex).shape == np.shape(s)
            except ArithmeticError:
                return np.ndim(s) == 0
            except (TypeError, ValueError, AttributeError, np.exceptions.ComplexWarning):
                return False

    def _treats_points_apart(self) -> bool:
        """A function for scalars may sum over an array of its own, and so pass for vectorised."""
        if not self._works(_PROBES[[0, 1, 1]]):
            return False
        with np.errstate(all="ignore"):
            two, three = self.function(_PROBES.copy()), self.function(_PROBES[[0, 1, 1]])
        pair = np.asarray(two, dtype=complex), np.asarray(three, dtype=complex)[:2]
        return np.allclose(*pair, rtol=1e-3, atol=0, equal_nan=True)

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


def limit_at_infinity(function: ArrayFunction, power: int = 0) -> tuple[float, float]:
    """Return the limit of s**power * function(s), which may be infinite, and its likely error.

    The unit of time is unknown, so s climbs through many decades. The climb is cut where the
    function overflows or cancels to zero, and the trend just before that decides.
    """
    with np.errstate(all="ignore"):
        s = 10.0 ** np.arange(-30, 151)
        bare = function(s).real
        values = bare * s**power
        usable = np.isfinite(values) & (np.abs(bare) > 1e-290)
        if not usable.any():
            return 0.0, (0.0 if np.isfinite(values).any() else np.inf)
        # Cancellation at small s leaves scraps, so take the longest unbroken run.
        runs = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
        values = values[slice(*runs[np.diff(runs).argmax()])]
        if len(values) < 6:
            return 0.0, np.inf
        ratios = (values[1:] / values[:-1])[-12:]
    if abs(ratios[-1] - 1) < 1e-11:
        return float(values[-1]), float(abs(values[-1] - values[-2]))
    follows_a_power = abs(ratios[-1] / ratios[-2] - 1) < 1e-2 and abs(ratios[-1] - 1) > 1e-3
    if follows_a_power or abs(ratios[-1]) < 1e-6:
        return (float(np.sign(values[-1]) * np.inf) if ratios[-1] > 1 else 0.0), 0.0
    # Rounding has taken over: extrapolate away the terms in 1/s, and take the steadiest value.
    values = values[-18:]
    for gain in (10, 100, 1000):
        values = (gain * values[1:] - values[:-1]) / (gain - 1)
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(values[1:] / values[:-1] - 1), nan=np.inf)
    steadiest = changes.argmin()
    return float(values[steadiest]), float(abs(values[steadiest]) * changes[steadiest])
