"""The rate equations x = F(x) of a cooperation, solved by safeguarded Newton steps."""

from collections.abc import Callable, Sequence

import numpy as np

from qlib.errors import UnstableError, warn_accuracy
from qlib.validation import Floats

MAX_STEPS = 200
_FLOOR = 1e-100  # rates are in units of the smallest one given
_NEUTRAL = 1e-8  # a slope this close to 1 cannot be told from 1
_PROBE = 1e-6
_LONGEST_STEP = 4.0


def solve_rate_equations(
    update: Callable[[Floats], Floats], actions: Sequence[str], smallest: float, largest: float
) -> Floats:
    """Return the limit of ``x = update(x)`` from small positive rates.

    Plain iteration takes thousands of steps when nearly every task is fed back. Newton's step
    replaces it wherever the map contracts, and is kept only if it reduces the residual. Where
    the map does not contract, steps in one direction grow longer, so that a rate that drifts to
    zero or infinity gets there soon. No step rises to more than four times the plain one, so as
    not to jump past the first solution.

    `smallest` and `largest` are the extremes of the model's own rates, and set the scale.
    """

    def image(x: Floats) -> Floats:
        return np.maximum(update(x * smallest) / smallest, _FLOOR)

    x = np.full(len(actions), 1e-6)
    y, strides, previous = image(x), np.ones(len(x)), np.zeros(len(x))
    for _ in range(MAX_STEPS):
        residual = np.log(y / x)
        size = abs(residual).max()
        slopes = _slopes(image, x, y)
        eigenvalues, directions = np.linalg.eig(slopes)
        nearest = abs(1 - eigenvalues).argmin()
        margin = abs(1 - eigenvalues[nearest])
        if size > 1e-15 and eigenvalues.real.max() < 1 - _NEUTRAL:
            trial = x + x * np.linalg.solve(np.eye(len(x)) - slopes, y / x - 1)
            trial = np.clip(trial, np.minimum(x, y) / 100, np.maximum(x, y) * _LONGEST_STEP)
            if abs(np.log((after := image(trial)) / trial)).max() < 0.9 * size:
                x, y = trial, after
                continue
        if size < 1e-12:
            drifting = int(abs(directions[:, nearest]).argmax())
            if margin <= _NEUTRAL and x[drifting] > 1:  # as in x = x + c, once c is lost
                raise _unbounded(actions[drifting])
            if _NEUTRAL < margin < max(size, 1e-16) / 1e-9:
                warn_accuracy(f"the rate of {actions[drifting]!r} may have fewer than nine digits")
            return np.where(y < 1e20 * _FLOOR, 0, y * smallest)
        strides = np.where(residual * previous > 0, 2 * strides, np.minimum(strides, 1) / 1.5)
        rise = np.minimum(strides * residual, np.maximum(residual, 0) + np.log(_LONGEST_STEP))
        x, previous = np.maximum(x * np.exp(rise), _FLOOR), residual
        if x.max() > 1e12 * largest / smallest:
            raise _unbounded(actions[x.argmax()])
        y = image(x)
    raise UnstableError(
        f"the rate equations must have a solution, but the rate of "
        f"{actions[abs(residual).argmax()]!r} has not settled after {MAX_STEPS} steps"
    )


def _slopes(image: Callable[[Floats], Floats], x: Floats, y: Floats) -> Floats:
    """Return the Jacobian for relative changes of x, as shares of x."""
    probes = x * (1 + _PROBE * np.eye(len(x)))
    return np.column_stack([(image(probe) - y) / (_PROBE * x) for probe in probes])


def _unbounded(action: str) -> UnstableError:
    return UnstableError(
        f"the rate equations must have a finite solution, but the rate of {action!r} "
        "grows without bound"
    )
