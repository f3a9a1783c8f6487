"""Telling an objective that has broken from points that are bad."""

from dataclasses import replace

import numpy as np

from ..errors import AskTellError
from ..optimizer import Optimizer, strategy_of
from ..trials.trial import COMPLETE, FAILED, PRUNED, Trial

_CONTROLS = 3  # runs that must all fail, since a sound objective may fail at random


class BrokenObjective(AskTellError, RuntimeError):
    """The trials fail whatever their params. `trial_id` is the latest one's."""

    trial_id: int


class Streak:
    """Counts failures in a row. A long streak holds new trials back until a *control* has run.

    That is a point which has worked before. If it works again, the failed points were to blame.
    """

    def __init__(self, optimizer: Optimizer, limit: int, needs_control: bool) -> None:
        self._optimizer, self._limit, self._needs_control = optimizer, limit, needs_control
        self._length = self._latest = 0

    def resume(self) -> None:
        """A run that is still broken should not cost another streak of trials."""
        ledger = strategy_of(self._optimizer).ledger
        if len(worked := self._worked()):
            failed = ledger.ids_in(FAILED)
            for trial_id in failed[(failed > worked[-1]) & ~ledger.added[failed]].tolist():
                self.count(trial_id, has_failed=True)

    def count(self, trial_id: int, has_failed: bool) -> None:
        if has_failed:
            self._length, self._latest = self._length + 1, trial_id
        else:  # streaks of this length happen here, so they need no more controls
            self._length, self._limit = 0, max(self._limit, 2 * self._length + 1)

    @property
    def is_long(self) -> bool:
        return self._length >= self._limit and (not self._needs_control or len(self._worked()) > 0)

    def _worked(self) -> np.ndarray:
        ledger = strategy_of(self._optimizer).ledger
        ids = ledger.ids_in(COMPLETE if (ledger.states == COMPLETE).any() else PRUNED)
        return ids.compress(~ledger.added[ids])

    def controls(self) -> list[Trial]:
        """The latest points that worked. A failed trial lends its id, so no output is replaced."""
        ids = np.resize(self._worked()[::-1], _CONTROLS if len(self._worked()) else 0).tolist()
        return [replace(self._optimizer.trials[each], id=self._latest) for each in ids]

    def error(self, reason: str) -> BrokenObjective:
        error = BrokenObjective(
            f"the last {self._length} trials failed, and so now do params that worked before: "
            f"{reason}. Mend that, and run again to go on"
        )
        error.trial_id = self._latest
        return error
