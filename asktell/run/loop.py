"""The loop that asks, evaluates and tells."""

import contextlib
import logging
import math
import signal
import sys
import time
from collections.abc import Iterator
from concurrent import futures
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellValueError, warn
from ..optimizer import Optimizer, engine_of, strategy_of
from ..space import Space
from ..space.parameters import identity
from ..stopping.ending import cost_of_running, is_ending
from ..support import checks
from ..support.numeric import as_floats
from ..trials.trial import FAILED, Trial
from ..view import LedgerView
from .backlog import Backlog
from .checkpoint import Checkpoint
from .evaluation import Evaluation, LiveWatcher, TrialFailure, Watcher
from .interrupts import ENDINGS, Interrupts, Terminated
from .plan import Plan
from .streaks import BrokenObjective, Streak
from .workers import Inline, OwnExecutor, Workers

logger = logging.getLogger("asktell")
_WAKE = 0.5  # seconds; a signal that another thread has received is seen by then
_NO_SCORE = "the score is nan or infinite"
_TO_CLOSE = 2.0  # seconds for running generators to reach their next step, and clean up


class _Running(NamedTuple):
    watcher: Watcher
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
        self._caught: tuple[type[BaseException], ...] = (TrialFailure, *plan.catch)
        self._first_space = optimizer.space
        self._longest = 0.0  # the seconds of this run's longest trial
        self._backlog, self._interrupts = Backlog(optimizer), Interrupts()
        self._cleanup = contextlib.ExitStack()
        self._progress: Any = None
        self._streak = Streak(optimizer, plan.most_failures, plan.needs_control)
        self._running: dict[Future[Evaluation], _Running] = {}

    @property
    def _ledger(self) -> LedgerView:
        """The current ledger. It is not cached, since loading a shared checkpoint replaces it."""
        return strategy_of(self._optimizer).ledger

    @property
    def _finished(self) -> int:
        return self._ledger.spent - self._ledger.pending

    def execute(self, workers: Workers) -> None:
        """Run the trials on these workers, and close the workers at the end."""
        plan, interrupts, self._workers = self._plan, self._interrupts, workers
        signals = [signal.SIGINT] if plan.checkpoint is None else [signal.SIGINT, *ENDINGS]
        with interrupts.installed(signals), interrupts.watched(self._save_for_exit), self._cleanup:
            self._cleanup.callback(workers.close)
            if plan.checkpoint is not None:
                self._backlog = Checkpoint(self._optimizer, plan, interrupts)
            self._cleanup.callback(self._abandon_the_rest)
            if plan.progress or (plan.progress is None and _has_viewer()):
                self._show_progress()
            self._run_trials()

    def _abandon_the_rest(self) -> None:
        for future, running in self._running.items():
            running.watcher.is_abandoned = True
            future.cancel()
        self._backlog.close(was_terminated=bool(self._interrupts.ending))
        curves = self._ledger.curves
        futures.wait(
            [f for f, r in self._running.items() if r.watcher.trial.id in curves], _TO_CLOSE
        )

    def _save_for_exit(self) -> None:
        """The job was told to end, but its trial is in compiled code, so no handler has run."""
        self._backlog.close(was_terminated=True)

    def _show_progress(self) -> None:
        from .progress import TrialProgress  # tqdm is slow to import

        self._progress = TrialProgress(self._ledger, self._goal, self._deadline)
        self._cleanup.callback(self._progress.close)

    def _next_trial(self) -> Trial | None:
        self._interrupts.check()
        if self._is_over() or self._streak.is_long:
            return None
        backlog, optimizer = self._backlog, self._optimizer
        with backlog.transaction():
            waiting = backlog.next_waiting()
            while waiting is not None and waiting in self._ledger.outside:
                # A trial outside the space could not be best, and the objective may not take it.
                optimizer.cancel(waiting)
                waiting = backlog.next_waiting()
            if self._is_spent() or self._has_other_parameters():
                return None
            together = [each.watcher.trial.id for each in self._running.values()]
            together += [] if waiting is None else [waiting]
            if self._running and any(map(backlog.must_run_alone, together)):
                return None
            if waiting is not None:
                backlog.take(waiting)
                return optimizer.trials[waiting]
            if optimizer.stop_reason not in (None, "budget"):
                return None
            if self._ledger.curves and self._is_ending():
                engine_of(optimizer).enqueue_most_promising(optimizer.asks_again)
            return optimizer.ask()

    def _has_other_parameters(self) -> bool:
        """Whether another job has changed the space's parameters or options, not just ranges."""
        space, first = self._optimizer.space, self._first_space
        return space is not first and _options_in(space) != _options_in(first)

    def _is_over(self) -> bool:
        return self._is_stopped or time.monotonic() >= self._deadline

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
        engine = engine_of(self._optimizer)
        with engine.lock:  # trials in other threads use the forecaster too
            dispatcher, forecaster = engine.dispatcher, self._ledger.forecaster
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

    def _run_trials(self) -> None:
        first_error: Exception | None = None
        try:
            while True:
                while len(self._running) < self._plan.slots and (trial := self._next_trial()):
                    taken = {each.watcher.slot for each in self._running.values()}
                    slot = min(set(range(len(taken) + 1)) - taken)
                    self._start(LiveWatcher(trial, slot, self._optimizer, self._reporting))
                if not self._running:
                    if self._is_over() or not self._streak.is_long:
                        break
                    self._run_controls()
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
        if self._has_other_parameters() and not self._is_spent():
            raise AskTellValueError(
                f"the parameters or options in {self._plan.checkpoint} have been changed. This "
                "job's results are saved; start it again with the new space"
            )

    def _start(self, watcher: Watcher) -> None:
        start, submit = time.monotonic(), self._workers.submit
        is_inline = isinstance(self._workers, Inline)
        future = self._interrupts.allow(submit, watcher) if is_inline else submit(watcher)
        self._running[future] = _Running(watcher, self._workers, start)

    def _wait(self) -> list[Future[Evaluation]]:
        while not (done := [each for each in self._running if each.done()]) and self._running:
            futures.wait(self._running, _WAKE, futures.FIRST_COMPLETED)
        return done

    def _run_controls(self) -> None:
        """Rerun points that worked, and raise if all fail as the trials did. No result is told."""
        streak, cause = self._streak, None
        for trial in streak.controls():
            logger.warning("trials keep failing, so params that worked run again as a check")
            self._start(Watcher(trial, 0))
            del self._running[future := self._interrupts.allow(self._wait)[0]]
            try:
                way = None if np.isfinite(as_floats(future.result().score)).all() else _NO_SCORE
            except self._caught as error:
                way, cause = _way_of(error), error
            if way != streak.way:
                return streak.count(None)
        raise BrokenObjective(
            f"the last {streak.length} trials failed, and so now do params that worked before: "
            f"{_reason(cause) if cause else streak.way}. Mend that, and run again to go on"
        ) from cause

    def _collect(self, future: Future[Evaluation]) -> Trial | None:
        watcher, workers, start = self._running.pop(future)
        watcher.is_abandoned = True  # a thread that was left behind may go on reporting
        is_broken = isinstance(future.exception(), BrokenExecutor)
        if not (is_broken and isinstance(workers, OwnExecutor) and workers.is_pool):
            return self._record(watcher.trial, future, start)
        # The whole pool broke, and does not say which trial did it: rerun each on its own.
        with self._backlog.transaction():
            self._backlog.give_back(watcher.trial.id)
        if workers is self._workers:
            from .processes import Processes

            logger.warning("the process pool broke; going on with isolated processes")
            self._workers = Processes(workers.objective, self._optimizer.space, None)
            self._cleanup.callback(self._workers.close)
        return None

    def _record(self, trial: Trial, future: Future[Evaluation], start: float) -> Trial | None:
        """Tell the result, and return the trial, or None if another job has finished it."""
        try:
            (score, extras, seconds, refusal), way = future.result(), _NO_SCORE
        except self._caught as error:
            way = _way_of(error)
            logger.warning("trial %d failed: %s", trial.id, _reason(error))
            finish = partial(
                self._optimizer.fail, trial, cost=self._timed(time.monotonic() - start)
            )
        else:
            if refusal:
                raise refusal
            self._longest = max(self._longest, seconds)
            if "cost" in extras:
                self._has_own_costs = True
            else:
                extras["cost"] = self._timed(seconds)
            finish = partial(self._optimizer.tell, trial, score, **extras)
        with self._backlog.transaction():
            if trial.id not in engine_of(self._optimizer).dispatcher.pending:
                logger.warning("trial %d was ended elsewhere, so its result is unused", trial.id)
                return None
            finish()
            self._streak.count(way if self._ledger.states[trial.id] == FAILED else None)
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


def _options_in(space: Space) -> dict[str, Any]:
    return {name: {*map(identity, getattr(each, "options", ()))} for name, each in space.items()}


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, TrialFailure) else repr(error)


def _way_of(error: BaseException) -> str:
    return str(error) if isinstance(error, TrialFailure) else type(error).__name__


def _has_viewer() -> bool:
    """Whether standard error goes to a terminal, or to a notebook, whose kernel replaces it."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())
