"""Plots. Each takes an optional matplotlib Axes, draws on it, and returns it."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("asktell.plot needs matplotlib: pip install 'asktell[plot]'") from error

from ._curves import curves
from ._fronts import pareto_front
from ._model import importances, model, surface
from ._population import compactness, paths, stability
from ._progress import best_so_far, hypervolume
from ._trials import scores, trace

__all__ = [
    "best_so_far",
    "compactness",
    "curves",
    "hypervolume",
    "importances",
    "model",
    "pareto_front",
    "paths",
    "scores",
    "stability",
    "surface",
    "trace",
]
