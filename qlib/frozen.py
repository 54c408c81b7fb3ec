"""The base of every model and law: immutable, picklable, and readable when displayed."""

import functools
import html
import inspect
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np


class Frozen:
    """An object whose attributes are set in ``__init__`` and never again.

    Arrays become read-only, so hand over copies. `functools.cached_property` still works.
    The repr shows each argument of ``__init__`` that is an attribute or a property too.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        initialise = cls.__dict__.get("__init__")
        if initialise is None:
            return

        @functools.wraps(initialise)
        def initialise_and_seal(self: Frozen, *args: Any, **kwargs: Any) -> None:
            initialise(self, *args, **kwargs)
            if type(self).__init__ is initialise_and_seal:
                self.__dict__["_sealed"] = True

        cls.__init__ = initialise_and_seal  # type: ignore[method-assign, assignment]

    def __setattr__(self, name: str, value: object) -> None:
        if "_sealed" in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one")
        super().__setattr__(name, read_only(value))

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one")

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({name: read_only(value) for name, value in state.items()})

    def summary(self) -> dict[str, object]:
        """Return the key figures, by label. Jupyter shows them as a table."""
        return {}

    def __repr__(self) -> str:
        names = [
            name
            for name in inspect.signature(type(self)).parameters
            if name in vars(self) or isinstance(getattr(type(self), name, None), property)
        ]
        arguments = ", ".join(f"{name}={brief(getattr(self, name), 12)}" for name in names)
        return f"{type(self).__name__}({arguments})"

    def _repr_html_(self) -> str | None:
        figures = self.summary()
        return html_table(type(self).__name__, figures) if figures else None


def read_only(value: Any) -> Any:
    """Lock an array, or the arrays in a tuple, against writing, and return it."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple):
        for item in value:
            read_only(item)
    return value


def brief(value: Any, digits: int = 6) -> str:
    """Format a number, a nested list, a dict or a frozen scipy law on one short line."""
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}"
    if isinstance(value, np.generic):
        return str(value)
    if isinstance(value, np.ndarray) or type(value) in (list, tuple):
        rest = [f"... {len(value)} in all"] if len(value) > 8 else []
        return "[" + ", ".join([brief(item, digits) for item in value[:8]] + rest) + "]"
    if isinstance(value, dict):
        pairs = [f"{key!r}: {brief(item, digits)}" for key, item in islice(value.items(), 8)]
        return "{" + ", ".join(pairs + [f"... {len(value)} in all"] * (len(value) > 8)) + "}"
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        arguments = [brief(item, digits) for item in value.args]
        arguments += [f"{key}={brief(item, digits)}" for key, item in value.kwds.items()]
        return f"{value.dist.name}({', '.join(arguments)})"
    return repr(value)


def html_table(title: str, figures: Mapping[str, object]) -> str:
    """Lay out labelled figures as a small table."""
    rows = "".join(
        f"<tr><th>{html.escape(label)}</th>"
        f"<td>{html.escape(value if isinstance(value, str) else brief(value))}</td></tr>"
        for label, value in figures.items()
    )
    return f'<table class="qlib-summary"><caption>{html.escape(title)}</caption>{rows}</table>'
