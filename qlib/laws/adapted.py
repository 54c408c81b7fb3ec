"""scipy's newer laws, qlib's own and measured times, in the form of a frozen scipy.stats law."""

import math
import re
import warnings
from typing import Any

import numpy as np
from scipy import stats

from qlib import validation
from qlib.errors import AccuracyWarning, ModelError, warn_accuracy
from qlib.laws.continuous import ContinuousLaw
from qlib.laws.discrete import DiscreteLaw
from qlib.laws.tabulated import Tabulated
from qlib.numerics.piecewise import sums_from
from qlib.validation import Floats

MAX_MEASURED = 10_000_000
MAX_MIXED_ATOMS = 200
_LEVELS = np.array([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4])
_ScipyTable: Any = type(stats.rv_discrete(values=([0], [1])))


class Adapted:
    """A scipy family that has no parameters, and so answers as a frozen law does."""

    def __init__(self, dist: Any, label: str) -> None:
        self.dist, self._label = dist, label

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle asks for these before there is a `dist`
            raise AttributeError(name)
        return getattr(self.dist, name)

    def __repr__(self) -> str:
        return self._label


class _Values(_ScipyTable):
    """A table of values that is searched by bisection. scipy compares each point with them all."""

    def __new__(cls, **_: Any) -> "_Values":
        return object.__new__(cls)  # scipy's would return its own class

    def _pmf(self, x: Floats) -> Floats:
        index = self.xk.searchsorted(x)
        return self.pk[index] * (self.xk[index] == x)

    def _cdf(self, x: Floats) -> Floats:
        return self.qvals[self.xk.searchsorted(x, side="right") - 1]

    def _sf(self, x: Floats) -> Floats:
        return sums_from(self.pk)[self.xk.searchsorted(x, side="right")]

    def _ppf(self, q: Floats) -> Floats:
        return self.xk[self.qvals[:-1].searchsorted(q)]

    def _isf(self, q: Floats) -> Floats:
        return self.xk[(-sums_from(self.pk)[1:]).searchsorted(-q)]


class _Lattice(stats.rv_discrete):
    """One of qlib's laws on the whole numbers."""

    law: DiscreteLaw
    end: float  # the probabilities have underflowed by here, and may be slow to find

    def _pmf(self, k: Floats) -> Floats:
        return np.where(k <= self.end, self.law.pmf(np.where(k <= self.end, k, -1)), 0)

    def _cdf(self, k: Floats) -> Floats:
        return self.law.cdf(k)

    def _sf(self, k: Floats) -> Floats:
        return self.law.sf(k)

    def _ppf(self, q: Floats) -> Floats:
        return self.law.ppf(q)

    def _isf(self, q: Floats) -> Floats:
        return self.law.isf(q)

    def _munp(self, n: int) -> float:
        return self.law.moment(int(n))


def adapt(name: str, value: Any) -> Any:
    """Return a frozen scipy law, or a stand-in for one, that has the law of `value`.

    Examples
    --------
    >>> adapt("service", [1, 4, 1])
    <3 measured times: mean 2>
    >>> float(adapt("service", stats.Mixture([stats.Uniform(a=0, b=1)] * 2)).sf(0.5).round(12))
    0.5
    """
    if isinstance(value, DiscreteLaw):
        lattice = _Lattice(*value.support(), name="lattice")
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            ends = (2.0**k - 1 for k in range(8, 17) if value.sf(2.0**k - 1) < 1e-300)
            lattice.law, lattice.end = value, next(ends, math.inf)
        return Adapted(lattice, _label(value))
    if isinstance(value, ContinuousLaw):
        return _from_own(name, value)
    if hasattr(value, "iccdf") and not isinstance(value, type):
        return _from_newer(name, value)
    if not (isinstance(value, list | tuple | range) or np.ndim(value) > 0):
        rule = "be a law such as stats.expon(scale=2) or Deterministic(2), or a list of times"
        validation.refuse(name, value, rule)
    entries = np.asarray(value) if hasattr(value, "__array__") else value
    times = validation.real_array(name, entries, 1, MAX_MEASURED)
    validation.non_negative(f"{name}[{times.argmin()}]", float(times.min()))
    label = f"<{len(times)} measured times: mean {times.mean():.6g}>"
    places, counts = np.unique(times, return_counts=True)
    return _from_atoms(places, counts, label)


def _label(law: object) -> str:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return re.sub(r"(?<=[(\[]) |,? (?=[)\]])", "", " ".join(str(law).split()))


def _from_atoms(places: Floats, weights: np.ndarray, label: str) -> Adapted:
    return Adapted(_Values(values=(places, weights / weights.sum()), name="table"), label)


def _from_own(name: str, law: ContinuousLaw) -> Adapted:
    places, masses = law.atoms()
    if masses.sum() > 1 - 1e-14:
        return _from_atoms(places, masses, _label(law))
    places, masses = places[masses > 1e-18], masses[masses > 1e-18]
    if len(places) > MAX_MIXED_ATOMS:
        raise ModelError(
            f"{name} must have at most {MAX_MIXED_ATOMS} atoms beside its density; got "
            f"{len(places)}. A list of its samples, from rvs, can stand in for it"
        )
    breaks = np.union1d(law.support(), places).astype(float)
    jumps = np.zeros(len(breaks))
    jumps[breaks.searchsorted(places)] = masses
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        typical = law.isf(_LEVELS[1:] * (1 - masses.sum()))
    table = Tabulated(lambda x: np.log(law.pdf(x)), breaks, typical, jumps)
    return _checked(name, table, _label(law))


def _from_newer(name: str, law: Any) -> Any:
    label, (low, high) = _label(law), law.support()
    if np.ndim(low) or not low <= high:
        raise ModelError(f"{name} must have one valid number for each parameter; got {label}")
    if (frozen := _frozen_form(law)) is not None:
        return frozen
    parts = [law]
    if isinstance(law, stats.Mixture):
        parts = [part for part, weight in zip(law.components, law.weights, strict=True) if weight]
    typical = np.array([part.icdf(_LEVELS) for part in parts])
    ends = np.array([part.support() for part in parts], dtype=float)
    if not np.isfinite(typical).all():
        raise ModelError(f"{name} must have one valid number for each parameter; got {label}")
    if ends.min() < -1e-14 * abs(typical[:, 2]).max():
        raise ModelError(f"{name} must never be negative; got {label}, which reaches {ends.min()}")
    # Between two narrow parts the density underflows, so each part marks its own place.
    breaks = np.union1d(np.maximum(ends, 0), typical[:, 2] if len(parts) > 1 else [])
    breaks = breaks[np.append(True, np.diff(breaks) > 1e-13 * breaks[:-1])]
    return _checked(name, Tabulated(law.logpdf, breaks, typical.ravel()), label)


def _frozen_form(law: Any) -> Any:
    """Return the same law in scipy's older form, which keeps its formulae and can be pickled."""
    kind, loc, scale = type(law).__name__, 0.0, 1.0
    if kind == "ShiftedScaledDistribution" and law.scale > 0:
        law, loc, scale = law._dist, float(law.loc), float(law.scale)
        kind = type(law).__name__
    if kind == "Uniform":
        return stats.uniform(loc + scale * law.a, scale * (law.b - law.a))
    if kind == "Binomial":
        return stats.binom(int(law.n), law.p)
    # make_distribution borrows the methods of the older family.
    formula = getattr(type(law), "_pdf_formula", None), getattr(type(law), "_pmf_formula", None)
    for family in (getattr(method, "__self__", None) for method in formula):
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            keys = (family.shapes or "").replace(",", " ").split()
            shapes = [float(getattr(law, key)) for key in keys]
            if isinstance(family, stats.rv_discrete):  # numpy's samplers insist on integers
                return family(*(int(x) if x.is_integer() else x for x in shapes))
            return family(*shapes, loc=loc, scale=scale)
    return None


def _checked(name: str, table: Tabulated, label: str) -> Adapted:
    if not abs(table.excess) < 1e-3:
        raise ModelError(
            f"{name} must have a density that adds up to 1; got {label}, whose probabilities "
            f"add up to {1 + table.excess:.6g}"
        )
    if abs(table.excess) > 1e-8:
        warn_accuracy(f"the probabilities of {name} add up to {1 + table.excess:.12g}, not 1")
    if table.unseen > 1e-30:
        warn_accuracy(
            f"{name} has no accurate density in the last {table.unseen:.0e} of its tail, which "
            "is continued as a power law: far tails and high moments may be wrong"
        )
    return Adapted(table, label)
