"""Plots of the history, for any optimizer."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..controls import Controls
from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..support import checks
from ..support.arrays import Array
from ..trials.trial import COMPLETE, FAILED, PRUNED
from ._axes import (
    axes_or_new,
    column_of,
    free_names,
    label_parameter,
    ledger_of,
    legend,
    pick_names,
    scale_scores,
)

Runs = Optimizer | Sequence[Optimizer]
_RINGS: dict[str, Any] = {"s": 14, "facecolors": "none", "edgecolors": "grey"}  # stopped trials


def _contenders(optimizer: Optimizer) -> Array:
    return Controls(optimizer).dispatcher.ledger.contenders()


def _scores_to_fit(optimizer: Optimizer) -> Array:
    """With `best_step` the best may be a stopped trial, which a log axis must not hide."""
    ledger = ledger_of(optimizer)
    ids = np.union1d(ledger.ids_in(COMPLETE), _contenders(optimizer))
    told: Array = ledger.scores[ids, 0]
    return told


def _incumbents(optimizer: Optimizer, against: str) -> tuple[Array, Array]:
    """The trials or the cost so far, and the best score, after each finished trial."""
    ledger_of(optimizer).require_one_objective("best_so_far")
    ledger = ledger_of(optimizer)
    ids = ledger.ids_in(COMPLETE, FAILED, PRUNED)
    counts = np.isin(ids, _contenders(optimizer))
    losses = np.where(counts, ledger.scores[ids, 0] * ledger.signs[0], np.nan)
    best: Array = np.fmin.accumulate(losses) * ledger.signs[0]
    if against == "trials":
        return np.arange(1, len(ids) + 1), best
    if np.isnan(costs := ledger.extra("cost")[ids]).all():
        raise AskTellValueError("there is nothing to plot against: no trial was told a cost")
    return np.nancumsum(np.where(ledger.added[ids], 0, costs[:, 0])), best


def best_so_far(
    runs: Runs | Mapping[str, Runs], ax: Axes | None = None, *, against: str = "trials"
) -> Axes:
    """The best score, against the "trials" or the "cost" so far.

    Several runs of one algorithm, or under one label of a dict, give their median and quartiles.
    """
    checks.one_of("against", against, ("trials", "cost"))
    groups: dict[str, list[Optimizer]] = {}
    if isinstance(runs, Mapping):
        groups = {k: [v] if isinstance(v, Optimizer) else list(v) for k, v in runs.items()}
    else:
        for run in [runs] if isinstance(runs, Optimizer) else runs:
            groups.setdefault(type(run).__name__, []).append(run)
    ax, entries, drawn = axes_or_new(ax), [], [np.empty(0)]
    for label, group in groups.items():
        curves = [_incumbents(run, against) for run in group]
        curves = [each for each in curves if len(each[0])] or [(np.ones(1), np.full(1, np.nan))]
        grid = np.unique(np.concatenate([spent for spent, _ in curves]))
        # A run has no best before its first trial, and keeps its last one once it has ended.
        table = [np.append(np.nan, best)[x.searchsorted(grid, "right")] for x, best in curves]
        low, middle, high = np.quantile(table, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.step(grid, middle, where="post")
        if len(curves) > 1:
            ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
        entries.append((line, label))
        drawn.append(middle)
    scale_scores(ax, np.concatenate(drawn))
    ax.set(xlabel=against, ylabel="best score")
    legend(ax, entries)
    return ax


def scores(
    optimizer: Optimizer, ax: Any = None, *, params: str | Sequence[str] | None = None
) -> Any:
    """The score against each parameter; later trials are lighter, and failures are red crosses.

    `ax` holds one Axes for each parameter. For a single name, it is that one Axes.
    """
    ledger_of(optimizer).require_one_objective("scores")
    listed = [params] if isinstance(params, str) else list(params or free_names(optimizer))
    names = pick_names(optimizer, listed, max(len(listed), 1))
    if ax is None:
        from matplotlib import pyplot

        columns = min(len(names), 4)
        rows = math.ceil(len(names) / columns)
        figure = pyplot.figure(figsize=(3.2 * columns + 0.5, 2.8 * rows), layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(names))])
        ax = ax[0] if isinstance(params, str) else ax
    if len(panels := np.ravel(ax)) < len(names):
        raise AskTellValueError(f"{len(names)} parameters need as many Axes; or give params=")
    ledger = ledger_of(optimizer)
    done, failed, pruned = (ledger.ids_in(state) for state in (COMPLETE, FAILED, PRUNED))
    for panel, name in zip(panels, names, strict=False):
        codes, told = ledger.codes[:, column_of(optimizer, name)], ledger.scores[:, 0]
        panel.scatter(codes[done], told[done], c=done, s=14)
        if len(pruned):
            panel.scatter(codes[pruned], told[pruned], **_RINGS)
        if len(failed):
            edge = panel.get_xaxis_transform()
            panel.plot(
                codes[failed], np.full(len(failed), 0.97), "x", color="tab:red", transform=edge
            )
        label_parameter(panel, "x", optimizer, name)
        scale_scores(panel, _scores_to_fit(optimizer))
        panel.set_ylabel("score")
    return ax


def trace(optimizer: Optimizer, ax: Axes | None = None, *, param: str | None = None) -> Axes:
    """Each trial's score, or its value of `param`, in the order asked."""
    ledger, ax = ledger_of(optimizer), axes_or_new(ax)
    done, failed = ledger.ids_in(COMPLETE), ledger.ids_in(FAILED)
    if param is None:
        ledger_of(optimizer).require_one_objective("trace")
        ax.scatter(done, ledger.scores[done, 0], s=14)
        if len(pruned := ledger.ids_in(PRUNED)):
            ax.scatter(pruned, ledger.scores[pruned, 0], **_RINGS)
        edge = ax.get_xaxis_transform()
        ax.plot(failed, np.full(len(failed), 0.97), "x", color="tab:red", transform=edge)
        scale_scores(ax, _scores_to_fit(optimizer))
        ax.set_ylabel("score")
    else:
        codes = ledger.codes[:, column_of(optimizer, pick_names(optimizer, [param], 1)[0])]
        ax.scatter(done, codes[done], s=14)
        ax.plot(failed, codes[failed], "x", color="tab:red")
        label_parameter(ax, "y", optimizer, param)
    ax.set_xlabel("trial")
    ax.locator_params("x", integer=True)
    return ax


def pareto_front(
    optimizer: Optimizer, ax: Axes | None = None, *, objectives: tuple[int, int] = (0, 1)
) -> Axes:
    """Two objectives of every complete trial, with the front marked."""
    ledger = ledger_of(optimizer)
    if len(objectives) != 2 or not all(0 <= each < len(ledger.signs) for each in objectives):
        raise AskTellValueError(f"cannot plot objectives {objectives} of {len(ledger.signs)}")
    ax, done = axes_or_new(ax), ledger.ids_in(COMPLETE)
    feasible, front = ledger.standings(done)[:, 0] == 0, ledger.front()
    styles: list[tuple[str, Array, dict[str, Any]]] = [
        ("infeasible", done[~feasible], {"marker": "x", "color": "tab:red", "s": 14}),
        ("dominated", np.setdiff1d(done[feasible], front), {"color": "silver", "s": 14}),
        ("front", front, {"color": "tab:blue"}),
    ]
    told = ledger.scores[:, objectives]
    legend(
        ax, [(ax.scatter(*told[ids].T, **style), name) for name, ids, style in styles if len(ids)]
    )
    x, y = (f"objective {each} ({optimizer.direction[each]})" for each in objectives)
    ax.set(xlabel=x, ylabel=y)
    return ax
