"""Holds every law and constructor to the contract. Each folder lists its own in examples.py."""

import functools
import importlib
import resource
from pathlib import Path

import pytest

from tests.contract import LAW_CHECKS, check_mistakes_are_named, check_model

EXAMPLES = {
    path.parent.name: importlib.import_module(f"tests.{path.parent.name}.examples")
    for path in sorted(Path(__file__).parent.glob("*/examples.py"))
}
LAWS = {
    f"{topic}: {name}": functools.cache(make)
    for topic, module in EXAMPLES.items()
    for name, make in module.LAWS.items()
}
CONSTRUCTORS = {
    f"{topic}: {case['build'].__qualname__}": case
    for topic, module in EXAMPLES.items()
    for case in module.CONSTRUCTORS
}


@pytest.fixture
def memory_cap():
    """Turn an attempt to allocate a gigabyte into a MemoryError."""
    status = Path("/proc/self/statm")
    if not status.exists():
        yield
        return
    limits = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(status.read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("check", LAW_CHECKS)
@pytest.mark.parametrize("name", LAWS)
def test_law(name, check):
    check(LAWS[name]())


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_mistakes_are_named(name, memory_cap):
    check_mistakes_are_named(**CONSTRUCTORS[name])


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_objects_are_immutable_and_can_be_pickled(name):
    check_model(CONSTRUCTORS[name]["build"](**CONSTRUCTORS[name]["arguments"]))
