"""Resuming `optimize` from a file, which other jobs may be using too."""

import contextlib
import logging
import time

from ..optimizer import Optimizer, engine_of
from ..sharing.job import Job
from ..strategy.dispatch import Dispatcher
from .backlog import Backlog
from .interrupts import Interrupts
from .plan import Plan

logger = logging.getLogger("asktell")
_REFRESH = 1.0  # the fewest seconds between the transactions that reports cause
_SUSPICIOUS_STOPS = 2


class Checkpoint(Backlog):
    def __init__(self, optimizer: Optimizer, plan: Plan, interrupts: Interrupts) -> None:
        assert plan.checkpoint is not None
        optimizer.state_dict()  # what cannot be saved fails before any trial runs
        self.engine = engine_of(optimizer)
        self.job = Job(plan.checkpoint, optimizer, may_work_alone=True)
        self._interrupts, self._is_closed = interrupts, False
        self._transactions: list[contextlib.ExitStack] = []
        self.job.locks.while_waiting = interrupts.while_waiting
        with self.job as job:
            job.replica.pin(optimizer, job.join(optimizer, plan.is_bare, plan.limits_after))
        self.engine.guard_changes(self)
        self._refreshed = time.monotonic()

    def __enter__(self) -> None:
        """Open a transaction when a callback or an objective changes the optimizer."""
        with contextlib.ExitStack() as entered:
            entered.enter_context(self._interrupts.held())
            entered.enter_context(self.job)
            self._transactions.append(entered.pop_all())

    def __exit__(self, *_: object) -> None:
        self._transactions.pop().close()

    def transaction(self) -> Job:
        return self.job

    def next_waiting(self) -> int | None:
        abandoned, claims = self.job.abandoned_trials(), self.job.claims
        unclaimed = [each for each in self.engine.dispatcher.pending if each not in claims]
        return min(abandoned + unclaimed, default=None)

    def take(self, trial_id: int) -> None:
        if (stops := self.job.claims[trial_id].stops) >= _SUSPICIOUS_STOPS:
            logger.warning(
                "trial %d starts again after its job was terminated %d times. If it hangs, or "
                "outlasts a job, give trials a time limit",
                *(trial_id, stops),
            )
        self.engine.restart(trial_id)

    def give_back(self, trial_id: int) -> None:
        self.job.give_back(trial_id)

    def running_elsewhere(self) -> int:
        return len(self.job.claims.held_by_others(self.job.locks.job))

    def must_run_alone(self, trial_id: int) -> bool:
        return self.job.claims[trial_id].is_suspect

    def refresh(self) -> None:
        if time.monotonic() - self._refreshed > _REFRESH:
            self._refreshed = time.monotonic()
            with self.job.threads:
                if not self._is_closed:  # an abandoned thread may report once more
                    with self.job:
                        pass

    def close(self, was_terminated: bool) -> None:
        with self.job.threads:
            if self._is_closed:
                return
            self._is_closed = True
            try:
                self.job.leave(gives_back=True, was_terminated=was_terminated)
            finally:
                self.job.locks.end_job()
                self.engine.guard_changes(None)
                self.engine.use_dispatcher(Dispatcher)
