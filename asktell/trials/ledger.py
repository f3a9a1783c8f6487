"""Every trial so far, in columns."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from ..space.parameters import Choice
from ..space.space import Space
from ..support.arrays import Array
from .ranking import non_dominated
from .trial import CANCELLED, COMPLETE, FAILED, PENDING, PRUNED, STATES, Trial

_COLUMNS = ("codes", "states", "added", "scores", "stderr", "constraints")
_RECENT = 1000  # how far back a pruned trial looks for complete ones to compare with


class History:
    """Rows are trial ids. A finished row never changes again.

    `stderr` and `constraints` have no columns until the first value is told.
    """

    def __init__(self, space: Space, signs: Array, several: bool, budget: int | None) -> None:
        # Room for the budget saves copying, and memory that is never written costs nothing.
        self._expected = min(max(budget or 0, 64), 2**20 // max(len(space), 1))
        self.space, self.signs, self.several = space, signs, several
        self.count = 0
        self.spent = 0  # asked and not cancelled
        self.best_id: int | None = None
        self.best_loss = math.inf
        self.codes: Array = np.empty((0, len(space)))
        self.states: Array = np.empty(0, dtype=np.int8)
        self.added: Array = np.empty(0, dtype=bool)
        self.scores: Array = np.empty((0, len(signs)))
        self.stderr: Array = np.empty((0, 0))
        self.constraints: Array = np.empty((0, 0))

    def append(self, codes: Array, *, added: bool = False) -> int:
        """Add pending rows, and return the first id."""
        start, end = self.count, self.count + len(codes)
        if end > len(self.states):
            self._reserve(max(2 * len(self.states), end, self._expected))
        self.codes[start:end] = codes
        if added:
            self.added[start:end] = True
        else:
            self.spent += len(codes)
        self.count = end
        return start

    def _reserve(self, capacity: int) -> None:
        for name in _COLUMNS:
            old = getattr(self, name)
            new = np.zeros((capacity, *old.shape[1:]), dtype=old.dtype)  # 0 is PENDING
            if name in ("scores", "stderr", "constraints"):
                new.fill(np.nan)
            new[: self.count] = old[: self.count]
            setattr(self, name, new)

    def set_extra(self, name: str, trial_id: int, values: Array) -> None:
        if not getattr(self, name).shape[1]:
            setattr(self, name, np.full((len(self.states), len(values)), np.nan))
        getattr(self, name)[trial_id] = values

    def offer_best(self, trial_id: int, loss: float) -> None:
        if loss < self.best_loss:
            self.best_id, self.best_loss = trial_id, loss

    def ids_in(self, *states: int) -> Array:
        wanted = np.zeros(len(STATES), dtype=bool)
        wanted[list(states)] = True
        return np.flatnonzero(wanted[self.states[: self.count]])

    def points(self, ids: Array) -> Array:
        return self.space._encode(self.codes[ids])

    def costs(self, ids: Array) -> Array:
        """Rows of [violation, loss, ...] for finished trials; see `ranking`."""
        costs = np.zeros((len(ids), 1 + len(self.signs)))
        costs[:, 1:] = self.scores.take(ids, axis=0) * self.signs
        if self.constraints.shape[1]:
            costs[:, 0] = np.fmax(self.constraints[ids], 0).sum(axis=1)
        states = self.states[ids]
        if np.count_nonzero(states != COMPLETE):
            costs[states == FAILED] = np.inf
            if (pruned := states == PRUNED).any():
                costs[pruned, 1:] = np.maximum(costs[pruned, 1:], self._typical_loss())
        return costs

    def _typical_loss(self) -> Array | float:
        """The best that a pruned trial may claim: it was stopped for trailing the others."""
        recent = slice(max(0, self.count - _RECENT), self.count)
        complete = self.scores[recent][self.states[recent] == COMPLETE]
        return np.median(complete * self.signs, axis=0) if len(complete) else -math.inf

    def front(self) -> Array:
        ids = self.ids_in(COMPLETE)
        costs = self.costs(ids)
        feasible = costs[:, 0] == 0
        front: Array = ids[feasible][non_dominated(costs[feasible, 1:])]
        return front

    def trial(self, trial_id: int, *, as_pending: bool = False) -> Trial:
        row = self.codes[trial_id]
        trial = Trial(trial_id, self.space._params(row), _checksum=zlib.crc32(row.tobytes()))
        if not as_pending and self.states[trial_id] != PENDING:
            trial.state = STATES[self.states[trial_id]]
            trial.score = _told(self.scores[trial_id], self.several)
            trial.stderr = _told(self.stderr[trial_id], self.several)
            trial.constraints = _told(self.constraints[trial_id], True)
        return trial

    def columns(self) -> dict[str, Array]:
        rows = slice(self.count)
        table: dict[str, Array] = {
            "id": np.arange(self.count),
            "state": np.array(STATES, dtype=object)[self.states[rows]],
        }
        for label, block, numbered in (
            ("score", self.scores, self.several),
            ("stderr", self.stderr, self.several),
            ("constraint", self.constraints, True),
        ):
            for index, column in enumerate(block[rows].T):
                table[f"{label}_{index}" if numbered else label] = column.copy()
        for (name, parameter), codes in zip(self.space.items(), self.codes[rows].T, strict=True):
            if isinstance(parameter, Choice):
                options = np.fromiter([*parameter.options, None], dtype=object)
                values = options[np.nan_to_num(codes, nan=-1).astype(int)]
            else:
                values = codes.astype(float if parameter.when else type(parameter.low))
            table[f"param_{name}"] = values
        return table

    def dump(self) -> dict[str, Any]:
        return {name: getattr(self, name)[: self.count] for name in _COLUMNS} | {
            "best": self.best_id
        }

    def restore(self, stored: dict[str, Any]) -> None:
        for name in _COLUMNS:
            setattr(self, name, stored[name])
        self.count = len(self.states)
        self.spent = int((~self.added & (self.states != CANCELLED)).sum())
        if (best := stored["best"]) is not None:
            self.offer_best(best, float(self.scores[best, 0] * self.signs[0]))


def _told(row: Array, as_tuple: bool) -> Any:
    values = row.tolist()
    if all(map(math.isnan, values)):
        return None
    return tuple(values) if as_tuple else values[0]


class TrialList(Sequence[Trial]):
    """The trials at one moment. Each is built when read, so a long history costs nothing."""

    def __init__(self, history: History, pending: Iterable[int]) -> None:
        self._history, self._ids, self._pending = history, range(history.count), set(pending)

    def __len__(self) -> int:
        return len(self._ids)

    @overload
    def __getitem__(self, index: int) -> Trial: ...
    @overload
    def __getitem__(self, index: slice) -> list[Trial]: ...
    def __getitem__(self, index: int | slice) -> Trial | list[Trial]:
        if isinstance(index, slice):
            return [self[trial_id] for trial_id in self._ids[index]]
        trial_id = self._ids[index]
        return self._history.trial(trial_id, as_pending=trial_id in self._pending)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= 20 else f"<{len(self)} trials>"
