"""The log through which processes share one search. docs/state.md describes what is stored.

Each trial carries a small entry: which entry came before it, and which results were learned in
between. Replaying the entries gives every process the same optimizer. Storages offer no lock, so
trial numbers serve as tickets: a trial writes its entry once those before it have.
"""

import json
import logging
import secrets
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

import asktell

from ._host import StudyView
from ._replica import Factory, Replica

logger = logging.getLogger("asktell")
KEY = "asktell"
VERSION = 1
_SNAPSHOT = "asktell:snapshot"
_PIECE = 50_000  # characters; MySQL's TEXT column holds 64 KB, quoting included
Entry = dict[str, Any]


def _next_snapshot(position: int) -> int:
    """Snapshots hold the whole history, so they thin out to keep the bytes per trial flat."""
    due = 0
    while due <= position:
        due += max(25, due // 3)
    return due


class Log:
    def __init__(self, study: Study, search: str, factory: Factory, seed: int | None) -> None:
        self.view = StudyView(study)
        self._search, self._factory = search, factory
        self._seed = secrets.randbits(32) if seed is None else seed
        self._entries: dict[int, Entry] = {}  # of this search, by trial number
        self._latest: int | None = None  # the end of the longest chain
        self._highest = -1  # the highest trial number with an entry
        self.replica = Replica(factory, self.view, self._seed)
        self._applied: int | None = None

    def has_entry(self, number: int) -> bool:
        return number in self._entries

    def _note(self, number: int, entry: Entry) -> None:
        if entry["version"] > VERSION:
            raise asktell.AskTellValueError(
                f"trial {number} was sampled by a newer asktell (record version "
                f"{entry['version']}); upgrade asktell"
            )
        # A trial copied into another study has a new number, and its entry means nothing there.
        if entry["search"] == self._search and entry["number"] == number:
            self._entries[number], self._highest = entry, max(self._highest, number)
            latest = self._latest
            if latest is None or (entry["position"], number) > (self._position(latest), latest):
                self._latest = number

    def _position(self, number: int | None) -> int:
        return -1 if number is None else int(self._entries[number]["position"])

    def catch_up(self) -> None:
        """Read the storage, and bring the replica to the end of the log."""
        for trial in self.view.refresh():
            self._read(trial)
        for number in reversed(self._unapplied()):
            self._apply(number)

    def _read(self, trial: FrozenTrial) -> None:
        if trial.number not in self._entries and KEY in trial.system_attrs:
            self._note(trial.number, trial.system_attrs[KEY])

    def _unapplied(self) -> list[int]:
        """The entries to apply, newest first. It moves the replica to where they start."""
        chain, number = list[int](), self._latest
        while number is not None and number != self._applied:
            if number not in self._entries and number in self.view.trials:
                self._read(self.view.reread(number))  # it was written after its trial was read
            if number not in self._entries:
                self._drop(chain)
                chain, number = [], self._latest
                continue
            if len(chain) > 1 and self._load_snapshot(number):
                break
            chain.append(number)
            number = self._entries[number]["previous"]
        return chain

    def _drop(self, chain: list[int]) -> None:
        """Entries whose beginning is gone, as in a study built from some of another's trials."""
        for number in chain:
            del self._entries[number]
        self._latest = max(self._entries, key=lambda n: (self._position(n), n), default=None)

    def _apply(self, number: int) -> None:
        entry = self._entries[number]
        if entry["previous"] is None:
            self.replica = Replica(self._factory, self.view, entry["seed"])
        self.replica.apply(number, entry["told"])
        self._applied = number

    def ahead_of(self, number: int) -> int:
        """How many trials with earlier tickets are still about to write their entry."""
        return sum(
            self._highest < other < number
            and (trial := self.view.trials[other]).state == TrialState.RUNNING
            and not trial.params
            and KEY not in trial.system_attrs
            for other in self.view.unfinished
        )

    def append(self, trial: FrozenTrial) -> None:
        position = self._position(self._latest) + 1
        entry = {
            "version": VERSION,
            "search": self._search,
            "number": trial.number,
            "position": position,
            "previous": self._latest,
            "told": self.replica.untold(),
        }
        if self._latest is None:
            entry["seed"] = self._seed
        # Written before the proposal is computed, so that the next process need not wait for it.
        self.view.write(trial, KEY, entry)
        self._note(trial.number, entry)
        self._apply(trial.number)
        if position and position == _next_snapshot(position - 1):
            self._write_snapshot(trial)

    def _write_snapshot(self, trial: FrozenTrial) -> None:
        try:
            snapshot = [trial.number, self.replica.seed, self.replica.dump()]
            text = json.dumps(snapshot, separators=(",", ":"))
        except asktell.AskTellError:  # an unregistered algorithm: replaying it still works
            return
        starts = range(0, len(text), _PIECE)
        for index, start in enumerate(starts):
            self.view.write(trial, f"{_SNAPSHOT}:{index}", text[start : start + _PIECE])
        self.view.write(trial, _SNAPSHOT, len(starts))  # last, so that half a snapshot is none

    def _load_snapshot(self, number: int) -> bool:
        attrs = self.view.trials[number].system_attrs
        if _SNAPSHOT not in attrs:
            return False
        try:
            text = "".join(attrs[f"{_SNAPSHOT}:{index}"] for index in range(attrs[_SNAPSHOT]))
            carrier, seed, stored = json.loads(text)
            if carrier != number:  # a retried trial inherits the attributes of the failed one
                return False
            replica = Replica(self._factory, self.view, seed)
            replica.restore(stored)
        except (KeyError, TypeError, ValueError) as error:
            logger.warning("skipping the unreadable snapshot on trial %d: %s", number, error)
            return False
        self.replica, self._applied = replica, number
        return True
