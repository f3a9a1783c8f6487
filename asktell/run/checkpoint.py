"""Resuming `optimize` from a file, and keeping that file current."""

import time
import warnings

import numpy as np

from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..state.codec import pack
from ..state.envelope import load, pack_space
from ..state.files import PathLike, as_path, remove_drafts
from ..trials.trial import PENDING

# A save waits this many times as long as the last one took. Saving then takes a fixed share of
# the run however long the history is, and any trial slower than that is saved at once.
_PATIENCE = 10


class Checkpoint:
    def __init__(self, path: PathLike, optimizer: Optimizer) -> None:
        self._path, self._optimizer = as_path(path), optimizer
        if self._path.exists():
            self._resume(load(self._path))
        remove_drafts(self._path)
        self.save()  # a bad path or an unsavable space fails before any trial runs

    def save(self) -> None:
        start = time.monotonic()
        self._optimizer.save(self._path)
        end = time.monotonic()
        self._due, self.stale = end + _PATIENCE * (end - start), False

    def save_if_due(self) -> float | None:
        """Returns the seconds until unsaved results are due, if there are any."""
        if self.stale and time.monotonic() >= self._due:
            self.save()
        return max(0.0, self._due - time.monotonic()) if self.stale else None

    def _resume(self, stored: Optimizer) -> None:
        given = self._optimizer
        for what, theirs, ours in (
            ("algorithm", type(stored), type(given)),
            ("space", pack_space(stored.space), pack_space(given.space)),
            ("direction", stored.direction, given.direction),
        ):
            if theirs != ours:
                raise AskTellValueError(
                    f"the checkpoint {self._path} has another {what} than this optimizer; "
                    "use another path, or asktell.load it"
                )
        if not _contains(stored, given):
            if _contains(given, stored):
                return
            raise AskTellValueError(
                f"the checkpoint {self._path} and this optimizer each hold results that the "
                "other lacks; use another path"
            )
        changed = [k for k, v in given._settings.items() if pack(v) != pack(stored._settings[k])]
        if changed:
            warnings.warn(
                f"resuming with the checkpoint's values of {', '.join(changed)}", stacklevel=4
            )
        given._become(stored)


def _contains(whole: Optimizer, part: Optimizer) -> bool:
    """Whether every finished trial of `part` is in `whole`."""
    ours, theirs = whole._history, part._history
    ids = np.flatnonzero(theirs.states[: theirs.count] != PENDING)
    return bool((ids < ours.count).all()) and all(
        np.array_equal(getattr(ours, name)[ids], getattr(theirs, name)[ids], equal_nan=True)
        for name in ("codes", "scores", "states")
    )
