"""Plots of how good the result is so far, for one run or many."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..support import checks
from ..support.arrays import Array
from ..trials.hypervolume import default_reference, hypervolumes_so_far
from ..trials.trial import COMPLETE, FAILED, PRUNED
from ._axes import axes_or_new, contenders_of, ledger_of, legend, scale_scores

Runs = Optimizer | Sequence[Optimizer]


def best_so_far(
    runs: Runs | Mapping[str, Runs], ax: Axes | None = None, *, against: str = "trials"
) -> Axes:
    """The best score, against the "trials" or the "cost" so far.

    Several runs of one algorithm, or under one label of a dict, give their median and quartiles.
    """
    ax, drawn = _draw(_groups(runs), _best_scores, ax, against)
    scale_scores(ax, drawn)
    ax.set_ylabel("best score")
    return ax


def hypervolume(
    runs: Runs | Mapping[str, Runs],
    ax: Axes | None = None,
    *,
    against: str = "trials",
    reference: Sequence[float] | None = None,
) -> Axes:
    """The volume between the front so far and a reference point; otherwise as `best_so_far`.

    Args:
        reference: The worst score that counts, for each objective. By default it is the threshold,
            or else lies just beyond the worst score on any run's front.
    """
    groups = _groups(runs)
    every = [run for group in groups.values() for run in group]
    if not every or any(run.direction != every[0].direction for run in every):
        raise AskTellValueError("hypervolume needs runs that all have the same directions")
    if len(signs := ledger_of(every[0]).signs) == 1:
        raise AskTellValueError("hypervolume needs several objectives; see best_so_far")
    if reference is None:
        corner = _default_reference(every)
    else:
        corner = checks.float_array("reference", reference)
        if corner.shape != signs.shape or not np.isfinite(corner).all():
            raise AskTellValueError(f"reference needs {len(signs)} finite scores, not {reference}")
        corner = corner * signs
    ax, _ = _draw(groups, partial(_volumes, corner), ax, against)
    ax.set_ylabel("hypervolume")
    return ax


def _groups(runs: Runs | Mapping[str, Runs]) -> dict[str, list[Optimizer]]:
    if isinstance(runs, Mapping):
        return {k: [v] if isinstance(v, Optimizer) else list(v) for k, v in runs.items()}
    groups: dict[str, list[Optimizer]] = {}
    for run in [runs] if isinstance(runs, Optimizer) else runs:
        groups.setdefault(type(run).__name__, []).append(run)
    return groups


def _losses(run: Optimizer, ids: Array) -> Array:
    """The losses of these trials, with NaN for those that cannot be the answer."""
    ledger = ledger_of(run)
    counts = np.isin(ids, contenders_of(run))
    return np.where(counts[:, None], ledger.scores[ids] * ledger.signs, np.nan)


def _best_scores(run: Optimizer, ids: Array) -> Array:
    ledger_of(run).require_one_objective("best_so_far")
    best: Array = np.fmin.accumulate(_losses(run, ids)[:, 0]) * ledger_of(run).signs[0]
    return best


def _volumes(corner: Array, run: Optimizer, ids: Array) -> Array:
    return hypervolumes_so_far(_losses(run, ids), corner)


def _default_reference(runs: list[Optimizer]) -> Array:
    each = [_losses(run, contenders_of(run)) for run in runs]
    return default_reference(each, np.min([ledger_of(run).limits for run in runs], axis=0))


def _curve(
    run: Optimizer, measure: Callable[[Optimizer, Array], Array], against: str
) -> tuple[Array, Array]:
    """The trials or the cost so far, and the measure, after each finished trial."""
    ledger = ledger_of(run)
    values = measure(run, ids := ledger.ids_in(COMPLETE, FAILED, PRUNED))
    if against == "trials":
        return np.arange(1, len(ids) + 1), values
    if np.isnan(costs := ledger.extra("cost")[ids]).all():
        raise AskTellValueError("there is nothing to plot against: no trial was told a cost")
    return np.nancumsum(np.where(ledger.added[ids], 0, costs[:, 0])), values


def _draw(
    groups: dict[str, list[Optimizer]],
    measure: Callable[[Optimizer, Array], Array],
    ax: Axes | None,
    against: str,
) -> tuple[Axes, Array]:
    """Draw each group's median and quartiles. Returns the axes and the medians."""
    checks.one_of("against", against, ("trials", "cost"))
    ax, entries, drawn = axes_or_new(ax), [], [np.empty(0)]
    for label, group in groups.items():
        curves = [_curve(run, measure, against) for run in group]
        curves = [each for each in curves if len(each[0])] or [(np.ones(1), np.full(1, np.nan))]
        grid = np.unique(np.concatenate([spent for spent, _ in curves]))
        # A run has no value before its first trial, and keeps its last one once it has ended.
        table = [np.append(np.nan, values)[x.searchsorted(grid, "right")] for x, values in curves]
        low, middle, high = np.quantile(table, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.step(grid, middle, where="post")
        if len(curves) > 1:
            ax.fill_between(grid, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
        entries.append((line, label))
        drawn.append(middle)
    ax.set_xlabel(against)
    legend(ax, entries)
    return ax, np.concatenate(drawn)
