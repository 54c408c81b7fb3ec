"""Checks on parameters. Each returns a clean copy, or raises a ModelError that names the cause."""

import math
import numbers
import reprlib
from collections.abc import Collection, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from qlib.errors import ModelError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Seed = int | np.random.Generator | np.random.RandomState | None
Option = TypeVar("Option")

SUM_TOLERANCE = 1e-9


def refuse(name: str, value: object, rule: str) -> NoReturn:
    """Raise ``ModelError("NAME must RULE; got VALUE")``, abbreviating a long value."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist() if value.size <= 1000 else f"an array of shape {value.shape}"
    raise ModelError(f"{name} must {rule}; got {reprlib.repr(value)}")


def real(name: str, value: object) -> float:
    """Return a finite real number. Booleans and strings are refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        refuse(name, value, "be a number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        refuse(name, number, "be finite")
    return number


def bound(name: str, value: object, default: float) -> float:
    """Return the end of a range, which may be infinite. None gives the default."""
    if isinstance(value, float | np.floating) and math.isinf(value):
        return float(value)
    return default if value is None else real(name, value)


def positive(name: str, value: object) -> float:
    """Return a finite number above zero."""
    number = real(name, value)
    if number <= 0:
        refuse(name, value, "be positive")
    return number


def non_negative(name: str, value: object) -> float:
    """Return a finite number that is zero or more."""
    number = real(name, value)
    if number < 0:
        refuse(name, value, "not be negative")
    return number


def probability(name: str, value: object) -> float:
    """Return a number in [0, 1]."""
    number = real(name, value)
    if not 0 <= number <= 1:
        refuse(name, value, "be between 0 and 1")
    return number


def integer(name: str, value: object, minimum: int = 0, maximum: int | None = None) -> int:
    """Return a whole number within inclusive limits. A whole float such as 1e6 is accepted."""
    number = real(name, value)
    if not number.is_integer():
        refuse(name, value, "be a whole number")
    whole = int(value) if isinstance(value, (int, numbers.Integral)) else int(number)
    if whole < minimum:
        refuse(name, value, f"be at least {minimum}")
    if maximum is not None and whole > maximum:
        refuse(name, value, f"be at most {maximum}")
    return whole


def capacity(name: str, value: object, minimum: int, maximum: int) -> int | None:
    """Like `integer`, but None and infinity both mean that there is no limit, and give None."""
    if value is None or (isinstance(value, numbers.Real) and value == math.inf):
        return None
    return integer(name, value, minimum, maximum)


def choice(name: str, value: object, options: Collection[Option]) -> Option:
    """Return the one of `options` (strings, integers or None) that equals `value`."""
    if value is None or (isinstance(value, str | numbers.Integral) and not isinstance(value, bool)):
        for option in options:
            if option == value:
                return option
    refuse(name, value, "be one of " + ", ".join(map(repr, options)))


def sequence(name: str, value: object, limit: int, *, empty: bool = False) -> tuple[Any, ...]:
    """Return a list, tuple or array as a tuple of at most `limit` items, which are not checked."""
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    if isinstance(value, str | bytes) or not (is_array or isinstance(value, Sequence)):
        refuse(name, value, "be a list")
    items: Any = value
    if len(items) > limit:
        raise ModelError(f"{name} must have at most {limit} entries; got {len(items)}")
    if len(items) == 0 and not empty:
        refuse(name, value, "not be empty")
    return tuple(items)


def real_array(name: str, value: object, ndim: int, limit: int) -> Floats:
    """Return a finite, non-empty array with `ndim` axes, none longer than `limit`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim == ndim:
        if max(value.shape) > limit:
            raise ModelError(f"{name} must have at most {limit} entries; got {max(value.shape)}")
        if value.size and np.isfinite(value).all():
            return np.array(value, dtype=float)
    items = sequence(name, value, limit)
    if ndim == 1:
        return np.array([real(f"{name}[{i}]", item) for i, item in enumerate(items)])
    rows = [real_array(f"{name}[{i}]", item, ndim - 1, limit) for i, item in enumerate(items)]
    if len({row.shape for row in rows}) > 1:
        refuse(name, value, "have rows of equal length")
    return np.array(rows)


def non_negative_array(name: str, value: object, ndim: int, limit: int) -> Floats:
    """Like `real_array`, with no negative entry."""
    array = real_array(name, value, ndim, limit)
    if (array < 0).any():
        refuse(name, value, "have no negative entry")
    return array


def square(name: str, matrix: Floats, size: int | None = None) -> Floats:
    """Return `matrix` if it is square, and of the given size."""
    size = len(matrix) if size is None else size
    if matrix.shape != (size, size):
        rows, columns = matrix.shape
        raise ModelError(f"{name} must be a {size} x {size} matrix; got {rows} x {columns}")
    return matrix


def rate_matrix(name: str, value: object, limit: int, size: int | None = None) -> Floats:
    """Return a square matrix with no negative entry off its diagonal."""
    matrix = square(name, real_array(name, value, 2, limit), size)
    if (matrix < 0)[~np.eye(len(matrix), dtype=bool)].any():
        refuse(name, value, "have no negative entry off its diagonal")
    return matrix


def non_negative_matrix(name: str, value: object, limit: int, size: int | None = None) -> Floats:
    """Return a square matrix with no negative entry."""
    return square(name, non_negative_array(name, value, 2, limit), size)


def shortfalls(name: str, matrix: Floats, total: int, *, balanced: bool = False) -> Floats:
    """Return what each row lacks of `total`: 1 for probabilities, or 0 for a generator's rates.

    No row may exceed it, or if `balanced` fall short of it, by more than rounding explains.
    """
    scales = np.ones(len(matrix)) if total else abs(matrix).max(axis=1)
    # In a power of 2 near each row's scale, the sum is exact and cannot overflow.
    units = np.ldexp(1.0, np.frexp(abs(matrix).max(axis=1).clip(total))[1] - 1)
    rows = np.column_stack([np.full(len(matrix), total), -matrix]) / units[:, None]
    with np.errstate(over="ignore"):
        lacking = np.array([math.fsum(row) for row in rows.tolist()]) * units
    for i in np.flatnonzero((abs(lacking) if balanced else -lacking) > SUM_TOLERANCE * scales):
        rule = f"sum to {'' if balanced else 'at most '}{total}"
        refuse(f"{name}[{i}]", total - lacking[i], rule)
    return lacking


def points(name: str, value: object, *, allow_complex: bool = False) -> NDArray[Any]:
    """Return the argument of a function such as `cdf`: any shape, nan and inf included."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = np.array([complex(item) for item in array.flat]).reshape(array.shape)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError):
        refuse(name, value, "be a number or an array of numbers")
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        refuse(name, value, "be a number or an array of numbers")
    return array.astype(complex if array.dtype.kind == "c" else float)


def transform_arguments(**arguments: object) -> list[NDArray[Any]]:
    """Return the named arguments of a joint transform, with one shape and one type."""
    arrays = [points(name, value, allow_complex=True) for name, value in arguments.items()]
    for name, array in zip(arguments, arrays, strict=True):
        if (array.real < 0).any():
            refuse(name, array, "have no negative real part")
    try:
        return [array.astype(np.result_type(*arrays)) for array in np.broadcast_arrays(*arrays)]
    except ValueError:
        refuse(" and ".join(arguments), [array.shape for array in arrays], "have matching shapes")


def random_generator(name: str, seed: object) -> np.random.Generator:
    """Return a generator from None, a whole number, a Generator or a RandomState."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**32, size=4, dtype=np.uint32))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(integer(name, seed))
