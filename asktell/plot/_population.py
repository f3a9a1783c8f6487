"""Plots of how a population moves and settles."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..algorithms.pso import Swarm, Weights
from ..algorithms.shared import population
from ..algorithms.shared.stability import pso_stability
from ..errors import AskTellValueError
from ..optimizer import Optimizer, strategy_of
from ..support.arrays import Array
from ._axes import (
    axes_or_new,
    column_of,
    label_parameter,
    ledger_of,
    legend,
    pick_names,
    scale_scores,
)

_REGIMES = {
    "converging": "#a6d96a",
    "oscillating": "#92c5de",
    "zigzagging": "#fdb863",
    "never settles": "#eeeeee",
}


def _generations(optimizer: Optimizer) -> Array:
    """Ids of the asked trials, in rows as long as the population is now."""
    if not isinstance(optimizer, population.PopulationOptimizer):
        raise AskTellValueError(f"{type(optimizer).__name__} has no population")
    ledger, size = ledger_of(optimizer), max(len(optimizer.population), 2)
    ids = np.flatnonzero(~ledger.added)
    return ids[: len(ids) // size * size].reshape(-1, size)


def paths(
    optimizer: Optimizer, ax: Axes | None = None, *, params: Sequence[str] | None = None
) -> Axes:
    """Trials over two parameters, by generation, and the path of the generations' median.

    For a swarm of a given size that was told in order, it also joins each particle's positions.
    """
    names, ids = pick_names(optimizer, params, 2), _generations(optimizer)
    ax = axes_or_new(ax)
    x, y = (ledger_of(optimizer).codes[ids, column_of(optimizer, name)] for name in names)
    swarm = strategy_of(optimizer)
    if isinstance(swarm, Swarm) and swarm.settings.population:
        ax.plot(x, y, color="grey", lw=0.4, alpha=0.5, zorder=0)
    dots = ax.scatter(x, y, c=np.indices(ids.shape)[0], s=8)
    with warnings.catch_warnings(action="ignore"):  # a generation can lack a conditional parameter
        ax.plot(np.nanmedian(x, axis=1), np.nanmedian(y, axis=1), color="tab:red", lw=1)
    ax.figure.colorbar(dots, ax=ax, label="generation")
    for side, name in zip("xy", names, strict=True):
        label_parameter(ax, side, optimizer, name)
    return ax


def compactness(optimizer: Optimizer, ax: Axes | None = None) -> Axes:
    """The compactness of each generation's trials."""
    generations, ax = _generations(optimizer), axes_or_new(ax)
    generations = generations[:: 1 + len(generations) // 2000]
    encoding, ledger, _ = strategy_of(optimizer).context
    values = [population.compactness(encoding, ledger.points(ids)) for ids in generations]
    ax.plot(generations[:, -1] + 1, values)
    scale_scores(ax, values)
    ax.set(xlabel="trials", ylabel="compactness")
    return ax


def stability(optimizer: Optimizer | None = None, ax: Axes | None = None) -> Axes:
    """Where a swarm settles, over acceleration and inertia, with its own settings marked.

    Outside Poli's bound the random weights make the variance grow. Inside it, the colours show how
    the mean particle moves, whose pull is half the acceleration.
    """
    swarm = strategy_of(optimizer) if isinstance(optimizer, Optimizer) else None
    if optimizer is not None and not isinstance(swarm, Swarm):
        raise AskTellValueError(f"this plot is for PSO, not {type(optimizer).__name__}")
    ax, regimes = axes_or_new(ax), list(_REGIMES)
    weights = swarm.final if isinstance(swarm, Swarm) else Weights([], np.ones(2), None)
    pulls = np.linspace(0.01, max(5, 1.1 * weights.pulls.sum()), 250)
    inertias = np.linspace(-0.999, 0.999, 200)
    table = [
        [
            regimes.index(pso_stability(w, a / 2).regime) if weights.settles(w, a) else 3
            for a in pulls
        ]
        for w in inertias
    ]
    colours = ListedColormap(list(_REGIMES.values()))
    ax.pcolormesh(pulls, inertias, table, cmap=colours, vmin=-0.5, vmax=3.5, rasterized=True)
    entries: list[tuple[object, str]] = [(Patch(color=c), name) for name, c in _REGIMES.items()]
    if isinstance(swarm, Swarm):
        (path,) = ax.plot([weights.pulls.sum()] * 2, weights.inertia, "o-", color="tab:red")
        entries.append((path, "this swarm"))
    ax.set(xlabel="acceleration (cognitive + social)", ylabel="inertia")
    legend(ax, entries, loc="lower right")
    return ax
