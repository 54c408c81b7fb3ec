"""What every law shares: the interface of a frozen scipy.stats distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlib import validation
from qlib.errors import warn_accuracy
from qlib.frozen import Frozen, brief
from qlib.laws.expectation import expectation, on_arrays
from qlib.validation import Floats, Seed

MAX_MOMENT = 100
MAX_DRAWS = 100_000_000
Function = Callable[[Floats], Floats]


def logarithm(values: Floats) -> Floats:
    """Return the logarithms of values that rounding may have made slightly negative."""
    if ((values > 0) & (values < 1e-315)).any():
        warn_accuracy("a logarithm is inexact, because the value itself has nearly underflowed")
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))


def warn_of_underflow(x: Floats) -> None:
    """Warn, if there are any such points, that a logarithm there is -inf but should be finite."""
    if x.size:
        warn_accuracy(
            f"the logarithm at {x[0]:g} is given as -inf only because the value is too small "
            "to compute"
        )


class Law(Frozen, ABC):
    """The distribution of a non-negative random quantity X.

    Scalars give scalars, arrays keep their shape, and the edges (negative arguments, inf, nan,
    levels outside [0, 1]) are answered as scipy answers them.

    A subclass of `ContinuousLaw` or `DiscreteLaw` supplies the underscored methods. They see
    only non-empty, one-dimensional arrays of finite points inside the support. A law with a
    closed or matrix form also overrides the logarithmic ones, to stay finite past underflow.
    """

    # A central moment below this share of the raw one is integrated, not found by subtraction.
    _cancelled = 1e-4

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _moment(self, n: int) -> float: ...

    @abstractmethod
    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        """The transform at finite, non-zero s with Re s >= 0."""

    @abstractmethod
    def _quantile(self, below: Floats, above: Floats) -> Floats:
        """The least x with cdf >= below, or sf <= above; the smaller of the two is exact."""

    def _logcdf(self, x: Floats) -> Floats:
        return logarithm(self._cdf(x))

    def _logsf(self, x: Floats) -> Floats:
        return logarithm(self._sf(x))

    def _bottom_quantile(self) -> float:
        return self.support()[0]

    def _rvs(self, count: int, rng: np.random.Generator) -> NDArray[Any]:
        levels = np.maximum(rng.random(count), 2.0**-54)
        return self._quantile(levels, 1 - levels)

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible value."""
        return 0.0, math.inf

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(X <= x)."""
        return self._tail(self._cdf, x, before=0.0, after=1.0)

    def sf(self, x: ArrayLike) -> Any:
        """Return P(X > x), computed directly so that a far tail keeps its relative accuracy."""
        return self._tail(self._sf, x, before=1.0, after=0.0)

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `cdf`. It warns if the answer is -inf through underflow."""
        return self._log_tail(self._logcdf, self._sf, x, before=-np.inf, after=0.0)

    def logsf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `sf`. It warns if the answer is -inf through underflow."""
        return self._log_tail(self._logsf, self._cdf, x, before=0.0, after=-np.inf)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the least x whose cdf reaches the level q."""
        levels = validation.points("q", q)
        return self._quantiles(levels, 1 - levels)

    def isf(self, q: ArrayLike) -> Any:
        """Return the least x whose sf has fallen to the level q."""
        levels = validation.points("q", q)
        return self._quantiles(1 - levels, levels)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the ends of the range that holds this probability, with equal tails outside."""
        inside = validation.points("confidence", confidence)
        if ((inside < 0) | (inside > 1)).any():
            validation.refuse("confidence", confidence, "be between 0 and 1")
        return self.ppf((1 - inside) / 2), self.isf((1 - inside) / 2)

    def moment(self, n: int) -> float:
        """Return E[X**n], which is inf if it does not exist."""
        order = validation.integer("n", n, maximum=MAX_MOMENT)
        return float(self._moment(order)) if order else 1.0

    def mean(self) -> float:
        """Return E[X]."""
        return self.moment(1)

    def var(self) -> float:
        """Return the variance."""
        if (second := self.moment(2)) == math.inf:
            return second
        mean = self.mean()
        if second - mean**2 >= self._cancelled * second:
            return second - mean**2
        return self.expect(lambda x: (x - mean) ** 2)

    def std(self) -> float:
        """Return the standard deviation."""
        return math.sqrt(self.var())

    def median(self) -> float:
        """Return the quantile of level 1/2."""
        return float(self.ppf(0.5))

    def stats(self, moments: str = "mv") -> Any:
        """Return the mean, variance, skewness and excess kurtosis, or some of them.

        `moments` picks them by the letters "m", "v", "s" and "k"; they come in that order. The
        last two are nan if the variance is zero or infinite, for they are then undefined.
        """
        if not isinstance(moments, str) or set(moments) - set("mvsk"):
            validation.refuse("moments", moments, "be made of the letters m, v, s and k")
        figures = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: self._standardised_moment(3),
            "k": lambda: self._standardised_moment(4) - 3,
        }
        values = tuple(np.float64(figure()) for key, figure in figures.items() if key in moments)
        return values[0] if len(values) == 1 else values

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """Return E[func(X); lb <= X <= ub], to seven digits of the mean of its size, or warn.

        Parameters
        ----------
        func : callable, optional
            A real function, of arrays or of one number; the default is X itself. It may jump or
            grow. It is sampled, so give a very narrow window by `lb` and `ub`.
        lb, ub : float, optional
            The ends of the range. Atoms count, at the ends too.
        conditional : bool
            Divide by the probability of the range.

        Examples
        --------
        >>> from qlib import MM1
        >>> print(f"{MM1(1, 2).waiting_time().expect(lb=3, conditional=True):.6f}")
        4.000000
        """
        ends = validation.bound("lb", lb, -math.inf), validation.bound("ub", ub, math.inf)
        summand = on_arrays("func", np.positive if func is None else func)
        return expectation(self, summand, *ends, conditional)

    def entropy(self) -> float:
        """Return the mean of -log(pmf) or -log(pdf). An atom counts by its probability."""
        return expectation(self, lambda _, logs: -logs, -math.inf, math.inf, conditional=False)

    def lst(self, s: ArrayLike) -> Any:
        """Return the Laplace-Stieltjes transform E[exp(-sX)], for real or complex s, Re s >= 0."""
        arguments = validation.points("s", s, allow_complex=True)
        if (arguments.real < 0).any():
            validation.refuse("s", s, "have no negative real part")
        values = np.where(arguments == 0, 1, np.nan).astype(arguments.dtype)
        if (infinite := arguments == np.inf).any():
            values[infinite] = self.cdf(0)
        if (inside := np.isfinite(arguments) & (arguments != 0)).any():
            transform = self._lst(arguments[inside])
            values[inside] = transform if np.iscomplexobj(values) else transform.real
        return values[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw independent samples: one if `size` is None, otherwise an array of that shape."""
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(validation.integer("size", length) for length in lengths)
        if (count := math.prod(shape)) > MAX_DRAWS:
            validation.refuse("size", size, f"be at most {MAX_DRAWS} in all")
        rng = validation.random_generator("random_state", random_state)
        return (self._rvs(count, rng) if count else np.empty(0)).reshape(shape)[()]

    def plot(self, ax: Any = None, *, kind: str | None = None, **style: Any) -> Any:
        """Draw the law with matplotlib, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        kind : {"density", "cdf", "sf"}, optional
            The default is the density or mass function; "sf" uses a logarithmic axis.
        **style
            Passed to matplotlib, such as ``label`` or ``color``.
        """
        from qlib.presentation.law_plot import plot_law  # matplotlib is optional

        return plot_law(self, ax, kind or "density", **style)

    def summary(self) -> dict[str, object]:
        """Return the mean, the standard deviation and three percentiles."""
        median, p90, p99 = self.ppf([0.5, 0.9, 0.99])
        return {
            "mean": self.mean(),
            "standard deviation": self.std(),
            "median": median,
            "90th percentile": p90,
            "99th percentile": p99,
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: mean {brief(self.mean())}>"

    def _standardised_moment(self, n: int) -> float:
        mean, deviation = self.mean(), self.std()
        if not 0 < deviation < math.inf:
            return math.nan
        if 1e-60 < deviation < 1e60 and (deviation / mean) ** n > self._cancelled:
            raw = np.array([self.moment(k) / deviation**k for k in range(n + 1)])
            weights = [math.comb(n, k) * (-mean / deviation) ** (n - k) for k in range(n + 1)]
            return float(raw @ weights) if raw[-1] < math.inf else math.inf
        return self.expect(lambda x: ((x - mean) / deviation) ** n)

    def _tail(self, function: Function, x: ArrayLike, before: float, after: float) -> Any:
        at = self._snap(validation.points("x", x))
        low, high = self.support()
        values = np.where(at < low, before, np.where(at >= high, after, np.nan))
        if (inside := (at >= low) & (at < high)).any():
            values[inside] = np.clip(function(at[inside]), min(before, after), max(before, after))
        return values[()]

    def _log_tail(
        self, function: Function, other: Function, x: ArrayLike, before: float, after: float
    ) -> Any:
        def logs(at: Floats) -> Floats:
            values = np.array(function(at))
            if (large := values > -math.log(2)).any():
                values[large] = np.log1p(-np.clip(other(at[large]), 0, 1))
            # Inside the support, only the cdf at the very bottom can be truly zero.
            warn_of_underflow(at[(values == -np.inf) & (at > self._bottom_quantile())])
            return values

        return self._tail(logs, x, before, after)

    def _warn_of_lost_density(self, logs: Floats, x: Floats) -> Floats:
        """Pass on the logarithms. A zero is a gap in the support, unless a tail has died away."""
        inside = (x > self._bottom_quantile()) & (x < self.support()[1])
        if (zeros := x[inside & (logs == -np.inf)]).size:
            warn_of_underflow(zeros[np.minimum(self._cdf(zeros), self._sf(zeros)) < 1e-200])
        return logs

    def _snap(self, x: Floats) -> Floats:
        return x

    def _quantiles(self, below: Floats, above: Floats) -> Any:
        below, above = np.asarray(below), np.asarray(above)
        values = np.full(below.shape, np.nan)
        values[(below == 0) & (above == 1)] = self._bottom_quantile()
        values[(above == 0) & (below == 1)] = self.support()[1]
        if (inside := (below > 0) & (above > 0)).any():
            values[inside] = self._quantile(below[inside], above[inside])
        return values[()]
