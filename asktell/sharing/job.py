"""One process's part in a shared search: its transactions on the file, and its claims."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from ..optimizer import Optimizer, engine_of, strategy_of
from ..state.files import PathLike, read_bytes, remove_drafts, resolved
from ..state.journal import Journal
from .claims import LENT, Claims
from .locks import Locks
from .replica import FileReplica
from .resume import in_space_of, joined

logger = logging.getLogger("asktell")


class Job:
    """`with job:` locks the file and catches up with it, and writes the changes on leaving.

    Such transactions may be nested, and threads wait for each other.

    Args:
        start: What to begin with if there is no file.
        may_work_alone: Go on with a warning if the file system has no locks.
        lease: Lend trials out for this many seconds, in place of claiming them for this process.
    """

    def __init__(
        self,
        path: PathLike,
        start: Optimizer | None = None,
        *,
        may_work_alone: bool = False,
        lease: float | None = None,
    ) -> None:
        self.path = resolved(path)
        if start is None or self.path.is_dir():
            read_bytes(path, 1)  # a mistyped path gets its error before it gets a lock
        self.locks, self.replica = Locks(self.path, may_work_alone), FileReplica(self.path, start)
        self.wants_save = False  # whether to save after this transaction, even if no save is due
        self.has_joined = False
        self._lease, self.threads = lease, threading.RLock()
        self._depth, self._is_new, self._trials = 0, True, set[int]()

    @property
    def optimizer(self) -> Optimizer:
        return self.replica.optimizer

    @property
    def claims(self) -> Claims:
        return self.replica.claims

    @property
    def has_trials(self) -> bool:
        return bool(self._trials)

    @property
    def is_nested(self) -> bool:
        return self._depth > 1

    def __enter__(self) -> Self:
        self.threads.acquire()
        try:
            if not self._depth:
                self._begin_transaction()
        except BaseException:
            self.threads.release()
            raise
        self._depth += 1
        return self

    def _begin_transaction(self) -> None:
        self.locks.acquire()
        try:
            if self._is_new:
                for path in (self.path, Journal(self.path).path):
                    remove_drafts(path)
                self.locks.sweep()
            self.replica.catch_up(self._trials)
        except BaseException:
            self.locks.release()
            raise
        self._is_new = False

    def __exit__(self, *_: Any) -> None:
        try:
            if self._depth == 1:
                try:
                    self._claim_new_trials()
                    self.replica.write(self.wants_save)
                finally:
                    self.wants_save = False
                    self.locks.release()
        finally:
            self._depth -= 1
            self.threads.release()

    def _claim_new_trials(self) -> None:
        recorder, claims = self.replica.recorder, self.claims
        # A plain `save` to this path removes the journal, and the claims with it.
        unclaimed = [trial_id for trial_id in self._trials if trial_id not in claims]
        for trial_id in filter(recorder.pending.__contains__, recorder.issued + unclaimed):
            if self._lease is None:
                claims.update(trial_id, job=self.locks.name_job())
            else:
                until = time.time() + self._lease if self._lease < float("inf") else None
                claims.update(trial_id, job=LENT, until=until)
        held = claims.held_by(self.locks.job) if self.locks.job else []
        self._trials = {trial_id for trial_id in held if trial_id in recorder.pending}

    def join(
        self,
        given: Optimizer,
        is_bare: bool = False,
        limits_after: Callable[[Optimizer], dict[str, Any]] = lambda stored: {},
    ) -> Optimizer:
        """The run to go on with, for a caller who has set up `given`; see `joined`."""
        self.wants_save, self.has_joined, stored = True, True, self.optimizer
        if self.replica.has_just_begun:
            return stored
        # A search that is refused must be left as it is, so this comes before its trials' review.
        holders = {self.claims[each].job for each in self.claims.held_by_others(None)}
        is_busy = any(job == LENT or (job and self.locks.is_alive(job)) for job in holders)
        moved, pending = in_space_of(given, stored, self.path, is_busy), len(stored.pending)
        self.abandoned_trials()
        if len(stored.pending) != pending:
            moved = in_space_of(given, stored, self.path, is_busy)
        is_busy, limits = bool(self.claims.held_by_others(None)), limits_after(stored)
        return joined(given, moved, self.path, is_busy=is_busy, is_bare=is_bare, limits=limits)

    def abandoned_trials(self) -> list[int]:
        """The trials that wait to be run again. One that keeps killing its job is failed."""
        for trial_id in self.claims.review(self.locks.is_alive, self.locks.count_jobs):
            logger.warning(
                "trial %d failed: its job died %d times while running it, with %r",
                trial_id,
                self.claims[trial_id].deaths,
                self.optimizer.trials[trial_id].params,
            )
            self.optimizer.fail(trial_id)
            self.claims.drop(trial_id)
        for trial_id in self.claims.held_by(None):
            # A trial outside the space could not be the best, so it is not run again.
            if trial_id in strategy_of(self.optimizer).ledger.outside:
                self.optimizer.cancel(trial_id)
                self.claims.drop(trial_id)
        return self.claims.held_by(None)

    def offer_reruns(self) -> None:
        """Have `ask` give out the abandoned trials first."""
        reruns = engine_of(self.optimizer).dispatcher.reruns
        reruns[:] = self.abandoned_trials()

    def give_back(self, trial_id: int, was_terminated: bool = False) -> None:
        """Release this job's claim on a trial, so that any job may run it again."""
        self.claims.update(trial_id, job=None, stops=self.claims[trial_id].stops + was_terminated)
        self._trials.discard(trial_id)

    def leave(self, *, gives_back: bool, was_terminated: bool = False) -> None:
        """Save, and let go of this job's trials. Unless given back, they are simply pending."""
        with self:
            self._claim_new_trials()
            for trial_id in sorted(self._trials):
                if gives_back:
                    self.give_back(trial_id, was_terminated)
                else:
                    self.claims.drop(trial_id)
            self._trials = set()
            self.replica.write(wants_save=True)
            self.replica.tidy_up()
            self.locks.end_job()
