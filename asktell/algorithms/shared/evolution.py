"""The life cycle that PSO, GA, DE and ACO share.

Each keeps a table of good points with their costs. An epoch seeds the table with a Latin
hypercube and then breeds from it. It ends when the table collapses, or at the horizon: the
budget, or a guess that grows fourfold each time the user asks past it.

A proposal's memo starts with the label of the member that it belongs to. Labels survive the
removal of other members, and mark results that arrive from an earlier epoch.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np

from ...strategy.interface import Proposal, Results
from ...support.arrays import Array, latin_hypercube, principal_axes
from ...trials.ranking import beats, best_first
from .population import PopulationOptimizer, PopulationOptions

_ASSUMED_BUDGET = 100
_CHECK_EVERY = 12  # generations between looks for collapse


class EvolutionaryOptimizer(PopulationOptimizer):
    _STATE: ClassVar[tuple[str, ...]] = (
        *("points", "costs", "labels", "first_label", "next_label", "seeded"),
        *("epoch_start", "horizon", "generation", "record", "record_time", "absorbed"),
        *("axes", "axes_generation"),
    )

    def __init__(self, space: Mapping[str, Any], **options: Unpack[PopulationOptions]) -> None:
        super().__init__(space, **options)
        self._horizon = self._budget or max(_ASSUMED_BUDGET, 10 * self._dim)
        self._next_label = self._absorbed = 0

    def _take_over(self) -> None:
        self._horizon = self._budget or max(self._horizon, 4 * self._history.spent)
        self._begin()

    @abstractmethod
    def _default_population(self, trials: int) -> int: ...

    @abstractmethod
    def _start_epoch(self) -> None:
        """Reset the algorithm's own state for the new table."""

    @abstractmethod
    def _breed(self, count: int) -> Proposal: ...

    @abstractmethod
    def _select(self, slots: Array, points: Array, costs: Array, memos: Array) -> None:
        """Absorb results that belong to the members in `slots`."""

    def _begin(self) -> None:
        self._epoch_start = self._history.spent
        size = self._given_population or self._default_population(self._horizon - self._epoch_start)
        self._points = latin_hypercube(self._rng, size, self._dim)
        self._costs = np.full((size, 1 + len(self._history.signs)), np.inf)
        self._first_label, self._next_label = self._next_label, self._next_label + size
        self._labels = np.arange(self._first_label, self._next_label)
        self._record, self._record_time = self._costs[0].copy(), self._absorbed
        self._seeded, self._generation = False, 0
        self._axes, self._axes_generation = np.empty((0, 0)), -100
        self._start_epoch()

    @property
    def _progress(self) -> float:
        """From 0 at the start of the epoch to 1 at the horizon."""
        done = self._history.spent - self._epoch_start
        return min(1.0, max(0.0, done / max(1, self._horizon - self._epoch_start)))

    @property
    def _youth(self) -> float:
        """Fades from 1 to 0 over the first trials of an epoch; it scales `jitter`."""
        return max(0.0, 1 - (self._history.spent - self._epoch_start) / (60 + 12 * self._dim))

    def _known(self) -> Array:
        known: Array = self._costs[:, 1] < np.inf
        return known

    def _members(self) -> Array:
        # A few early results that happen to be close are not convergence.
        known = self._known()
        members: Array = self._points[known & (2 * known.sum() >= len(known))]
        return members

    def _propose(self, count: int) -> Proposal:
        if self._history.spent >= self._horizon:
            self._extend_horizon()
        elif self._may_restart and self._generation % _CHECK_EVERY == 1 and self._collapsed():
            self._restarts += 1
            self._begin()
        if not self._seeded:
            self._seeded = True
            if len(empty := np.flatnonzero(~self._known())):
                return Proposal(self._points[empty], self._labels[empty, None])
        if np.count_nonzero(self._known()) < min(self._SMALLEST, 3):
            # Nothing to breed from yet: keep exploring rather than wait.
            return Proposal(latin_hypercube(self._rng, count, self._dim))
        self._generation += 1
        return self._breed(count)

    def _extend_horizon(self) -> None:
        self._horizon = 4 * self._history.spent
        if self._given_population is None:
            points, costs = self._points, self._costs
            self._begin()
            self._adopt(points, costs)

    def _collapsed(self) -> bool:
        known = self._known()
        if not known.all():
            return False
        size, several = len(known), self._costs.shape[1] > 2
        if np.abs(self._points - self._points[0]).max() < 1e-13:
            return True
        if several:
            return False
        order = best_first(self._costs)
        best, middle = self._costs[order[0]], self._costs[order[size // 2]]
        if beats(best, self._record):
            self._record, self._record_time = best.copy(), self._absorbed
        idle = (self._absorbed - self._record_time) / size
        flat = best[0] == middle[0] and middle[1] - best[1] <= 1e-13 * abs(best[1])
        return bool(idle > 60 + 6 * self._dim or (flat and idle > 10))

    def _absorb(self, results: Results) -> None:
        _, points, memos, costs, _ = results
        self._absorbed += len(points)
        labels = memos[:, 0]
        slots = np.minimum(self._labels.searchsorted(labels), len(self._labels) - 1)
        owned = self._labels[slots] == labels
        if np.count_nonzero(owned) == len(owned):
            self._select(slots, points, costs, memos)
            return
        if owned.any():
            self._select(slots[owned], points[owned], costs[owned], memos[owned])
        # A late result of an earlier epoch would drag the search back to where it was stuck.
        welcome = ~owned & ((labels < 0) | (labels >= self._first_label))
        if welcome.any():
            self._adopt(points[welcome], costs[welcome])

    def _adopt(self, points: Array, costs: Array, home: slice = slice(None)) -> Array:
        """Let newcomers displace the worst members of `home`; return the slots that changed."""
        members, member_costs = self._points[home], self._costs[home]
        size, changed = len(members), [np.empty(0, dtype=int)]
        # Sorting by fronts is quadratic, so a large warm start goes in by parts.
        for start in range(0, len(costs), max(size, 256)):
            part = slice(start, start + max(size, 256))
            order = best_first(np.concatenate([member_costs, costs[part]]))
            winners, losers = order[:size], order[size:]
            entering, slots = winners[winners >= size] - size, losers[losers < size]
            members[slots] = points[part].take(entering, axis=0)
            member_costs[slots] = costs[part].take(entering, axis=0)
            changed.append(slots)
        return np.concatenate(changed)

    def _replace(self, slots: Array, points: Array, costs: Array, wins: Array) -> None:
        """Put the winners in their slots. Where one slot has several, the best stays."""
        rows = wins.nonzero()[0]
        if costs.shape[1] == 2 and np.count_nonzero(slots[1:] <= slots[:-1]):
            rows = rows[best_first(costs[rows])[::-1]]  # NumPy assigns repeated indices in order
        slots = slots[rows]
        self._points[slots], self._costs[slots] = (
            points.take(rows, axis=0),
            costs.take(rows, axis=0),
        )

    def _principal_axes(self) -> Array | None:
        """Of the table's numeric coordinates, where there are enough points to trust them."""
        numeric = self._space._numeric
        if not 1 < len(numeric) <= 100 or len(self._points) < 1.5 * len(numeric) + 4:
            return None
        # They turn slowly, and the more slowly the more points there are to move.
        if self._generation - self._axes_generation >= min(len(self._points) / self._dim / 2, 8):
            self._axes, self._axes_generation = np.eye(self._dim), self._generation
            self._axes[numeric[:, None], numeric] = principal_axes(self._points[:, numeric])
        return self._axes
