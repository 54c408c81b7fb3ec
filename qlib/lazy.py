"""Packages whose names are imported on first use."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any


def offer(
    package: str, homes: dict[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__all__``, ``__getattr__`` and ``__dir__``.

    `homes` maps a submodule to the names that it supplies, separated by spaces.
    """
    owners = {name: home for home, names in homes.items() for name in names.split()}
    namespace = vars(sys.modules[package])

    def find(name: str) -> Any:
        if name not in owners:
            return submodule(package, name)
        namespace[name] = getattr(importlib.import_module(f"{package}.{owners[name]}"), name)
        return namespace[name]

    return sorted(owners), find, lambda: sorted({*namespace, *owners})


def submodule(package: str, name: str) -> Any:
    """Import a module that is asked for as an attribute of its package."""
    is_package = not name.startswith("_") and hasattr(sys.modules[package], "__path__")
    if is_package and name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
        return importlib.import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
