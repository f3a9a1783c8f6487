"""The migration from format version 1. It works on plain data, and never has to change again."""

from typing import Any

import numpy as np

from ...support.arrays import Array
from ...trials import export
from ...trials.ledger import Ledger
from .hooks import MEMO_NAMES, MEMO_WIDTH, OUTSIDER

Plain = dict[str, Any]
# The columns of each algorithm's memos. Any other name is a user's subclass.
_MEMOS = {
    "aco": ("member",),
    "bayesopt": (),
    "cmaes": ("restart", "generation", "predicted"),
    "de": ("member", "f", "crossover_rate"),
    "enkf": ("ensemble",),
    "ga": ("member",),
    "gradientdescent": ("walker", "stage", "axis"),
    "gridsearch": ("step",),
    "pso": ("member", "errand"),
    "randomsearch": (),
}


def to_version2(algorithm: str, run: Plain) -> Plain:
    author = run["algorithm"]["decisions"][-1][1].lower() if algorithm == "auto" else algorithm
    dispatch = dict(run["dispatch"])
    for key in ("pending", "waiting", "told"):
        dispatch[key] = _tickets(dispatch[key], author)
    return {
        "generator": run["generator"],
        "ledger": _ledger(run["history"]),
        "dispatch": dispatch,
        "strategy": _strategy(algorithm, run["algorithm"]),
        "metadata": run["metadata"],
    }


def _ledger(history: Plain) -> Plain:
    extras = {name: history[name] for name in ("stderr", "constraints") if history[name].shape[1]}
    kept = {name: history[name] for name in ("codes", "states", "added", "scores", "best")}
    return kept | {"extras": extras}


def _tickets(rows: Array, algorithm: str) -> Plain:
    """Split rows into points and named memos. Version 1's -1 for an unwritten memo becomes NaN."""
    memos = {}
    for name, values in zip(_MEMOS.get(algorithm, MEMO_NAMES), rows.T[-MEMO_WIDTH:], strict=False):
        unwritten = (rows[:, -MEMO_WIDTH] if name == "predicted" else values) == OUTSIDER
        memos[name] = np.where(unwritten & (algorithm in _MEMOS), np.nan, values)
    return {"points": rows[:, :-MEMO_WIDTH], "memos": memos}


def _renamed(fields: Plain) -> Plain:
    """Rename the fields that version 1 calls costs, and version 2 calls standings."""
    return {name.replace("cost", "standing"): value for name, value in fields.items()}


def _strategy(algorithm: str, stored: Plain) -> Plain:
    if algorithm != "auto" and algorithm not in _MEMOS:
        return stored
    state = _renamed(stored)
    if algorithm == "auto":
        child = state["child"]
        child = child | {"state": _strategy(state["decisions"][-1][1].lower(), child["state"])}
        return {"decisions": state["decisions"], "child": child}
    if algorithm == "cmaes":
        inbox, recent = state["inbox"], state.pop("recent")
        state["inbox"] = {
            "points": inbox[:, :-4],
            "standings": inbox[:, -4:-2],
            "generations": inbox[:, -2],
            "predicted": inbox[:, -1],
        }
        state["recent_points"], state["recent_losses"] = recent[:, :-1], recent[:, -1]
    elif algorithm == "enkf":
        state["active"] = {key: _renamed(fields) for key, fields in state["active"]}
        state["good"] = [_renamed(fields) for fields in state["good"]]
    elif algorithm == "gradientdescent":
        state["walkers"] = {key: _walker(fields) for key, fields in state["walkers"].items()}
    return state


def _walker(fields: Plain) -> Plain:
    names = ("axis", "point", "standing")
    probes = [dict(zip(names, probe, strict=True)) for probe in fields["probes"]]
    return _renamed(fields) | {"probes": probes}


class History:
    """Holds the attributes of a pickled history."""


class TrialList(list[Any]):
    """A pickled `optimizer.trials`, which carried the whole history."""

    def __setstate__(self, state: Plain) -> None:
        history, count = vars(state["_history"]), len(state["_ids"])
        direction = ["minimize"] * len(history["signs"]) if history["several"] else "minimize"
        ledger = Ledger(history["space"], direction, None, None)
        columns = {k: v[:count] for k, v in history.items() if isinstance(v, np.ndarray)}
        ledger.restore(_ledger(columns | {"best": None}))
        self.extend(export.TrialList(ledger, state["_pending"]))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)
