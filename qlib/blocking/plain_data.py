"""Arrivals and services written as plain data, for notebooks and parameter files."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from qlib import validation
from qlib.classic.arrivals import DiscreteMAP
from qlib.classic.phase_type import DiscretePhaseType
from qlib.errors import ModelError

Built = TypeVar("Built")


def arrivals_from_data(name: str, data: object) -> DiscreteMAP:
    """Build arrivals from a mapping that holds the arguments of one of their constructors.

    Examples
    --------
    >>> arrivals_from_data("arrivals", {"p": 0.25}).rate
    0.25
    """
    forms: dict[tuple[str, ...], Callable[..., DiscreteMAP]] = {
        ("p",): DiscreteMAP.bernoulli,
        ("mean_sojourn", "arrival_probability"): DiscreteMAP.interrupted_bernoulli,
        ("D0", "D1"): DiscreteMAP,
    }
    return _build(name, data, forms)


def service_from_data(name: str, data: object) -> DiscretePhaseType:
    """Build a service time from a mapping that holds the arguments of one of its constructors.

    Examples
    --------
    >>> service_from_data("first", {"phases": 2, "mean": 8}).mean()
    8.0
    """
    forms: dict[tuple[str, ...], Callable[..., DiscretePhaseType]] = {
        ("mean",): DiscretePhaseType.geometric,
        ("phases", "mean"): DiscretePhaseType.erlang,
        ("alpha", "T"): DiscretePhaseType,
    }
    return _build(name, data, forms)


def _build(name: str, data: object, forms: Mapping[tuple[str, ...], Callable[..., Built]]) -> Built:
    for keys, constructor in forms.items():
        if isinstance(data, Mapping) and set(data) == set(keys):
            try:
                return constructor(**data)
            except ModelError as error:
                raise ModelError(f"in {name}, {error}") from None
    options = " or ".join("{" + ", ".join(keys) + "}" for keys in forms)
    validation.refuse(name, data, f"be a mapping with the keys {options}")
