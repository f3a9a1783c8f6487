"""The loop that asks, evaluates and tells."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..controls import Controls
from ..errors import AskTellValueError, warn
from ..optimizer import Optimizer, strategy_of
from ..stopping.ending import cost_of_running, is_ending
from ..support import checks
from ..trials.trial import Trial
from ..view import LedgerView
from .backlog import Backlog
from .checkpoint import Checkpoint
from .evaluation import Evaluation, LiveWatcher, Objective, TrialFailure, evaluate
from .interrupts import Interrupts, Terminated
from .plan import Plan
from .workers import OwnExecutor, Workers, processes_for

if TYPE_CHECKING:
    from .progress import Progress

logger = logging.getLogger("asktell")
_WAKE = 0.5  # seconds; a signal that another thread has received is seen by then


class _Running(NamedTuple):
    watcher: LiveWatcher
    workers: Workers
    start: float


class Run:
    def __init__(self, optimizer: Optimizer, plan: Plan) -> None:
        self._optimizer, self._plan = optimizer, plan
        self._deadline = time.monotonic() + plan.seconds
        self._goal = optimizer.budget or math.inf
        if plan.n_trials is not None:
            self._goal = plan.n_trials + (self._finished if plan.checkpoint is None else 0)
        if not plan.has_an_end(optimizer):
            raise AskTellValueError(
                "nothing would end this run: give n_trials, timeout or a budget"
            )
        self._is_stopped = self._has_own_costs = False
        self._longest = 0.0  # the seconds of this run's longest trial
        self._backlog, self._interrupts = Backlog(optimizer), Interrupts()
        self._cleanup = contextlib.ExitStack()
        self._progress: Progress | None = None
        self._running: dict[Future[Evaluation], _Running] = {}

    @property
    def _ledger(self) -> LedgerView:
        """Not kept, since loading a shared checkpoint replaces it."""
        return strategy_of(self._optimizer).ledger

    @property
    def _finished(self) -> int:
        return self._ledger.spent - self._ledger.pending

    def execute(self, workers: Workers | Objective) -> None:
        """An objective runs in this thread. Workers are closed at the end."""
        plan = self._plan
        save = None if plan.checkpoint is None else self._close_backlog
        with self._interrupts.installed(save), self._cleanup:
            if not callable(workers):
                self._cleanup.callback(workers.close)
            if plan.checkpoint is not None:
                self._backlog = Checkpoint(self._optimizer, plan, self._interrupts)
            try:
                if plan.progress or (plan.progress is None and _has_viewer()):
                    self._show_progress()
                if callable(workers):
                    self._run_inline(workers)
                else:
                    self._workers = workers
                    self._run_concurrently()
            finally:
                for future, running in self._running.items():
                    running.watcher.abandon()
                    future.cancel()
                self._close_backlog()

    def _close_backlog(self) -> None:
        self._backlog.close(self._interrupts.is_terminated)

    def _show_progress(self) -> None:
        from .progress import Progress  # tqdm is slow to import

        self._progress = Progress(self._ledger, self._goal, self._deadline)
        self._cleanup.callback(self._progress.close)

    def _next_trial(self) -> LiveWatcher | None:
        self._interrupts.check()
        if self._is_stopped or time.monotonic() >= self._deadline:
            return None
        backlog, optimizer = self._backlog, self._optimizer
        with backlog.turn():
            waiting = backlog.next_waiting()
            if self._is_spent():
                return None
            together = [each.watcher.trial.id for each in self._running.values()]
            together += [] if waiting is None else [waiting]
            if self._running and any(map(backlog.must_run_alone, together)):
                return None
            if waiting is not None:
                backlog.take(waiting)
                trial = optimizer.trials[waiting]
            elif optimizer.stop_reason in (None, "budget"):
                if self._ledger.curves and self._is_ending():
                    Controls(optimizer).enqueue_most_promising()
                trial = optimizer.ask()
            else:
                return None
        return LiveWatcher(optimizer, trial, self._reporting)

    def _is_spent(self) -> bool:
        ledger, running = self._ledger, self._running_anywhere()
        if self._finished + running >= self._goal:
            return True
        if ledger.cost_budget is None or self._plan.weighs_time:
            return False
        # Running trials have yet to tell their costs. If they come cheaper, more can start then.
        to_come = running * self._cost_of_running() if running else 0
        return ledger.cost_spent + to_come >= ledger.cost_budget

    def _cost_of_running(self) -> float:
        controls = Controls(self._optimizer)
        with controls.lock:  # trials in other threads use the forecaster too
            dispatcher, forecaster = controls.dispatcher, self._ledger.forecaster
            return cost_of_running(dispatcher.ledger, forecaster, list(dispatcher.pending))

    def _is_ending(self) -> bool:
        trials_left = self._goal - self._finished - self._running_anywhere()
        seconds_left = self._deadline - time.monotonic()
        return is_ending(trials_left, 1) or is_ending(seconds_left, self._longest)

    def _running_anywhere(self) -> int:
        return len(self._running) + self._backlog.running_elsewhere()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        with self._interrupts.held():
            yield
            self._backlog.refresh()

    def _run_inline(self, objective: Objective) -> None:
        while watcher := self._next_trial():
            call = partial(self._interrupts.allow, evaluate, objective, watcher.params, watcher)
            self._announce(self._record(watcher.trial, call, time.monotonic()))

    def _run_concurrently(self) -> None:
        first_error: Exception | None = None
        try:
            while True:
                while len(self._running) < self._plan.slots and (watcher := self._next_trial()):
                    future = self._workers.submit(watcher)
                    self._running[future] = _Running(watcher, self._workers, time.monotonic())
                if not self._running:
                    break
                for future in self._interrupts.allow(self._wait):
                    try:
                        self._announce(self._collect(future))
                    except Exception as error:  # the other workers' results are worth having
                        first_error, self._is_stopped = first_error or error, True
        except (KeyboardInterrupt, Terminated):
            for future in [each for each in self._running if each.done() and not each.exception()]:
                with contextlib.suppress(Exception):
                    self._collect(future)
            raise
        if first_error:
            raise first_error

    def _wait(self) -> list[Future[Evaluation]]:
        while not futures.wait(self._running, _WAKE, futures.FIRST_COMPLETED).done:
            pass
        return [future for future in self._running if future.done()]

    def _collect(self, future: Future[Evaluation]) -> Trial | None:
        watcher, workers, start = self._running.pop(future)
        if not (
            isinstance(future.exception(), BrokenExecutor)
            and isinstance(workers, OwnExecutor)
            and isinstance(workers.executor, futures.ProcessPoolExecutor)
        ):
            return self._record(watcher.trial, future.result, start)
        # The whole pool broke, and does not say which trial did it: rerun each on its own.
        with self._backlog.turn():
            self._backlog.give_back(watcher.trial.id)
        if workers is self._workers:
            logger.warning("the process pool broke; going on with isolated processes")
            self._workers = processes_for(workers.objective, self._optimizer.space, None, True)
            self._cleanup.callback(self._workers.close)
        return None

    def _record(
        self, trial: Trial, outcome: Callable[[], Evaluation], start: float
    ) -> Trial | None:
        """Returns the trial, unless another job has finished it."""
        caught: tuple[type[BaseException], ...] = (TrialFailure, *self._plan.catch)
        try:
            score, extras, seconds, refusal = outcome()
        except Terminated:
            raise
        except caught as error:
            reason = error if isinstance(error, TrialFailure) else repr(error)
            logger.warning("trial %d failed: %s", trial.id, reason)
            cost = self._timed(getattr(reason, "seconds", None) or time.monotonic() - start)
            finish = partial(self._optimizer.fail, trial, cost=cost)
        else:
            if refusal:
                raise refusal
            self._longest = max(self._longest, seconds)
            if "cost" in extras:
                self._has_own_costs = True
            else:
                extras["cost"] = self._timed(seconds)
            finish = partial(self._optimizer.tell, trial, score, **extras)
        with self._backlog.turn():
            if trial.id not in Controls(self._optimizer).dispatcher.pending:
                logger.warning("trial %d was ended elsewhere, so its result is unused", trial.id)
                return None
            finish()
        return trial

    def _timed(self, seconds: float) -> float:
        """The cost of a trial that gave none."""
        if self._has_own_costs and self._ledger.cost_budget:
            warn("a trial gave no cost, unlike earlier ones, so its seconds are counted instead")
        return seconds

    def _announce(self, trial: Trial | None) -> None:
        if self._progress:
            self._progress.update(self._ledger)
        if trial is not None:
            for callback in self._plan.callbacks:
                finished = self._optimizer.trials[trial.id]
                answer = self._interrupts.allow(callback, self._optimizer, finished)
                self._is_stopped |= checks.plain(answer) is True


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
