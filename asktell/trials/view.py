"""What strategies and plots may read of the ledger."""

import math
from collections.abc import Mapping
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import numpy as np

from ..errors import AskTellValueError
from ..support.arrays import Array
from .ledger import Ledger, Move
from .ranking import non_dominated
from .trial import COMPLETE, FAILED, PRUNED, STATES

_RECENT = 1000  # how far back a pruned trial looks for complete ones to compare with


def _counter(name: str) -> Any:
    return property(attrgetter(f"_ledger.{name}"))


def _column(name: str) -> Any:
    read = attrgetter(f"_ledger.{name}")
    return property(lambda view: _read_only(read(view)[: view.count]))


def _read_only(rows: Array) -> Array:
    rows.flags.writeable = False
    return rows


class LedgerView:
    """Always current. Arrays have a row for each trial id, and cannot be written to."""

    count: int = _counter("count")
    spent: int = _counter("spent")  # asked, and not cancelled
    pending: int = _counter("pending")
    unseen: int = _counter("unseen")  # being proposed elsewhere, at points not yet known
    best_id: int | None = _counter("best_id")  # None with a list of directions
    codes: Array = _column("codes")
    states: Array = _column("states")
    added: Array = _column("added")
    scores: Array = _column("scores")  # a column for each objective

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.signs, self.objectives = _read_only(ledger.signs[:]), len(ledger.signs)
        self.several = ledger.several  # the direction is a list, even if of one
        self.are_new, self.lead_somewhere_new = ledger.seen.are_new, ledger.seen.lead_somewhere_new

    def extra(self, name: str) -> Array:
        """The told "stderr" or "constraints": NaN where missing, and no columns if none were."""
        told = self._ledger.extras.get(name)
        return np.empty((self.count, 0)) if told is None else _read_only(told[: self.count])

    @property
    def moves(self) -> Mapping[int, Move]:
        return MappingProxyType(self._ledger.moves)

    def ids_in(self, *states: int) -> Array:
        wanted = np.zeros(len(STATES), dtype=bool)
        wanted[list(states)] = True
        return np.flatnonzero(wanted[self.states])

    def points(self, ids: Array) -> Array:
        return self._ledger.encoding.encode(self._ledger.codes[ids])

    def standings(self, ids: Array) -> Array:
        """Rows of [violation, loss, ...] for finished trials; see `ranking`."""
        ledger = self._ledger
        standings = np.zeros((len(ids), 1 + self.objectives))
        standings[:, 1:] = ledger.scores.take(ids, axis=0) * self.signs
        if "constraints" in ledger.extras:
            standings[:, 0] = np.fmax(ledger.extras["constraints"][ids], 0).sum(axis=1)
        states = ledger.states[ids]
        if np.count_nonzero(states != COMPLETE):
            standings[states == FAILED] = np.inf
            if (pruned := states == PRUNED).any():
                standings[pruned, 1:] = np.maximum(standings[pruned, 1:], self._typical_loss())
        return standings

    def _typical_loss(self) -> Array | float:
        """The best that a pruned trial may claim: it was stopped for trailing the others."""
        complete = self.scores[-_RECENT:][self.states[-_RECENT:] == COMPLETE]
        return np.median(complete * self.signs, axis=0) if len(complete) else -math.inf

    def front(self) -> Array:
        """The ids of the Pareto front."""
        ids = self.ids_in(COMPLETE)
        standings = self.standings(ids)
        feasible = standings[:, 0] == 0
        front: Array = ids[feasible][non_dominated(standings[feasible, 1:])]
        return front

    def require_one_objective(self, what: str) -> None:
        if self.objectives > 1:
            raise AskTellValueError(f"{what} needs a single objective; see pareto_front")
