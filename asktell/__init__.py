"""Ask-and-tell optimizers for tuning models. The public API is `__all__` and `asktell.plot`."""

import importlib as _importlib
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

from .algorithms import REGISTRY as _REGISTRY
from .algorithms import get_algorithm
from .algorithms.shared.stability import critical_f, pso_stability
from .errors import AskTellError, AskTellTypeError, AskTellValueError
from .loading import from_state, load
from .optimizer import Optimizer
from .run import current_trial, optimize
from .sharing.block import shared
from .space import Choice, Float, Int, Space
from .support.numeric import as_floats
from .trials.outcome import Result
from .trials.trial import Trial
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .algorithms.aco import ACO
    from .algorithms.auto import Auto
    from .algorithms.bayes.optimizer import BayesOpt
    from .algorithms.cmaes.optimizer import CMAES
    from .algorithms.de import DE
    from .algorithms.enkf.optimizer import EnKF
    from .algorithms.ga import GA
    from .algorithms.gradient import GradientDescent
    from .algorithms.grid import GridSearch
    from .algorithms.pso import PSO
    from .algorithms.random_search import RandomSearch

__path__.append(f"{__path__[0]}/old_paths")

__all__ = [
    "ACO",
    "CMAES",
    "DE",
    "GA",
    "PSO",
    "AskTellError",
    "AskTellTypeError",
    "AskTellValueError",
    "Auto",
    "BayesOpt",
    "Choice",
    "EnKF",
    "Float",
    "GradientDescent",
    "GridSearch",
    "Int",
    "Optimizer",
    "RandomSearch",
    "Result",
    "Space",
    "Trial",
    "as_floats",
    "critical_f",
    "current_trial",
    "from_state",
    "get_algorithm",
    "load",
    "optimize",
    "pso_stability",
    "shared",
]


def __getattr__(name: str) -> Any:
    if any(name == exported for _, exported in _REGISTRY.values()):
        return get_algorithm(name)
    if name.isidentifier() and not name.startswith("_") and _find_spec(f"{__name__}.{name}"):
        return _importlib.import_module(f"{__name__}.{name}")  # `plot`, or an old path
    raise AttributeError(f"module 'asktell' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
