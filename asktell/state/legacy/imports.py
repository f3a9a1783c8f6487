"""Import paths of release 0.1. Programs import them, and pickles name them."""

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
    "algorithm": ["strategy.interface"],
    "arrays": ["support.arrays"],
    "blas": ["support.blas"],
    "checkpoint": ["run.checkpoint"],
    "checks": ["support.checks"],
    "codec": ["state.codec"],
    "dispatch": ["strategy.dispatch"],
    "files": ["state.files"],
    "history": ["trials.ledger"],
    "lattice": ["space.lattice"],
    "novelty": ["trials.novelty"],
    "outcome": ["trials.outcome"],
    "parameters": ["space.parameters"],
    "ranking": ["trials.ranking"],
    "run": ["run.loop"],
    "space": ["space.space"],
    "state": ["state.envelope"],
    "trial": ["trials.trial"],
    "workers": ["run.workers"],
    "algorithms.choices": ["algorithms.shared.choices"],
    "algorithms.evolution": ["algorithms.shared.evolution"],
    "algorithms.gaussian": ["algorithms.cmaes.gaussian"],
    "algorithms.population": ["algorithms.shared.population"],
    "algorithms.quadratic": ["algorithms.cmaes.quadratic"],
    "algorithms.stability": ["algorithms.shared.stability"],
}


def _moved_name(old_module: str, name: str) -> Any:
    if not name.startswith("__"):
        for new_module in MOVED[old_module]:
            found = vars(importlib.import_module(f"asktell.{new_module}"))
            if name in found:
                return found[name]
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


def install() -> None:
    """Call it once the core is imported: some of its modules have kept their path, not names."""
    finder = _OldModules()
    sys.meta_path.append(finder)
    for old_module in MOVED:
        if module := sys.modules.get(f"asktell.{old_module}"):
            finder.exec_module(module)
