"""Plots of the history, for any optimizer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..support.arrays import Array
from ..trials.trial import COMPLETE, FAILED, PRUNED
from ._axes import (
    axes_or_new,
    column_of,
    contenders_of,
    free_names,
    label_parameter,
    ledger_of,
    pick_names,
    scale_scores,
)

_RINGS: dict[str, Any] = {"s": 14, "facecolors": "none", "edgecolors": "grey"}  # stopped trials


def _scores_to_fit(optimizer: Optimizer) -> Array:
    """The scores that decide the axis's scale. With `best_step`, they include stopped trials."""
    ledger = ledger_of(optimizer)
    ids = np.union1d(ledger.ids_in(COMPLETE), contenders_of(optimizer))
    told: Array = ledger.scores[ids, 0]
    return told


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
