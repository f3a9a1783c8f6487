"""What strategies and plots may read of the ledger."""

import math
from collections.abc import Mapping, Sequence
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import numpy as np

from .errors import AskTellValueError
from .space.lattice import ENDLESS
from .stopping.forecaster import Forecaster
from .support.arrays import HUGE, TINY, Array
from .trials.curves import Curve
from .trials.ledger import Ledger, Move
from .trials.ranking import non_dominated
from .trials.related import Study
from .trials.trial import COMPLETE, FAILED, PRUNED, STATES

_MOST_PLANNED = 10**7  # caps the planned trials, where they cost next to nothing
_LATELY = 50  # how many of the latest trials show the usual cost, and the steps saved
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
    """A live, read-only view of the ledger. Its arrays have a row for each trial id."""

    count: int = _counter("count")
    spent: int = _counter("spent")  # asked, and not cancelled
    pending: int = _counter("pending")
    repeats: int = _counter("seen.repeats")  # trials at a point that had been seen
    inherited: int = _counter("change.trials")  # from before the space last changed
    unseen: int = _counter("unseen")  # being proposed elsewhere, at points not yet known
    cost_spent: float = _counter("cost_spent")  # by trials that were asked
    curves: Mapping[int, Curve] = _counter("curves")  # of the trials that have reported
    related: Sequence[Study] = _counter("related")
    outside: Mapping[int, Any] = _counter("outside")  # the trials of an earlier space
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
        self.cost_budget, self.noisy = ledger.cost_budget, ledger.noisy
        self.limits = _read_only(ledger.limits[:])  # the thresholds as losses, or infinite
        self._limited = np.flatnonzero(self.limits < np.inf)
        self.forecaster = Forecaster(ledger)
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
        """The ids of the trials in these states, except those that are outside the space."""
        wanted = np.zeros(len(STATES), dtype=bool)
        wanted[list(states)] = True
        return self._ledger.inside(np.flatnonzero(wanted[self.states]))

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
        if ledger.outside:  # they rank as a broken constraint does, so no strategy settles there
            standings[ledger.are_outside(ids), 0] += 1.0
        return standings

    def with_thresholds(self, standings: Array) -> Array:
        """For ranking: a loss beyond its threshold counts like a broken constraint."""
        if not len(self._limited):
            return standings
        limits, losses = self.limits[self._limited], standings[:, 1 + self._limited]
        with np.errstate(over="ignore"):
            excess = np.maximum(losses - limits, 0) / np.where(limits == 0, 1, np.abs(limits))
        violations = standings[:, 0] + np.log1p(np.minimum(excess, HUGE)).sum(axis=1)
        return np.column_stack([violations, standings[:, 1:]])

    def foretold(self, ids: Array) -> tuple[Array, Array, Array]:
        """The places in `ids` of stopped trials with a forecast, their losses, and their noise."""
        rows = self._stopped_with_reports(ids)
        if not len(rows):
            return rows, np.empty((0, self.objectives)), np.empty((0, self.objectives))
        losses, noises = self.forecaster.foretell(ids[rows])
        known = ~np.isnan(losses).any(axis=1)
        return rows[known], losses[known], noises[known]

    def are_stopped_blindly(self, ids: Array) -> Array:
        """Which of these trials were stopped at a rung that says little about the end."""
        found = np.zeros(len(ids), dtype=bool)
        if len(rows := self._stopped_with_reports(ids)):
            found[rows] = ~self.forecaster.are_telling(ids[rows])
        return found

    def shares_done(self, ids: Array) -> Array:
        """The part of its full training that each finished trial ran; 0 where that is unknown."""
        shares: Array = (self._ledger.states[ids] != PRUNED).astype(float)
        if len(rows := self._stopped_with_reports(ids)):
            shares[rows] = [min(t.share(t.last), 1) for t in self.forecaster.tracks(ids[rows])]
        return shares

    def steps_saved(self) -> float:
        """The share of recent trials' steps that was saved by stopping on telling reports."""
        curve_forecast = self.forecaster.curve_forecast
        if (
            curve_forecast is None or not curve_forecast.can_forecast
        ):  # no rung has been put to the test
            return 0.0
        ids = self.ids_in(COMPLETE, PRUNED)[-_LATELY:]
        stopped = ids[self._stopped_with_reports(ids)]
        stopped = stopped[~self.are_stopped_blindly(stopped)]
        return float((1 - self.shares_done(stopped)).sum()) / max(len(ids), 1)

    def _stopped_with_reports(self, ids: Array) -> Array:
        curves, rows = self.curves, np.flatnonzero(self._ledger.states[ids] == PRUNED)
        return rows.compress([each in curves for each in ids[rows].tolist()])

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
