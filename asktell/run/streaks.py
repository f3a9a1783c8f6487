"""Telling an objective that has broken from points that are bad."""

import secrets
from dataclasses import replace

from ..errors import AskTellError
from ..optimizer import Optimizer, strategy_of
from ..trials.trial import COMPLETE, PRUNED, Trial

_CONTROLS = 3  # this many controls must all fail, since a sound objective may fail at random
_FIRST_ID = 10**9


class BrokenObjective(AskTellError, RuntimeError):
    """The trials fail whatever their params."""


class Streak:
    """Counts failures in a row. A long streak holds new trials back until a *control* has run.

    That is a point which has worked before. Unless it now fails in the same way as the latest
    trial, the failed points were to blame.
    """

    def __init__(self, optimizer: Optimizer, limit: int, needs_control: bool) -> None:
        self._optimizer, self._limit, self._needs_control = optimizer, limit, needs_control
        self.length, self.way = 0, ""

    def count(self, way_of_failing: str | None) -> None:
        if way_of_failing is not None:
            self.length, self.way = self.length + 1, way_of_failing
        else:  # streaks of this length happen here, so they need no more controls
            self.length, self._limit = 0, max(self._limit, 2 * self.length + 1)

    @property
    def is_long(self) -> bool:
        return self.length >= self._limit and (not self._needs_control or bool(self.controls()))

    def controls(self) -> list[Trial]:
        """The latest points that worked, under ids of their own, so that no output is replaced."""
        ledger = strategy_of(self._optimizer).ledger
        ids = ledger.ids_in(COMPLETE if len(ledger.ids_in(COMPLETE)) else PRUNED)
        latest = ids.compress(~ledger.added[ids])[::-1][:_CONTROLS].tolist()
        trials = [self._optimizer.trials[each] for each in (latest * _CONTROLS)[:_CONTROLS]]
        return [replace(each, id=_FIRST_ID + secrets.randbelow(_FIRST_ID)) for each in trials]
