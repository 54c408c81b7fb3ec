"""General laws given as parameters, which all come to answer as a frozen scipy.stats law does."""

import contextlib
import difflib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from qlib import validation
from qlib.errors import ModelError
from qlib.frozen import brief
from qlib.laws.adapted import Adapted, adapt
from qlib.laws.deterministic import Deterministic
from qlib.laws.tabulated import Tabulated
from qlib.validation import Floats

GeneralLaw = Any  # scipy does not export the type of a frozen distribution
_FAMILY = (stats.rv_continuous, stats.rv_discrete)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence scipy's formulae, which overflow harmlessly far out in a tail."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def general_law(name: str, value: object, *, mixed: bool = False) -> GeneralLaw:
    """Return one law on the non-negative numbers, as a frozen scipy law or `Deterministic`.

    The mean may be zero or infinite.

    Parameters
    ----------
    name : str
        The parameter's name, for messages.
    value : law, or list of numbers
        A scipy.stats law, frozen or of the newer kind, or one of qlib's own. A histogram or a
        table of values needs no freezing. Measured times are taken as equally likely.
    mixed : bool
        Whether the caller allows for `mixed_atoms`. If not, a law that has them is refused.

    Examples
    --------
    >>> general_law("service", stats.expon)
    Traceback (most recent call last):
    qlib.errors.ModelError: service must be a frozen distribution: call it with its parameters, ...
    """
    if isinstance(value, Deterministic):
        return value
    law: Any = value
    if isinstance(law, _FAMILY):
        if not (isinstance(law, stats.rv_histogram) or hasattr(law, "xk")):
            raise ModelError(
                f"{name} must be a frozen distribution: call it with its parameters, as in "
                f"{law.name}({law.shapes or ''}); got the whole family {law.name}"
            )
        law = law()
    if not isinstance(getattr(law, "dist", None), _FAMILY):
        with quietly():
            law = adapt(name, law)
    if not _has_valid_parameters(law):
        raise ModelError(f"{name} must have one valid number for each parameter; got {brief(law)}")
    if (lowest := law.support()[0]) < 0:
        standard, loc, scale = standard_form(law)
        if isinstance(law, Adapted) or lowest < -1e-14 * max(abs(loc), law.median()):
            raise ModelError(
                f"{name} must never be negative; got {brief(law)}, which reaches {lowest}"
            )
        # Only rounding lies below zero, as when a normal law is cut there.
        law = law.dist(**_parameters(law) | {"loc": -standard.support()[0] * scale})
    if not mixed and len(mixed_atoms(law)[0]):
        raise ModelError(
            f"{name} must have either atoms or a density in this model, not both; got "
            f"{brief(law)}. A list of its samples, from rvs, can stand in for it"
        )
    return law


def mixed_atoms(law: GeneralLaw) -> tuple[Floats, Floats]:
    """Return the atoms and their probabilities, if the law has a density too; or else none."""
    places, masses = breaks(law)
    return places[masses > 0], masses[masses > 0]


def breaks(law: GeneralLaw) -> tuple[Floats, Floats]:
    """Return the points where a density is known to break off, and the probability of each."""
    table = getattr(law, "dist", None)
    if isinstance(table, stats.rv_histogram):
        _, loc, scale = standard_form(law)
        return loc + scale * table._hbins, np.zeros(len(table._hbins))
    if not isinstance(table, Tabulated):
        return np.empty(0), np.empty(0)
    return table.breaks[table.breaks < math.inf], table.jumps[table.breaks < math.inf]


def is_discrete(law: GeneralLaw) -> bool:
    """Tell whether a general law is a discrete one of scipy's, and so has a `pmf`."""
    return isinstance(getattr(law, "dist", None), stats.rv_discrete)


def lacks(law: GeneralLaw, method: str) -> bool:
    """Tell whether a law leaves a method such as "_ppf" to scipy's slow, generic code."""
    own = getattr(type(getattr(law, "dist", None)), method, None)
    return any(own is getattr(family, method) for family in _FAMILY)


def standard_form(law: GeneralLaw) -> tuple[GeneralLaw, float, float]:
    """Split a frozen scipy law into the law of X, and `loc` and `scale` in ``loc + scale * X``."""
    given = _parameters(law)
    loc, scale = given.pop("loc", 0.0), given.pop("scale", 1.0)
    return law if (loc, scale) == (0, 1) else law.dist(**given), float(loc), float(scale)


def tail_index(law: GeneralLaw) -> float:
    """Return the a for which P(X > x) falls like ``x**-a``, or inf if it falls faster.

    It is read from the slope of the density on logarithmic axes, as far out as floats reach.
    The density is used because many of scipy's laws have no accurate `sf` or `isf` there.

    Examples
    --------
    >>> round(tail_index(stats.pareto(1.5)), 9), tail_index(stats.lognorm(3))
    (1.5, inf)
    """
    if law.support()[1] < math.inf:
        return math.inf
    standard = standard_form(law)[0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_discrete(law):
            heights = standard.logpmf(2.0 ** np.arange(45))
        else:
            x = max(standard.median(), 1e-300) * 2.0 ** np.arange(1000)
            heights = standard.logpdf(x[x < 1e300])
        # Beyond the first underflow or overflow, a formula may return anything.
        usable = np.isfinite(heights) & (heights > -650)
        heights, usable = heights[usable.argmax() :], usable[usable.argmax() :]
        indices = -np.diff(heights[np.logical_and.accumulate(usable)]) / math.log(2) - 1
    if len(indices) < 4:
        return math.inf
    halfway, last = indices[len(indices) // 2 - 1], float(np.median(indices[-3:]))
    return math.inf if last > 1.25 * halfway or last <= 0 else last


def true_moment(law: GeneralLaw, n: int) -> float:
    """Return E[X**n] for a general law, and inf where it is infinite.

    scipy evaluates some formulae outside their range: it gives -3 for the second moment of
    ``pareto(1.5)``. Here the tail decides whether the moment exists.

    Examples
    --------
    >>> true_moment(stats.pareto(1.5), 1), true_moment(stats.pareto(1.5), 2)
    (3.0, inf)
    """
    if n == 0:
        return 1.0
    if tail_index(law) <= n * (1 + 1e-9):
        return math.inf
    with np.errstate(all="ignore"):
        moment = float(law.mean() if n == 1 else law.moment(n))
        return moment if moment >= 0 else float(law.expect(lambda x: x**n))


def named_law(name: str, data: object) -> GeneralLaw:
    """Build a general law from plain data, such as a parameter file holds.

    Parameters
    ----------
    name : str
        The parameter's name, for messages.
    data : dict
        Under "name", a distribution of scipy.stats or "deterministic". The other entries are
        its parameters, which must be numbers. Nothing is evaluated as code.

    Examples
    --------
    >>> named_law("service", {"name": "deterministic", "value": 2})
    Deterministic(value=2)
    >>> float(named_law("service", {"name": "gamma", "a": 3, "scale": 2}).mean())
    6.0
    """
    if not isinstance(data, Mapping) or not isinstance(data.get("name"), str):
        validation.refuse(name, data, "name a law and its parameters, as {name: lognorm, s: 0.8}")
    families = {key: item for key, item in vars(stats).items() if isinstance(item, _FAMILY)}
    families["deterministic"] = Deterministic
    if (title := data["name"]) not in families:
        nearest = difflib.get_close_matches(title.lower(), families, n=1)
        hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        validation.refuse(name, title, f"name a scipy.stats law or 'deterministic'{hint}")
    family = families[title]
    allowed = ["value"] if family is Deterministic else _parameter_names(family)
    required = [key for key in allowed if key not in ("loc", "scale")]
    given = {key: item for key, item in data.items() if key != "name"}
    if not set(required) <= set(given) <= set(allowed):
        listed = ", ".join(key if key in required else f"{key} (optional)" for key in allowed)
        validation.refuse(name, list(given), f"give the parameters of {title}: {listed}")
    numbers = {key: validation.real(f"{name}.{key}", item) for key, item in given.items()}
    if family is Deterministic:
        return Deterministic(validation.non_negative(f"{name}.value", numbers["value"]))
    if isinstance(family, stats.rv_discrete):  # numpy's samplers insist on integers for counts
        numbers = {key: int(x) if x.is_integer() else x for key, x in numbers.items()}
    try:
        law = family(**numbers)
    except (TypeError, ValueError, IndexError):
        validation.refuse(name, dict(data), f"hold valid parameters of {title}")
    return general_law(name, law)


def _parameters(law: GeneralLaw) -> dict[str, Any]:
    if isinstance(law, Adapted):
        return {}
    return dict(zip(_parameter_names(law.dist), law.args, strict=False)) | law.kwds


def _parameter_names(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc"] + ["scale"] * isinstance(family, stats.rv_continuous)


def _has_valid_parameters(law: GeneralLaw) -> bool:
    try:
        with np.errstate(all="ignore"):
            low, high = law.support()
            # A discrete median can take a sum of any length, so a mass is tried instead.
            probe = law.pmf(max(low, 0)) if is_discrete(law) else law.median()
            return np.ndim(probe) == 0 and bool(np.isfinite(probe) and low <= high)
    except (TypeError, ValueError):
        return False
