"""The log through which processes share one search. docs/state.md describes what is stored.

Each trial carries an entry: the steps that its process's replica took since the entries it had
read, and the point that came of them. A process follows the entries that are new to it, takes
its own steps, and writes them down. It never waits. Storages have no lock, so two things keep
simultaneous proposals apart:

- Trial numbers are unique. A process allows for each earlier trial that has no entry yet, so the
  two come out as if they had taken turns.
- It writes its point first, and then reads the others'. Of two that chose the same, at least one
  sees that, and moves.
"""

import json
import logging
import zlib
from collections.abc import Collection
from functools import partial
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host, _records
from ._first_draws import FirstDraws
from ._partners import is_ours, step_options
from ._repeats import Repeats
from ._replica import Factory, Replica
from ._returning import ReturningPoints
from ._shape import Shape, Values

logger = logging.getLogger("asktell")
KEY = "asktell"
VERSION = 2
_SNAPSHOT = "asktell:replica"
# A snapshot holds the whole history, so they thin out to keep the bytes per trial flat.
_LEAST_GAP, _SNAPSHOTS_PER_DOUBLING = 20, 6
# Until a study has this many trials, its inferred space is not trusted to reveal repeats.
_YOUNG = 20
# A trial tries at most this many times to move off the points of other workers.
_MOST_MOVES = 10
Entry = dict[str, Any]


def is_second_chance(trial: FrozenTrial) -> bool:
    """Whether the sampler gave this trial an earlier trial's point, to finish or repeat it."""
    try:
        entry = _records.fetch(trial.system_attrs, KEY) or {}
    except ValueError:
        return False
    return bool(entry.get("again")) and entry["number"] == trial.number


def _step_options_of(snapshot: dict[str, Any]) -> Any:
    """The step options of a snapshot. In older ones, only the optimizer holds `max_steps`."""
    max_steps = snapshot["optimizer"] and snapshot["optimizer"]["settings"].get("max_steps")
    return snapshot.get("step_options", {"max_steps": max_steps} if max_steps else {})


class Log:
    def __init__(
        self, study: Study, search: str, factory: Factory, seed: int | None, options: dict[str, Any]
    ) -> None:
        # These may be the pruner's, and then differ between the processes of one search.
        self.step_options = step_options(options)
        # Any other pruner would stop a point again when it is given a second chance.
        self.asks_again = is_ours(study.pruner)
        self.view, self._search, self._factory = _host.StudyView(study), search, factory
        self._given_seed, self._name = seed, study.study_name
        self._avoids_repeats = not options.get("allow_repeats")
        self._best_step, self._noisy = bool(options.get("best_step")), bool(options.get("noisy"))
        self.by_size = not options.get("heuristics")  # those weights follow the options' order
        self._entries: dict[int, Entry] = {}  # of this search, by trial number
        self._applied: set[int] = set()
        self._unapplied: set[int] = set()
        self._snapshots: set[int] = set()  # the trials that carry one
        self._snapshot_position = 0
        self._last_finished = -1
        self._repeats, self._returning = Repeats(Shape()), ReturningPoints(Shape(), self._noisy)
        self._newly_finished: list[int] = []  # these are not yet in `_returning`
        self.replica, self.first_draws = self._new_replica(0), FirstDraws(factory)

    def _new_replica(self, seed: int) -> Replica:
        options = {"best_step": self._best_step, "asks_again": self.asks_again}
        return Replica(self._factory, self.view, seed, self.by_size, **options)

    def _read(self, besides: int | None = None) -> set[int]:
        """Take in new entries, and return the numbers of the trials that may have changed."""
        fresh = self.view.refresh(besides)
        for trial in fresh:
            if trial.state.is_finished():
                self._last_finished = max(self._last_finished, trial.number)
                self._newly_finished.append(trial.number)
            if (entry := self._entry_of(trial)) is None:
                continue
            self._entries[trial.number] = entry
            if trial.number not in self._applied:
                self._unapplied.add(trial.number)
            if _SNAPSHOT in trial.system_attrs:
                self._snapshots.add(trial.number)
                self._snapshot_position = max(self._snapshot_position, entry["position"])
        return {trial.number for trial in fresh}

    def _entry_of(self, trial: FrozenTrial) -> Entry | None:
        try:
            entry: Entry | None = _records.fetch(trial.system_attrs, KEY)
        except ValueError as error:
            logger.warning("skipping the unreadable entry of trial %d: %s", trial.number, error)
            return None
        if entry and entry["version"] > VERSION:
            raise asktell.AskTellValueError(
                f"trial {trial.number} was sampled by a newer asktell (record version "
                f"{entry['version']}); upgrade asktell to "
                f"{entry.get('release', 'the next release')} or later"
            )
        # A trial that was retried or copied has a new number, and its entry means nothing there.
        is_own = entry and (entry["search"], entry["number"]) == (self._search, trial.number)
        return entry if is_own else None

    def _catch_up(self) -> None:
        changed = self._read()
        if len(self._unapplied) > _LEAST_GAP // 2 or self.replica.has_diverged:
            any(map(self._load_snapshot, sorted(self._snapshots & self._unapplied, reverse=True)))
        for number in sorted(self._unapplied, key=lambda n: (self._entries[n]["position"], n)):
            self._apply(number)
        for number in sorted(changed & self._applied & self._entries.keys()):
            self._settle(number)  # it may have moved since it was applied

    def _apply(self, number: int) -> None:
        entry = self._entries[number]
        if not self._applied:
            self.replica.seed = entry.get("seed", self._first_seed())
        replica = self.replica
        replica.learn(_records.from_runs(entry["told"]))
        for other in entry.get("running", ()):
            replica.adopt_running(other)
        for other in entry.get("ahead", ()):
            replica.anticipate(other)
        receipt = entry.get("receipt") if self._point_of(number) is not None else None
        replica.follow(number, receipt, "rerun" in entry)
        self._settle(number)
        self._applied.add(number)
        self._unapplied.discard(number)

    def _point_of(self, number: int) -> Values | None:
        """The point offered to a trial, or None if its entry has none for the current space."""
        entry, shape = self._entries.get(number, {}), self.replica.shape
        if entry.get("shape") != shape.key:
            return None
        pairs = zip(shape.space, entry["point"], strict=True)
        return {name: value for name, value in pairs if value is not None}

    def _settle(self, number: int) -> None:
        replica = self.replica
        if (point := self._point_of(number)) is not None:
            if number in replica.pending and replica.pending[number].point != point:
                replica.has_diverged |= "moved" not in self._entries[number]
            replica.settle(number, point)
        elif self._entries[number]["version"] == 1:  # it has no point, but its trial has
            replica.adopt_running(number)

    def _first_seed(self) -> int:
        if self._given_seed is not None:
            return self._given_seed
        # This seed is as good as random, yet the same for workers that start together.
        starts = (trial.datetime_start for trial in self.view.trials.values())
        return zlib.crc32(repr((self._name, next(filter(None, starts), None))).encode())

    def propose(self, trial: FrozenTrial) -> tuple[Shape, Values]:
        self._catch_up()
        if trial.number not in self._entries:
            self._append(trial)
        return self.replica.shape, self._point_of(trial.number) or {}

    def _append(self, trial: FrozenTrial) -> None:
        replica, number, position = self.replica, trial.number, len(self._applied)
        if not self._applied:
            replica.seed = self._first_seed()
        replica.learn(told := replica.unlearned())
        entry: Entry = {"version": VERSION, "release": asktell.__version__}
        entry |= {"search": self._search, "number": number}
        entry |= {"position": position, "seed": replica.seed, "told": _records.to_runs(told)}
        self._entries[number] = entry
        self._applied.add(number)
        if replica.optimizer is None:
            self._write(trial, KEY, entry)
            return
        others = [
            other
            for other in sorted(self.view.unfinished - {number})
            if self.view.trials[other].state == TrialState.RUNNING and not replica.knows(other)
        ]
        running = list(filter(replica.adopt_running, others))
        undecided = [other for other in others if other < number and self._is_undecided(other)]
        ahead = list(filter(replica.anticipate, undecided))
        # An undecided trial that a later one has overtaken is most likely dead, or another
        # sampler's.
        unseen = sum(other > self._last_finished for other in set(undecided) - set(ahead))
        fixed = _host.fixed_params(self.view.trials[number])
        # Of workers that propose together, only the first runs an old point again.
        reruns = replica.has_reruns and not (fixed or ahead or unseen)
        suspects = self._suspects(number)
        point, receipt = replica.lead(number, unseen, reruns)
        steps = {"running": running, "ahead": ahead, "receipt": receipt, "rerun": reruns}
        entry |= {key: value for key, value in steps.items() if value}
        # The optimizer has learned of the earlier trial, so this repeat is no accident.
        if not fixed and self._may_come_again(point):
            entry["again"] = True
        self._publish(trial, point, fixed if self._avoids_repeats else point, suspects)
        gap = max(_LEAST_GAP, position // _SNAPSHOTS_PER_DOUBLING)
        # Of workers that propose together, only the last writes it.
        if position >= self._snapshot_position + gap and number >= max(self._unapplied, default=0):
            self._write_snapshot(trial, position)

    def _may_come_again(self, point: Values) -> bool:
        view, shape = self.view, self.replica.shape
        if self._returning.shape is not shape:
            self._returning = ReturningPoints(shape, self._noisy)
            self._newly_finished = sorted(view.trials.keys() - view.unfinished)
        for number in self._newly_finished:
            self._returning.add(view.trials[number], self._point_of(number))
        self._newly_finished = []
        return point in self._returning

    def _is_undecided(self, number: int) -> bool:
        """Whether a running trial has yet to ask for its point."""
        trial = self.view.trials[number]
        return not (trial.params or KEY in trial.system_attrs)

    def _suspects(self, number: int) -> set[int]:
        """The trials that a proposal could repeat although the optimizer avoids repeats."""
        count = len(self.view.trials)
        if count < _YOUNG:  # a range that looks fixed may yet turn out to vary
            return set(range(count))
        if number in self.replica.pending:
            # Its point was set aside a while ago, so any trial that ended since may have run it.
            return self.view.unfinished | self._finished_since_start_of(number)
        return set(self.view.unfinished)

    def _finished_since_start_of(self, number: int) -> set[int]:
        """The trials from `number` on, and all that their entries learned. No clock is needed."""
        later = range(number, len(self.view.trials))
        told = (self._entries[other]["told"] for other in later if other in self._entries)
        return {
            *later,
            *(n for runs in told for n in _records.from_runs(runs)),
        } & self.view.trials.keys()

    def _publish(
        self, trial: FrozenTrial, point: Values, held: Collection[str], suspects: set[int]
    ) -> None:
        """Write the entry, with a point that no other trial has. The `held` values cannot move."""
        shape, entry = self.replica.shape, self._entries[trial.number]
        for attempt in range(_MOST_MOVES):
            moved = self._moved_off(trial.number, point, held, suspects - {trial.number})
            if moved is not None:
                point, entry["moved"] = moved, True
                entry.pop("again", None)
            elif attempt:
                break
            entry |= {"shape": shape.key, "point": [point.get(name) for name in shape.space]}
            self._write(trial, KEY, dict(entry))
            suspects = self._read(besides=trial.number)
        self._settle(trial.number)

    def _moved_off(
        self, number: int, point: Values, held: Collection[str], suspects: set[int]
    ) -> Values | None:
        """A free point nearby if this one is taken, or None if it need not or cannot move."""
        if all(name in held for name in point):
            return None
        if self._repeats.shape is not self.replica.shape:
            self._repeats = Repeats(self.replica.shape)
        view, repeats = self.view, self._repeats
        repeats.overridden = self.replica.overridden
        offered = {other: self._point_of(other) for other in suspects}
        # Of workers that take up a pruned point together, the first keeps it.
        earlier = (other for other in view.unfinished if other < number)
        is_first = point not in map(offered.get, earlier)
        if "again" in self._entries[number] and (is_first or self._noisy):
            return None
        is_taken = partial(
            repeats.is_repeat,
            offered=[each for each in offered.values() if each is not None],
            others=[self._as_expected(view.trials[other]) for other in suspects],
        )
        if not repeats.can_hide(point) and not is_taken(point):  # the usual case, kept quick
            return None
        repeats.add_finished(view.trials, view.trials.keys() - view.unfinished)
        if not is_taken(point):
            return None
        return repeats.nearest_free(
            point,
            held,
            lambda other: is_taken(other) or not self.replica.allows(other),
            (self.replica.seed, number, point),
        )

    def _as_expected(self, trial: FrozenTrial) -> FrozenTrial:
        """The trial, with the first draws that it will make if it began before any had finished."""
        is_drawing = trial.number < _YOUNG and trial.state == TrialState.RUNNING
        if not is_drawing or "point" in self._entries.get(trial.number, {}):
            return trial
        example = self.view.trials[min(self.replica.shape.sources.values())]
        if len(trial.params) >= len(example.params):
            return trial
        return self.first_draws.values(self.replica.seed, trial, example.distributions)

    def _write(self, trial: FrozenTrial, key: str, value: Any) -> None:
        _records.store(partial(self.view.write, trial), key, value)

    def _write_snapshot(self, trial: FrozenTrial, position: int) -> None:
        self._snapshot_position = position
        try:
            stored = self.replica.dump() | {"step_options": self.step_options}
        except asktell.AskTellError:  # an unregistered algorithm: following it still works
            return
        snapshot = [trial.number, _records.to_runs(self._applied), stored]
        self._write(trial, _SNAPSHOT, json.dumps(snapshot, separators=(",", ":")))

    def _load_snapshot(self, number: int) -> bool:
        replica = self._new_replica(0)
        try:
            text = _records.fetch(self.view.trials[number].system_attrs, _SNAPSHOT)
            carrier, runs, stored = json.loads(text)
            applied = set(_records.from_runs(runs))
            # A retried trial inherits the failed one's attributes; a copied study may be shorter.
            if carrier != number or max(*applied, stored["mark"] - 1) >= len(self.view.trials):
                return False
            if _step_options_of(stored) != self.step_options:
                return False
            replica.restore(stored)
        except (KeyError, TypeError, ValueError) as error:
            logger.warning("skipping the unreadable snapshot on trial %d: %s", number, error)
            return False
        self.replica, self._applied = replica, applied
        self._unapplied = self._entries.keys() - applied
        return True
