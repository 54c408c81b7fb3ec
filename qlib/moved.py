"""Import paths that a release offered and that have since moved. Imports and pickles follow them.

Never remove a row: someone's program or stored model may hold that path.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from qlib.lazy import submodule

# Old path: new path, both below qlib. "module:name" is one name, and overrules its module's row.
MOVED = {
    "batch.contour": "batch.published.contour",
    "batch.generating_functions": "batch.published.generating_functions",
    "batch.mm1": "classic.mm1",
    "batch.sharing": "classic.sharing",
    "batch.sharing_given_service": "classic.sharing_given_service",
    "batch.simulate_lengths": "batch.simulator.lengths",
    "batch.simulate_tasks": "batch.simulator.tasks",
    "batch.truncated": "batch.referee",
    "blocking.age_chain": "blocking.published",
    "blocking.arrivals": "classic.arrivals",
    "blocking.rule_chain": "blocking.referee",
    "blocking.services": "classic.phase_type",
    "forkjoin.chains": "forkjoin.referee",
    "forkjoin.inclusion_exclusion": "forkjoin.published.inclusion_exclusion",
    "forkjoin.recursion": "forkjoin.published.recursion",
    "forkjoin.single_server": "classic.mg1_times",
    "gated.poisson": "numerics.poisson",
    "gated.series": "gated.published",
    "gated.simulators": "gated.simulator",
    "laws.phase_type": "laws.matrix_exponential",
    "modulated.balance": "modulated.published.balance",
    "modulated.elimination": "modulated.published.elimination",
    "modulated.equation": "modulated.published.equation",
    "modulated.saddle": "numerics.inversion.saddle",
    "modulated.spectral": "modulated.published.spectral",
    "numerics.absorbing": "numerics.chains.absorbing",
    "numerics.derivatives": "numerics.inversion.derivatives",
    "numerics.krylov": "numerics.chains.krylov",
    "numerics.laplace": "numerics.inversion.laplace",
    "numerics.markov": "numerics.chains.markov",
    "numerics.powers": "numerics.chains.powers",
    "numerics.qbd": "numerics.chains.qbd",
    "numerics.tapered_inversion": "numerics.inversion.tapered",
    "numerics.transform": "numerics.inversion.transform",
    "numerics.uniformization": "numerics.chains.uniformization",
    "numerics.visits": "numerics.chains.visits",
    "productform.reversal": "productform.published",
    "productform.simulate_erlang": "productform.simulator.erlang",
    "productform.simulate_network": "productform.simulator.network",
    "productform.tagged": "productform.referee",
    "batch:MM1": "classic.mm1:MM1",
    "batch.mm1:ServiceAndWait": "classic.exponential_wait:ServiceAndWait",
    "blocking:DiscreteMAP": "classic.arrivals:DiscreteMAP",
    "blocking:DiscretePhaseType": "classic.phase_type:DiscretePhaseType",
    "blocking.arrivals:ArrivalFactors": "blocking.factors:ArrivalFactors",
    "blocking.arrivals:factorise": "blocking.factors:factorise",
    "blocking.doubling:Events": "numerics.chains.doubling:Events",
    "blocking.doubling:busy_period": "numerics.chains.doubling:first_return",
    "gated.gi_m_infinity:CrowdedStageSize": "gated.synchronised_size:SynchronisedSize",
    "laws.general_transform:_Table": "laws.general_transform:Table",
    "laws.phase_type:PhaseType": "laws.matrix_exponential:MatrixExponential",
}
_OLD_MODULES = {f"qlib.{path}".partition(":")[0] for path in MOVED}
_AFFECTED = _OLD_MODULES | {name.rpartition(".")[0] for name in _OLD_MODULES}


class _Module(ModuleType):
    """A module that looks in the table for whatever it no longer holds."""

    def __getattr__(self, name: str) -> Any:
        path = self.__name__.removeprefix("qlib.")
        if new := MOVED.get(f"{path}:{name}"):
            path, _, name = new.partition(":")
            return getattr(importlib.import_module(f"qlib.{path}"), name)
        if path in MOVED and (name == "__all__" or not name.startswith("__")):
            home = importlib.import_module(f"qlib.{MOVED[path]}")
            renamed = [old.partition(":")[2] for old in MOVED if old.startswith(f"{path}:")]
            public = [key for key in [*vars(home), *renamed] if not key.startswith("_")]
            return public if name == "__all__" else getattr(home, name)
        return submodule(self.__name__, name)


class _Gone(Loader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is no code to run."""


class _StillThere(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _AFFECTED or name == "qlib":
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _StillThere(name, spec.origin)
            return spec
        return ModuleSpec(name, _Gone())


sys.meta_path.insert(0, _Finder())
