"""The life cycle that PSO, GA, DE and ACO share.

Each keeps a table of good points with their standings. An epoch seeds the table with a Latin
hypercube and then breeds from it. It ends when the table collapses, or at the horizon: the
budget, or a guess that grows each time the user asks past it.

A proposal's memo "member" is the label of the row that it belongs to. Labels survive the removal
of other members, and mark results that arrive from an earlier epoch.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...strategy import Proposal, Results, Strategy, option
from ...support import checks
from ...support.arrays import Array, empty_field, latin_hypercube, principal_axes
from ...trials.ranking import beats, best_first
from .population import PopulationSettings, compactness_reason

# Without a budget, the first horizon is this many trials, or so many for each axis if that is more.
_ASSUMED_BUDGET, _ASSUMED_PER_AXIS = 100, 10
_HORIZON_GROWTH = 4  # each new horizon costs a restart, so they come seldom
_JITTER_TRIALS, _JITTER_PER_AXIS = 60, 12  # jitter lasts about as long as a tuning run
_CHECK_EVERY = 12  # generations between looks for collapse, which are not free
_ROUNDING = 1e-13  # points, or relative losses, that differ by less are the same
_IDLE, _IDLE_PER_AXIS = 60, 6  # generations without a new record that end an epoch
_IDLE_IF_FLAT = 10  # the same, once half the table is as good as its best
_ADOPTED_AT_ONCE = 256  # sorting by fronts is quadratic, so a large warm start goes in by parts
_MAX_ROTATED_AXES = 100  # beyond it, finding principal axes costs more than they save
# Principal axes are trusted once the table has this many points for each axis, and some spare.
_POINTS_PER_AXIS, _SPARE_POINTS = 1.5, 4
_AXES_LIFETIME = 8  # the most generations that they are reused for


@dataclass(frozen=True, kw_only=True)
class EvolutionSettings(PopulationSettings):
    jitter: float = option(0.05, checks.real, 0, 1)


def with_preset(
    options: dict[str, Any], presets: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """A preset is a source's own form, so it also turns off what this library has added."""
    if options.get("preset") is None:
        return options
    plain = {"jitter": 0, "restart": False, "allow_repeats": True}
    return {**plain, **presets[checks.one_of("preset", options["preset"], presets)], **options}


class PopulationSizing(NamedTuple):
    """A default population grows with the root of the trials, up to what the axes can use."""

    smallest: int
    per_root_trial: float
    cap: int
    cap_per_axis: int


@dataclass
class EvolutionState:
    points: Array = empty_field()  # the table; a row with an infinite standing is vacant
    standings: Array = empty_field()
    labels: Array = empty_field()  # ascending
    first_label: int = 0  # of this epoch
    next_label: int = 0
    seeded: bool = False
    restarts: int = 0
    generation: int = 0
    epoch_start: int = 0  # in trials spent, as is the horizon
    horizon: int = 0
    absorbed: int = 0  # results seen
    record: Array = empty_field()  # the best standing of this epoch
    record_time: int = 0  # in results seen
    axes: Array = empty_field()  # the principal axes, and when they were found
    axes_generation: int = 0


class Evolution(Strategy):
    settings: EvolutionSettings
    state: EvolutionState
    memo_names: ClassVar[tuple[str, ...]] = ("member",)
    sizing: PopulationSizing
    fewest_parents = 2

    def start(self, state: EvolutionState, smallest: int = 2) -> None:
        """The last step of a subclass's constructor."""
        self.settings.check_population(self.dim, smallest)
        self.state = state
        state.horizon = self.settings.budget or max(_ASSUMED_BUDGET, _ASSUMED_PER_AXIS * self.dim)
        self.begin_epoch(0)

    def take_over(self) -> None:
        spent, state = self.ledger.spent, self.state
        budget = self.settings.budget or 0
        state.horizon = budget if budget > spent else max(state.horizon, _HORIZON_GROWTH * spent)
        self.begin_epoch(spent)

    @abstractmethod
    def breed(self, count: int) -> Proposal: ...

    @abstractmethod
    def select(self, slots: Array, results: Results) -> None:
        """Take in results that belong to the members in the rows `slots`."""

    def begin_epoch(self, spent: int) -> None:
        """Make a new table. A subclass extends this to reset its own state."""
        state, (smallest, per_root, cap, per_axis) = self.state, self.sizing
        suited = min(per_root * math.sqrt(state.horizon - spent), cap + per_axis * self.dim)
        size = self.settings.population or round(max(smallest, suited))
        state.points = latin_hypercube(self.rng, size, self.dim)
        state.standings = np.full((size, 1 + self.ledger.objectives), np.inf)
        state.first_label, state.next_label = state.next_label, state.next_label + size
        state.labels = np.arange(state.first_label, state.next_label)
        state.record, state.record_time = state.standings[0].copy(), state.absorbed
        state.epoch_start, state.seeded, state.generation = spent, False, 0
        state.axes, state.axes_generation = np.empty((0, 0)), -_AXES_LIFETIME

    def progress(self) -> float:
        """From 0 at the start of the epoch to 1 at the horizon."""
        start = self.state.epoch_start
        return min(1.0, max(0.0, (self.ledger.spent - start) / max(1, self.state.horizon - start)))

    def add_jitter(self, points: Array) -> None:
        """Noise that fades over the first trials of an epoch."""
        age = self.ledger.spent - self.state.epoch_start
        youth = max(0.0, 1 - age / (_JITTER_TRIALS + _JITTER_PER_AXIS * self.dim))
        if deviation := self.settings.jitter * youth:
            points += deviation * self.rng.standard_normal(points.shape)

    def filled(self) -> Array:
        filled: Array = self.state.standings[:, 1] < np.inf
        return filled

    def members(self) -> Array:
        # A few early results that happen to be close are not convergence.
        filled = self.filled()
        members: Array = self.state.points[filled & (2 * filled.sum() >= len(filled))]
        return members

    def stop_reason(self) -> str | None:
        return compactness_reason(self, self.settings.min_compactness)

    def propose(self, count: int) -> Proposal:
        state, spent = self.state, self.ledger.spent
        check_is_due = self.settings.may_restart and state.generation % _CHECK_EVERY == 1
        if spent >= state.horizon:
            budget = self.settings.budget or 0  # which a resumed run may have raised
            state.horizon = budget if budget > spent else _HORIZON_GROWTH * spent
            if self.settings.population is None:  # a longer run wants a larger table
                points, standings = state.points, state.standings
                self.begin_epoch(spent)
                self.adopt(points, standings)
        elif check_is_due and self.has_collapsed():
            state.restarts += 1
            self.begin_epoch(spent)
        if not state.seeded:
            state.seeded = True
            if len(vacant := np.flatnonzero(~self.filled())):
                return Proposal(state.points[vacant], {"member": state.labels[vacant]})
        if np.count_nonzero(self.filled()) < self.fewest_parents:
            # Nothing to breed from yet: keep exploring rather than wait.
            return Proposal(latin_hypercube(self.rng, count, self.dim))
        state.generation += 1
        return self.breed(count)

    def has_collapsed(self) -> bool:
        state, size = self.state, len(self.state.points)
        if not self.filled().all():
            return False
        if np.abs(state.points - state.points[0]).max() < _ROUNDING:
            return True
        if self.ledger.objectives > 1:
            return False
        order = best_first(state.standings)
        best, middle = state.standings[order[0]], state.standings[order[size // 2]]
        if beats(best, state.record):
            state.record, state.record_time = best.copy(), state.absorbed
        idle = (state.absorbed - state.record_time) / size
        flat = best[0] == middle[0] and middle[1] - best[1] <= _ROUNDING * abs(best[1])
        return bool(idle > (_IDLE_IF_FLAT if flat else _IDLE + _IDLE_PER_AXIS * self.dim))

    def observe(self, results: Results) -> None:
        state, labels = self.state, results.memos["member"]
        state.absorbed += len(labels)
        slots = np.minimum(state.labels.searchsorted(labels), len(state.labels) - 1)
        owned = state.labels[slots] == labels
        if np.count_nonzero(owned) == len(owned):
            self.select(slots, results)
            return
        if owned.any():
            self.select(slots[owned], results.rows(owned))
        # A late result of an earlier epoch would drag the search back to where it was stuck.
        late = labels < state.first_label
        if (welcome := ~owned & ~late).any():
            self.adopt(results.points[welcome], results.standings[welcome])

    def adopt(self, points: Array, standings: Array, home: slice = slice(None)) -> Array:
        """Let newcomers displace the worst members of `home`; return the slots that changed."""
        members, member_standings = self.state.points[home], self.state.standings[home]
        size, changed = len(members), [np.empty(0, dtype=int)]
        at_once = max(size, _ADOPTED_AT_ONCE)
        for start in range(0, len(standings), at_once):
            part = slice(start, start + at_once)
            order = best_first(np.concatenate([member_standings, standings[part]]))
            winners, losers = order[:size], order[size:]
            entering, slots = winners[winners >= size] - size, losers[losers < size]
            members[slots] = points[part].take(entering, axis=0)
            member_standings[slots] = standings[part].take(entering, axis=0)
            changed.append(slots)
        return np.concatenate(changed)

    def replace(self, slots: Array, results: Results, wins: Array) -> None:
        """Put the winners in their slots. Where one slot has several, the best stays."""
        rows, standings = wins.nonzero()[0], results.standings
        if self.ledger.objectives == 1 and np.count_nonzero(slots[1:] <= slots[:-1]):
            rows = rows[best_first(standings[rows])[::-1]]  # repeated indices assign in order
        slots = slots[rows]
        self.state.points[slots] = results.points.take(rows, axis=0)
        self.state.standings[slots] = standings.take(rows, axis=0)

    def principal_axes(self) -> Array | None:
        """The principal axes of the table's numeric coordinates, or None if they are not usable."""
        state, numeric, size = self.state, self.encoding.numeric, len(self.state.points)
        too_few = size < _POINTS_PER_AXIS * len(numeric) + _SPARE_POINTS
        if too_few or not 1 < len(numeric) <= _MAX_ROTATED_AXES:
            return None
        # They turn slowly, and the more slowly the more points there are to move.
        if state.generation - state.axes_generation >= min(size / self.dim / 2, _AXES_LIFETIME):
            state.axes, state.axes_generation = np.eye(self.dim), state.generation
            state.axes[numeric[:, None], numeric] = principal_axes(state.points[:, numeric])
        return state.axes
