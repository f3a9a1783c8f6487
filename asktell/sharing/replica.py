"""One process's copy of a search, kept in step with the checkpoint and its journal.

Every method here expects the file to be locked.
"""

import copy
import os
import time
from pathlib import Path

from ..errors import UnsavableError
from ..loading import apply_entries, read_with_journal
from ..optimizer import Optimizer, engine_of
from ..state.changes import RESULTS, Notes, Recorder, concerning, edit, replay
from ..state.files import file_error, write_json
from ..state.journal import Entry, Journal, Position
from .claims import Claims
from .resume import check_same_search

# A save waits this many times as long as the last one took. Saving then takes a fixed share of
# the run however long the history is, and any trial slower than that is saved at once.
_PATIENCE = 10
_LONG_JOURNAL = 2**20  # bytes; a new journal makes every other job load the checkpoint again
_TAIL = 32  # bytes at the end of a checkpoint, which hold its checksum
Signature = tuple[int, int, bytes]


class FileReplica:
    """The copy, and the claims on its pending trials.

    Attributes:
        optimizer: Loading replaces it with another object, unless it `is_pinned`.
        start: What to begin with if there is no file.
        is_saved: Whether the checkpoint has the whole search, without the journal.
    """

    optimizer: Optimizer
    _notes: Notes

    def __init__(self, path: Path, start: Optimizer | None) -> None:
        self._path, self._journal, self.start = path, Journal(path), start
        self.claims, self.is_pinned, self.is_saved = Claims(), False, True
        self.has_just_begun = False  # whether the latest transaction created the file
        self._position: Position | None = None  # None without a journal that can be appended to
        self._signature: Signature | None = None  # None if the copy cannot be trusted
        self._has_unsaved_results, self._checksum = False, 0
        self._save_seconds = self._due = 0.0

    @property
    def recorder(self) -> Recorder:
        recorder = engine_of(self.optimizer).dispatcher
        assert isinstance(recorder, Recorder)
        return recorder

    @property
    def has_journal(self) -> bool:
        return self._position is not None

    def distrust(self) -> None:
        self._signature = None

    def pin(self, optimizer: Optimizer, source: Optimizer) -> None:
        """From now on the search lives in `optimizer`, and goes on as `source` does."""
        is_same_run = source is self.optimizer
        _continue_from(optimizer, source)
        self.optimizer, self.is_pinned = optimizer, True
        if not is_same_run:
            self._follow(optimizer)
            self.recorder.is_complete = False

    def go_on_as(self, source: Optimizer) -> None:
        if source is not self.optimizer:
            self._follow(source)
            self.recorder.is_complete = False

    def catch_up(self, own_trials: set[int]) -> None:
        """Take in what other jobs have written, but keep the unwritten changes to `own_trials`."""
        signature = _signature_of(self._path)
        self.has_just_begun = signature is None and (self.is_pinned or self.start is not None)
        if self.has_just_begun:
            self._create()
        elif not self._read_news(signature):
            self._load(own_trials)
        self.claims.keep_only(self.recorder.pending)

    def _create(self) -> None:
        if not self.is_pinned:
            assert self.start is not None
            self._follow(copy.deepcopy(self.start))
            self.claims = Claims()
        self._journal.remove()  # it may be left from a run whose checkpoint was deleted
        self._rewrite()

    def _read_news(self, signature: Signature | None) -> bool:
        """Apply the new journal entries. Returns False if the checkpoint must be loaded instead."""
        if self._signature is None or signature is None:
            return False
        if self._position is None:
            return signature == self._signature and not self._journal.read()
        if (news := self._journal.after(self._position)) is None:
            return False
        saves = [entry["saved"] for entry in news.entries if "saved" in entry]
        saves = [checksum for checksum in saves if signature[2].endswith(b":%d}" % checksum)]
        if signature != self._signature and not saves:
            return False
        # Unwritten reports can be reordered with other jobs' changes, but no other change can.
        if news.entries and any(c[0] not in ("report", "restart") for c in self.recorder.changes):
            return False
        self._signature = None  # the copy is not trusted until every entry is applied
        with engine_of(self.optimizer).lock:
            apply_entries(self.optimizer, news.entries)
        if saves:
            self._checksum, self._due = saves[-1], time.monotonic() + _PATIENCE * self._save_seconds
        self._take_note(news.entries)
        self._position, self._signature = news.position, signature
        return True

    def _take_note(self, entries: list[Entry]) -> None:
        for entry in entries:
            if "saved" in entry:
                self.claims = Claims()
                # Another checksum means that the writer was killed before it replaced the
                # checkpoint.
                if entry["saved"] == self._checksum:
                    self.is_saved, self._has_unsaved_results = True, False
            elif "changes" in entry or "metadata" in entry:
                self.is_saved = False
                self._has_unsaved_results |= any(c[0] in RESULTS for c in entry.get("changes", ()))
            self.claims.apply(entry)
            self._notes.accept(entry.get("metadata", []))

    def _load(self, own_trials: set[int]) -> None:
        self._signature = None
        stored, self._checksum, journal = read_with_journal(self._path)
        if self.is_pinned:
            check_same_search(self.optimizer, stored, self._path)
            with engine_of(self.optimizer).lock:
                self._move_in(stored, own_trials)
        else:
            self._follow(stored)
        notes = self._notes
        self.claims, self.is_saved, self._notes = Claims(), True, Notes({})
        self._take_note(journal.entries if journal else [])
        self._position = journal.position if journal and journal.fits else None
        self.is_saved |= self._position is None
        self._notes, self._signature = notes, _signature_of(self._path)

    def _move_in(self, stored: Optimizer, own_trials: set[int]) -> None:
        pending = engine_of(stored).dispatcher.pending.keys()
        unwritten = concerning(self.recorder.changes, own_trials & pending)
        edits = self._notes.edits(self.optimizer.metadata)
        _continue_from(self.optimizer, stored)
        self._follow(self.optimizer)
        replay(self.recorder, unwritten)
        self.recorder.changes = unwritten
        edit(self.optimizer.metadata, edits)

    def _follow(self, optimizer: Optimizer) -> None:
        engine_of(optimizer).use_dispatcher(Recorder)
        self.optimizer, self._notes = optimizer, Notes(optimizer.metadata)
        self.recorder.checkpoint = self._path

    def write(self, wants_save: bool) -> None:
        """Put this copy's changes on disk: in the journal, and in the checkpoint if that is due."""
        with engine_of(self.optimizer).lock:
            recorder, refusal = self.recorder, None
            try:
                edits = self._notes.edits(self.optimizer.metadata)
            except UnsavableError as error:  # the results are still worth keeping
                edits, refusal = [], UnsavableError(f"cannot save the metadata: {error}")
            self.claims.keep_only(recorder.pending)
            parts = {"changes": recorder.changes, "metadata": edits, **self.claims.take_changes()}
            if recorder.unfinished or refusal:
                self._append(parts)
                self.distrust()
                if refusal:
                    raise refusal
            elif not recorder.is_complete or (self._position and not self._journal.path.exists()):
                self._rewrite()
            else:
                self._append(parts)
                is_due = self._has_unsaved_results and time.monotonic() >= self._due
                if not self.is_saved and (wants_save or is_due):
                    self._save()

    def _append(self, parts: Entry) -> None:
        if entry := {name: part for name, part in parts.items() if part}:
            if self._position is None:
                self._position = self._journal.begin(self._save_entry(self._checksum))
            self._position = self._journal.append(self._position, entry)
            self._take_note([entry])
            self.recorder.clear()

    def _save_entry(self, checksum: int) -> Entry:
        return {"saved": checksum, **self.claims.as_entry()}

    def _save(self) -> None:
        assert self._position is not None and self._signature is not None
        if self._position.offset > max(_LONG_JOURNAL, 2 * self._signature[1]):
            self._rewrite()
            return
        start, state = time.monotonic(), self.optimizer.state_dict()
        # The entry comes first. After a kill between the two, the save before it still fits.
        self._position = self._journal.append(self._position, self._save_entry(state["checksum"]))
        write_json(self._path, state)
        self._after_save(start, state["checksum"])

    def _rewrite(self) -> None:
        """Save, and start the journal anew."""
        start, state = time.monotonic(), self.optimizer.state_dict()
        write_json(self._path, state)
        self._position = self._journal.begin(self._save_entry(state["checksum"]))
        self._notes = Notes(self.optimizer.metadata)
        self.recorder.clear()
        self._after_save(start, state["checksum"])

    def _after_save(self, start: float, checksum: int) -> None:
        self._signature, end = _signature_of(self._path), time.monotonic()
        self._save_seconds, self._due = end - start, end + _PATIENCE * (end - start)
        self._checksum, self.is_saved, self._has_unsaved_results = checksum, True, False

    def tidy_up(self) -> None:
        """Remove the journal if it says nothing that the checkpoint does not."""
        if self.is_saved and not self.claims and self._signature is not None:
            self._journal.remove()
            self._position = None


def _signature_of(path: Path) -> Signature | None:
    """The file's time, size and last bytes, or None if it is missing.

    This opens the file, since a network file system may answer `stat` from its cache.
    """
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            file.seek(max(status.st_size - _TAIL, 0))
            return status.st_mtime_ns, status.st_size, file.read()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise file_error("read", path, error) from error


def _continue_from(optimizer: Optimizer, other: Optimizer) -> None:
    """Take over another optimizer's run, so that the user's references to this one stay good."""
    with engine_of(optimizer).lock:
        metadata = dict(other.metadata)
        engine_of(optimizer).take_parts_of(engine_of(other))
        optimizer.metadata.clear()
        optimizer.metadata.update(metadata)
