"""The registry of algorithms. A module is imported on first use, which keeps SciPy off start-up."""

import importlib
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ..errors import AskTellValueError
from ..optimizer import Optimizer

__path__.append(str(Path(__file__).parents[1] / "old_paths" / "algorithms"))

# lower-case name -> (module, class)
REGISTRY = {
    "aco": ("aco", "ACO"),
    "auto": ("auto", "Auto"),
    "bayesopt": ("bayes.optimizer", "BayesOpt"),
    "cmaes": ("cmaes.optimizer", "CMAES"),
    "de": ("de", "DE"),
    "enkf": ("enkf.optimizer", "EnKF"),
    "ga": ("ga", "GA"),
    "gradientdescent": ("gradient", "GradientDescent"),
    "gridsearch": ("grid", "GridSearch"),
    "pso": ("pso", "PSO"),
    "randomsearch": ("random_search", "RandomSearch"),
}


def get_algorithm(algorithm: str | type[Optimizer]) -> type[Optimizer]:
    """The class for a lower-case name such as "pso". A class is returned as it is."""
    if isinstance(algorithm, type) and issubclass(algorithm, Optimizer):
        return algorithm
    if not isinstance(algorithm, str) or algorithm.lower() not in REGISTRY:
        raise AskTellValueError(
            f"algorithm must be an Optimizer class or one of {', '.join(REGISTRY)}, "
            f"not {algorithm!r}"
        )
    module, name = REGISTRY[algorithm.lower()]
    found: type[Optimizer] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return found


def __getattr__(name: str) -> ModuleType:
    """In the first release, `import asktell` was enough to reach each of these modules."""
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
