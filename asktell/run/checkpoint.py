"""Resuming `optimize` from a file, and keeping that file current."""

import time

import numpy as np

from ..errors import AskTellValueError, warn
from ..loading import load
from ..optimizer import Optimizer, strategy_of
from ..state.codec import pack
from ..state.envelope import pack_space
from ..state.files import PathLike, as_path, remove_drafts
from ..trials.trial import PENDING
from .access import with_settings

# A save waits this many times as long as the last one took. Saving then takes a fixed share of
# the run however long the history is, and any trial slower than that is saved at once.
_PATIENCE = 10


class Checkpoint:
    """With `renews_cost_budget`, the optimizer's comes on top of what the file has spent."""

    def __init__(self, path: PathLike, optimizer: Optimizer, renews_cost_budget: bool) -> None:
        self._path, self._optimizer, self._renews = as_path(path), optimizer, renews_cost_budget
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
        for what, in_file, in_hand in (
            ("algorithm", type(stored), type(given)),
            ("space", pack_space(stored.space), pack_space(given.space)),
            ("direction", stored.direction, given.direction),
        ):
            if in_file != in_hand:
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
        ours, theirs = (vars(strategy_of(each).settings) for each in (given, stored))
        if self._renews:
            allowance, ours = ours["cost_budget"], ours | {"cost_budget": theirs["cost_budget"]}
            renewed = allowance and strategy_of(stored).ledger.cost_spent + allowance
            stored = with_settings(stored, cost_budget=renewed)
        if changed := [name for name in ours if pack(ours[name]) != pack(theirs[name])]:
            warn(f"resuming with the checkpoint's values of {', '.join(changed)}")
        given._continue_from(stored)  # noqa: SLF001 - users load a checkpoint as a new object


def _contains(whole: Optimizer, part: Optimizer) -> bool:
    """Whether every finished trial of `part` is in `whole`."""
    ours, theirs = strategy_of(whole).ledger, strategy_of(part).ledger
    ids = np.flatnonzero(theirs.states != PENDING)
    return bool((ids < ours.count).all()) and all(
        np.array_equal(getattr(ours, name)[ids], getattr(theirs, name)[ids], equal_nan=True)
        for name in ("codes", "scores", "states")
    )
