"""What strategies and plots may read of the ledger."""

import math
from collections.abc import Mapping, Sequence
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import numpy as np

from ..errors import AskTellValueError
from ..space.lattice import ENDLESS
from ..support.arrays import HUGE, TINY, Array
from .curves import Curve
from .ledger import Ledger, Move
from .outlook import Outlook
from .ranking import non_dominated
from .related import Study
from .trial import COMPLETE, FAILED, PRUNED, STATES

_MOST_PLANNED = 10**7  # trials, where they cost next to nothing
_LATELY = 50  # trials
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
    cost_spent: float = _counter("cost_spent")  # by trials that were asked
    curves: Mapping[int, Curve] = _counter("curves")  # of the trials that have reported
    related: Sequence[Study] = _counter("related")
    best_id: int | None = _counter("best_id")  # None with several objectives
    codes: Array = _column("codes")
    states: Array = _column("states")
    added: Array = _column("added")
    scores: Array = _column("scores")  # a column for each objective

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.signs, self.objectives = _read_only(ledger.signs[:]), len(ledger.signs)
        self.region = ledger.region  # None without requirements
        self.several = ledger.several  # the direction is a list, even if of one
        self.cost_budget = ledger.cost_budget
        self.max_steps = ledger.max_steps if isinstance(ledger.max_steps, int) else None
        self._outlook: Outlook | None = None
        self._foretold: tuple[Any, Any] = None, None
        self.are_new, self.lead_somewhere_new = ledger.seen.are_new, ledger.seen.lead_somewhere_new

    def extra(self, name: str) -> Array:
        """One of `KEPT_EXTRAS`: NaN where missing, and no columns if none were told."""
        told = self._ledger.extras.get(name)
        return np.empty((self.count, 0)) if told is None else _read_only(told[: self.count])

    @property
    def moves(self) -> Mapping[int, Move]:
        return MappingProxyType(self._ledger.moves)

    def is_finite(self) -> bool:
        """Whether the search can run out of points."""
        return self._ledger.seen.size < ENDLESS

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
                if ledger.curves:
                    rows, losses, _ = self.foretold(ids)
                    standings[rows, 1:] = losses
                    # Constraints that it never got to measure are not known to hold.
                    told = self.extra("constraints")[ids[rows]]
                    standings[rows[np.isnan(told).any(axis=1)], 0] = TINY
        return standings

    def foretold(self, ids: Array) -> tuple[Array, Array, Array]:
        """Of the stopped trials with reports: their places in `ids`, losses, and deviations."""
        curves, rows = self.curves, np.flatnonzero(self._with_telling_curves(ids, True))
        if not len(rows) or (outlook := self.outlook()) is None:
            return rows, np.empty((0, self.objectives)), np.empty((0, self.objectives))
        # A proposal asks often. Only a whole answer is reused, since rounding depends on the batch.
        if (key := (outlook.basis, ids[rows].tobytes())) != self._foretold[0]:
            stopped = [curves[each] for each in ids[rows].tolist()]
            self._foretold = key, outlook.losses(stopped, self.points(ids[rows]))
        losses, deviations = self._foretold[1]
        return rows, losses, deviations

    def are_stopped_blindly(self, ids: Array) -> Array:
        """Which of these trials were stopped at a rung where reports are only noise."""
        return self._with_telling_curves(ids, False)

    def _with_telling_curves(self, ids: Array, wanted: bool) -> Array:
        found = np.zeros(len(ids), dtype=bool)
        pruned = self._ledger.states[ids] == PRUNED
        if self.curves and pruned.any() and (outlook := self.outlook()) is not None:
            curves = map(self.curves.get, ids[pruned].tolist())
            found[pruned] = [c is not None and outlook.is_telling(c.rung) == wanted for c in curves]
        return found

    def outlook(self) -> Outlook | None:
        """None until a trial with reports has a result."""
        curves = self._ledger.curves
        if curves.ended and (self._outlook is None or self._outlook.basis != curves.basis):
            self._outlook = Outlook(self._ledger)
        return self._outlook

    def steps_saved(self) -> float:
        """The share of recent trials' steps that was saved by stopping on telling reports."""
        if not self.curves:
            return 0.0
        ids = np.array(self._ledger.curves.ended[-_LATELY:])
        if not (self._ledger.states[ids] == PRUNED).any() or (outlook := self.outlook()) is None:
            return 0.0
        stopped = ids[self._with_telling_curves(ids, True)].tolist()
        done = [self.curves[each].steps[-1] / outlook.horizon for each in stopped]
        return sum(max(1 - share, 0) for share in done) / len(ids)

    def progress(self) -> float:
        """The share of the budget or the cost budget that finished trials took; 0 without any."""
        ledger = self._ledger
        by_trials = (ledger.spent - ledger.pending) / (ledger.budget or math.inf)
        return max(by_trials, ledger.cost_spent / (ledger.cost_budget or math.inf))

    def _typical_loss(self) -> Array | float:
        """The best that a pruned trial may claim: it was stopped for trailing the others."""
        complete = self.scores[-_RECENT:][self.states[-_RECENT:] == COMPLETE]
        return np.median(complete * self.signs, axis=0) if len(complete) else -math.inf

    def planned_trials(self) -> int | None:
        """How many trials the run is to have: the budget, or what the cost budget will buy.

        The rest is priced like the recent trials, or like the best if that is dearer, since a
        search that starts cheap moves that way.
        """
        ledger, costs = self._ledger, self.extra("cost")
        if ledger.cost_budget is None or np.isnan(recent := costs[-_LATELY:]).all():
            return ledger.budget
        price = float(np.nanmean(np.minimum(recent, HUGE)))
        if self.best_id is not None:
            price = float(np.fmax(price, costs[self.best_id, 0]))
        left = max(ledger.cost_budget - ledger.cost_spent, 0)
        affordable = int(left / max(price, left / _MOST_PLANNED, TINY))
        return min(ledger.spent - ledger.pending + affordable, ledger.budget or _MOST_PLANNED)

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
