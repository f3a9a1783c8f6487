"""Import paths of the first release. Programs import them, and pickles name them."""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module -> the modules that now hold its names, both without "asktell.".
MOVED = {
    "algorithm": ["state.legacy.hooks", "strategy.interface"],
    "arrays": ["support.arrays"],
    "blas": ["support.blas"],
    "checkpoint": ["run.checkpoint"],
    "checks": ["support.checks"],
    "codec": ["state.codec"],
    "dispatch": ["strategy.dispatch"],
    "files": ["state.files"],
    "history": ["state.legacy.version1"],
    "lattice": ["space.lattice"],
    "novelty": ["trials.novelty"],
    "optimizer": ["state.legacy.hooks"],
    "outcome": ["trials.outcome", "trials.verdict"],
    "parameters": ["space.parameters"],
    "ranking": ["trials.ranking"],
    "run": ["run.entry", "run.loop"],
    "space": ["space.space"],
    "state": ["loading", "state.envelope"],
    "trial": ["trials.trial", "trials.outcome"],
    "workers": ["run.workers"],
    "algorithms.choices": ["algorithms.shared.choices"],
    "algorithms.evolution": ["algorithms.shared.evolution"],
    "algorithms.gaussian": ["algorithms.cmaes.gaussian"],
    "algorithms.population": ["algorithms.shared.population", "state.legacy.hooks"],
    "algorithms.quadratic": ["algorithms.cmaes.quadratic", "trials.ranking"],
    "algorithms.stability": ["algorithms.shared.stability"],
}


def _moved_name(old_module: str, name: str) -> Any:
    homes = [vars(importlib.import_module(f"asktell.{home}")) for home in MOVED[old_module]]
    if name == "__all__" and "__file__" not in vars(sys.modules[f"asktell.{old_module}"]):
        return [key for home in homes for key in home if not key.startswith("_")]
    for home in homes:
        if name in home and not name.startswith("__"):
            return home[name]
    raise AttributeError(f"module 'asktell.{old_module}' has no attribute {name!r}")


class _OldModules(MetaPathFinder, Loader):
    """Python asks it last, so it serves only the modules that have no file any more."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old_module = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "asktell" and old_module in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old_module = module.__name__.removeprefix("asktell.")
        vars(module)["__getattr__"] = partial(_moved_name, old_module)


def _old_submodule(package: str, name: str) -> ModuleType:
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module 'asktell.{package}' has no attribute {name!r}")
    return importlib.import_module(f"asktell.{package}.{name}")


def install() -> None:
    """Call it once the core is imported: some of its modules have kept their path, not names."""
    finder = _OldModules()
    sys.meta_path.append(finder)
    vars(sys.modules["asktell.algorithms"])["__getattr__"] = partial(_old_submodule, "algorithms")
    for old_module in MOVED:
        if module := sys.modules.get(f"asktell.{old_module}"):
            finder.exec_module(module)
