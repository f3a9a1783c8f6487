"""The loop that asks, evaluates and tells."""

from __future__ import annotations

import logging
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from ..algorithms import get_algorithm
from ..errors import AskTellTypeError, AskTellValueError, warn
from ..optimizer import Optimizer, strategy_of
from ..state.files import PathLike
from ..support import checks
from ..trials.trial import Trial
from .access import forget_reports
from .checkpoint import Checkpoint
from .evaluation import Evaluation, LiveWatcher, RemoteWatcher, Watcher, evaluate
from .interrupts import Interrupts
from .workers import IsolatedProcesses, check_reaches_workers, choose_workers

if TYPE_CHECKING:
    from .progress import Progress

logger = logging.getLogger("asktell")
Callback = Callable[[Optimizer, Trial], Any]


def optimize(
    objective: Callable[[dict[str, Any]], Any],
    optimizer: Optimizer | Mapping[str, Any],
    n_trials: int | None = None,
    *,
    timeout: float | None = None,
    n_jobs: int | None = None,
    executor: Executor | str | None = None,
    checkpoint: PathLike | None = None,
    catch: type[BaseException] | Iterable[type[BaseException]] = (),
    callbacks: Callback | Iterable[Callback] = (),
    progress: bool | None = None,
) -> Optimizer:
    """Run trials until `n_trials`, `timeout` or the optimizer's `stop_reason`; return it.

    Pending trials run first. After Ctrl-C or an exception, unfinished trials stay pending, the
    checkpoint is saved, and the exception is raised.

    Args:
        objective: Takes params. Returns a score, or a `Result` (any object or dict with a
            `score` and the other extras of `tell`). A generator yields one of these for each
            step, and is closed if `should_stop` says so. The cost defaults to the seconds taken.
        optimizer: An optimizer, or a space to minimize over with `Auto`, which weighs cost if
            there is a `timeout`.
        n_trials: How many trials to run. With a checkpoint it is the size of the whole run, so
            the same call finishes an interrupted one. Defaults to what is left of the budget.
        timeout: Seconds after which no trial starts. Running ones finish.
        n_jobs: Trials at once, or -1 for one on every core. Defaults to the executor's size.
        executor: "thread" (the default), "process", or any `concurrent.futures.Executor`.
        checkpoint: A file to resume from, if it exists, and to keep current.
        catch: Exceptions that fail their trial instead of ending the run.
        callbacks: Called with the optimizer and each finished trial. Returning True stops.
        progress: Show a progress bar. By default, only on a terminal.
    """
    if not callable(objective):
        raise AskTellTypeError(f"objective must be callable, not {objective!r}")
    if n_trials is not None:
        n_trials = checks.integer("n_trials", n_trials, 0)
    seconds = math.inf if timeout is None else checks.real("timeout", timeout, 0)
    with ExitStack() as cleanup:
        slots, workers = choose_workers(n_jobs, executor)
        if workers is not None and workers is not executor:
            cleanup.callback(workers.shutdown, wait=False, cancel_futures=True)
        is_bare = isinstance(optimizer, Mapping)
        if isinstance(optimizer, Mapping):
            allowance = seconds * slots if 0 < seconds * slots < math.inf else None
            auto = get_algorithm("auto")
            optimizer = auto(optimizer, budget=n_trials or None, cost_budget=allowance)
        if not isinstance(optimizer, Optimizer):
            raise AskTellTypeError(f"optimizer must be an Optimizer or a space, not {optimizer!r}")
        run = _Run(objective, optimizer, _listed(catch), _listed(callbacks), seconds, cleanup)
        run.slots, run.executor, run.heeds_cost_budget = slots, workers, not is_bare
        if n_trials is None:
            run.goal = optimizer.budget or math.inf
        else:
            run.goal = n_trials + (run.finished if checkpoint is None else 0)
        if run.goal == seconds == math.inf and not run.can_end():
            raise AskTellValueError(
                "nothing would end this run: give n_trials, timeout or a budget"
            )
        if isinstance(run.executor, IsolatedProcesses):
            check_reaches_workers(objective, run.executor)
        if checkpoint is not None:
            run.checkpoint = Checkpoint(checkpoint, optimizer, renews_cost_budget=is_bare)
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            run.show_progress()
        run.execute()
    return optimizer


def _listed(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) else (value,)


class _Run:
    def __init__(
        self,
        objective: Callable[[dict[str, Any]], Any],
        optimizer: Optimizer,
        catch: tuple[Any, ...],
        callbacks: tuple[Any, ...],
        seconds: float,
        cleanup: ExitStack,
    ) -> None:
        if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in catch):
            raise AskTellTypeError(f"catch must hold exception classes, not {catch!r}")
        if not all(map(callable, callbacks)):
            raise AskTellTypeError(f"callbacks must be callable, not {callbacks!r}")
        self.objective, self.optimizer = objective, optimizer
        self.catch, self.callbacks = catch, callbacks
        self.deadline = time.monotonic() + seconds
        self.goal, self.slots, self.stopped = math.inf, 1, False
        self.executor: Executor | None = None
        self.checkpoint: Checkpoint | None = None
        self.heeds_cost_budget = True  # but one that only mirrors the timeout ends nothing
        self.has_own_costs = False
        self.progress: Progress | None = None
        self.cleanup, self.interrupts = cleanup, Interrupts()
        self.abandoned = threading.Event()  # tells generators in other threads to close
        self.waiting: deque[Trial] = deque()
        self.running: dict[Future[Any], tuple[Trial, Executor, float]] = {}  # and since when

    @property
    def finished(self) -> int:
        ledger = strategy_of(self.optimizer).ledger
        return ledger.spent - ledger.pending

    def can_end(self) -> bool:
        strategy = strategy_of(self.optimizer)
        runs_out = strategy.ledger.is_finite() and not strategy.settings.allow_repeats
        return bool(self.callbacks) or runs_out or strategy.settings.can_end_a_run

    def show_progress(self) -> None:
        from .progress import Progress  # tqdm is slow to import

        self.progress = Progress(strategy_of(self.optimizer).ledger, self.goal, self.deadline)
        self.cleanup.enter_context(self.progress.bar)

    def execute(self) -> None:
        self.waiting.extend(self.optimizer.pending)
        with self.interrupts.installed():
            try:
                if self.executor is None:
                    self._run_inline()
                else:
                    self._run_concurrently()
            finally:
                self.abandoned.set()
                for future in self.running:
                    future.cancel()
                if self.checkpoint:
                    self.checkpoint.save()

    def _next_trial(self) -> Trial | None:
        started = self.finished + len(self.running)
        if self.stopped or started >= self.goal or time.monotonic() >= self.deadline:
            return None
        ledger = strategy_of(self.optimizer).ledger
        if self.heeds_cost_budget and ledger.cost_spent >= (ledger.cost_budget or math.inf):
            return None
        if self.waiting:
            forget_reports(self.optimizer, self.waiting[0])  # it starts over
            return self.waiting.popleft()
        return self.optimizer.ask() if self.optimizer.stop_reason in (None, "budget") else None

    def _run_inline(self) -> None:
        while trial := self._next_trial():
            watcher = LiveWatcher(self.optimizer, trial, self.abandoned, self.interrupts.hold)
            call = partial(evaluate, self.objective, dict(trial.params), watcher)
            self._record(trial, partial(self.interrupts.allow, call), time.monotonic())
            if self.checkpoint:
                self.checkpoint.save_if_due()

    def _run_concurrently(self) -> None:
        first_error: Exception | None = None
        while True:
            while len(self.running) < self.slots and (trial := self._next_trial()):
                self._submit(trial)
            if not self.running:
                break
            patience = self.checkpoint.save_if_due() if self.checkpoint else None
            self.interrupts.allow(futures.wait, self.running, patience, futures.FIRST_COMPLETED)
            for future in [future for future in self.running if future.done()]:
                try:
                    self._collect(future)
                except Exception as error:  # the other workers' results are still worth having
                    first_error, self.stopped = first_error or error, True
        if first_error:
            raise first_error

    def _submit(self, trial: Trial) -> None:
        assert self.executor is not None
        watcher: Watcher
        if isinstance(self.executor, futures.ThreadPoolExecutor):
            watcher = LiveWatcher(self.optimizer, trial, self.abandoned)
        else:
            watcher = RemoteWatcher(self.optimizer, trial)
        try:
            future = self.executor.submit(evaluate, self.objective, dict(trial.params), watcher)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self.running[future] = trial, self.executor, time.monotonic()

    def _collect(self, future: Future[Any]) -> None:
        trial, executor, start = self.running.pop(future)
        died = isinstance(future.exception(), BrokenExecutor)
        if died and isinstance(executor, futures.ProcessPoolExecutor):
            # The whole pool broke, and does not say which trial did it: rerun each on its own.
            if executor is self.executor:
                logger.warning("the process pool broke; going on with isolated processes")
                self.executor = IsolatedProcesses()
                self.cleanup.callback(self.executor.shutdown)
                check_reaches_workers(self.objective, self.executor)
            self.waiting.append(trial)
        elif died and isinstance(executor, IsolatedProcesses):
            logger.warning("trial %d failed: its worker process died", trial.id)
            self.optimizer.fail(trial, cost=self._timed(time.monotonic() - start))
            self._announce(trial)
        else:
            self._record(trial, future.result, start)

    def _record(self, trial: Trial, outcome: Callable[[], Evaluation], start: float) -> None:
        try:
            score, extras, seconds, refusal = outcome()
        except self.catch as error:
            logger.warning("trial %d failed: %r", trial.id, error)
            self.optimizer.fail(trial, cost=self._timed(time.monotonic() - start))
        else:
            if refusal:
                raise refusal
            if "cost" in extras:
                self.has_own_costs = True
            else:
                extras["cost"] = self._timed(seconds)
            self.optimizer.tell(trial, score, **extras)
        self._announce(trial)

    def _timed(self, seconds: float) -> float:
        """The cost of a trial that gave none."""
        if self.has_own_costs and strategy_of(self.optimizer).ledger.cost_budget:
            warn("a trial gave no cost, unlike earlier ones, so its seconds are counted instead")
        return seconds

    def _announce(self, trial: Trial) -> None:
        if self.checkpoint:
            self.checkpoint.stale = True
        if self.progress:
            self.progress.count(trial.id)
        for callback in self.callbacks:
            finished = self.optimizer.trials[trial.id]
            answer = self.interrupts.allow(callback, self.optimizer, finished)
            self.stopped |= checks.plain(answer) is True
