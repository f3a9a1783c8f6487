"""Plots of a Pareto front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..support.arrays import Array
from ..trials.trial import COMPLETE
from ._axes import axes_or_new, ledger_of, legend, wants_log

_THRESHOLD: dict[str, Any] = {"color": "tab:red", "lw": 1, "ls": "--"}


def pareto_front(
    optimizer: Optimizer, ax: Axes | None = None, *, objectives: Sequence[int] | None = None
) -> Axes:
    """The complete trials, with the front and any thresholds marked.

    Two objectives are the axes, and a third is the colour. With more, each is an upright axis with
    its best score at the bottom, and each trial of the front is a line across them.

    Args:
        objectives: The indices of those to draw; by default all.
    """
    count = ledger_of(optimizer).objectives
    chosen = list(range(max(count, 2)) if objectives is None else objectives)
    if len(chosen) < 2 or not all(0 <= each < count for each in chosen):
        raise AskTellValueError(f"cannot plot objectives {tuple(chosen)} of {count}")
    ax = axes_or_new(ax)
    (_scatter if len(chosen) <= 3 else _parallel)(ax, optimizer, chosen)
    return ax


def _name(optimizer: Optimizer, objective: int) -> str:
    return f"objective {objective} ({optimizer.direction[objective]})"


def _scatter(ax: Axes, optimizer: Optimizer, chosen: list[int]) -> None:
    ledger = ledger_of(optimizer)
    done, front = ledger.ids_in(COMPLETE), ledger.front()
    feasible, told = ledger.standings(done)[:, 0] == 0, ledger.scores[:, chosen]
    colour: dict[str, Any] = {"color": "tab:blue"}
    if len(chosen) == 3:
        colour = {"c": told[front, 2], "norm": "log" if wants_log(told[front, 2]) else "linear"}
    styles: list[tuple[str, Array, dict[str, Any]]] = [
        ("infeasible", done[~feasible], {"marker": "x", "color": "tab:red", "s": 14}),
        ("dominated", np.setdiff1d(done[feasible], front), {"color": "silver", "s": 14}),
        ("front", front, colour),
    ]
    entries: list[tuple[Any, str]] = [
        (ax.scatter(*told[ids, :2].T, **style), name) for name, ids, style in styles if len(ids)
    ]
    if len(chosen) == 3 and len(front):
        ax.figure.colorbar(entries[-1][0], ax=ax, label=_name(optimizer, chosen[2]))
    limits, lines = (ledger.limits * ledger.signs)[chosen], []
    for place, (side, rule) in enumerate([("x", ax.axvline), ("y", ax.axhline)]):
        ax.set(**{f"{side}label": _name(optimizer, chosen[place])})
        if wants_log(told[done, place]):
            ax.set(**{f"{side}scale": "log"})
        if np.isfinite(limits[place]):
            lines.append((rule(limits[place], **_THRESHOLD), "threshold"))
    legend(ax, entries + lines[:1])


def _parallel(ax: Axes, optimizer: Optimizer, chosen: list[int]) -> None:
    ledger = ledger_of(optimizer)
    front, places = ledger.front(), np.arange(len(chosen))
    heights = np.empty((len(front), len(chosen)))
    for place, objective in enumerate(chosen if len(front) else []):
        sign, told = ledger.signs[objective], ledger.scores[front, objective]
        best, worst = told[[(sign * told).argmin(), (sign * told).argmax()]]
        marks = np.array([best, worst, sign * ledger.limits[objective], *told])
        if wants_log(told):
            marks = np.log(np.maximum(marks, told.min() / 2))
        shares = (marks - marks[0]) / (marks[1] - marks[0] or sign)
        heights[:, place] = shares[3:]
        ax.axvline(place, 0.07, 0.93, color="black", lw=0.8)
        for height, value, side in ((-0.02, best, "top"), (1.02, worst, "bottom")):
            ax.text(place, height, f"{value:.4g}", ha="center", va=side, fontsize="small")
        if 0 <= shares[2] <= 1:
            ax.plot([place - 0.15, place + 0.15], [shares[2]] * 2, **_THRESHOLD, zorder=3)
    lines = [np.column_stack([places, row]) for row in heights]
    ax.add_collection(LineCollection(lines, array=heights[:, 0], linewidths=1, alpha=0.7))
    labels = [f"{each}\n({optimizer.direction[each][:3]})" for each in chosen]
    ax.set_xticks(places, labels)
    ax.set(xlim=(-0.4, len(chosen) - 0.6), ylim=(-0.08, 1.08), yticks=[])
    ax.set(xlabel="objective", ylabel="from best, at the bottom, to worst")
