"""The pending trials that a run has yet to start."""

import contextlib
from typing import Any

from ..optimizer import Optimizer, engine_of


class Backlog:
    """The backlog of a run that has the optimizer to itself. A shared run uses `Checkpoint`."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.engine = engine_of(optimizer)
        self._waiting = list(self.engine.dispatcher.pending)

    def transaction(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which nothing else changes the search. The calls below belong inside it."""
        return self.engine.lock

    def next_waiting(self) -> int | None:
        pending = self.engine.dispatcher.pending
        while self._waiting and self._waiting[0] not in pending:
            del self._waiting[0]
        return self._waiting[0] if self._waiting else None

    def take(self, trial_id: int) -> None:
        self._waiting.remove(trial_id)
        self.engine.restart(trial_id)

    def give_back(self, trial_id: int) -> None:
        self._waiting.append(trial_id)

    def running_elsewhere(self) -> int:
        return 0

    def must_run_alone(self, trial_id: int) -> bool:
        return False

    def refresh(self) -> None:
        """Called after a trial reports. Like `close`, it needs no transaction around it."""

    def close(self, was_terminated: bool) -> None:
        pass
