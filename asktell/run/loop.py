"""The loop that asks, evaluates and tells."""

from __future__ import annotations

import logging
import math
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from ..algorithms import get_algorithm
from ..errors import AskTellTypeError, AskTellValueError
from ..optimizer import Optimizer, strategy_of
from ..space.lattice import ENDLESS, Lattice
from ..state.files import PathLike
from ..support import checks
from ..trials.outcome import score_and_extras
from ..trials.trial import Trial
from .checkpoint import Checkpoint
from .workers import IsolatedProcesses, check_reaches_workers, choose_workers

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
            `score` and the other extras of `tell`).
        optimizer: An optimizer, or a space to minimize over with `Auto`.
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
    if isinstance(optimizer, Mapping):
        optimizer = get_algorithm("auto")(optimizer, budget=n_trials or None)
    if not isinstance(optimizer, Optimizer):
        raise AskTellTypeError(f"optimizer must be an Optimizer or a space, not {optimizer!r}")
    seconds = math.inf if timeout is None else checks.real("timeout", timeout, 0)
    run = _Run(objective, optimizer, _listed(catch), _listed(callbacks), seconds)
    if n_trials is None:
        run.goal = optimizer.budget or math.inf
    else:
        run.goal = n_trials + (run.finished if checkpoint is None else 0)
    if run.goal == seconds == math.inf and not run.can_end():
        raise AskTellValueError("nothing would end this run: give n_trials, timeout or a budget")
    with run.cleanup:
        run.slots, run.executor = choose_workers(n_jobs, executor)
        if run.executor is not None and run.executor is not executor:
            run.cleanup.callback(run.executor.shutdown, wait=False, cancel_futures=True)
        if isinstance(run.executor, IsolatedProcesses):
            check_reaches_workers(objective, run.executor)
        if checkpoint is not None:
            run.checkpoint = Checkpoint(checkpoint, optimizer)
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            run.show_progress()
        run.execute()
    return optimizer


def _listed(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) else (value,)


class _Interrupts:
    """Holds Ctrl-C back except while a trial runs, so that it never tears the optimizer's state."""

    def __init__(self) -> None:
        self._open = self._held = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._held:
            raise KeyboardInterrupt

    def _handle(self, *_: Any) -> None:
        if self._open:
            raise KeyboardInterrupt
        self._held = True

    def allow(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            self._open = True
            if self._held:
                self._held = False
                raise KeyboardInterrupt
            return function(*args)
        finally:
            self._open = False


class _Run:
    def __init__(
        self,
        objective: Callable[[dict[str, Any]], Any],
        optimizer: Optimizer,
        catch: tuple[Any, ...],
        callbacks: tuple[Any, ...],
        seconds: float,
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
        self.bar: Any = None
        self.cleanup, self.interrupts = ExitStack(), _Interrupts()
        self.waiting: deque[Trial] = deque()
        self.running: dict[Future[Any], tuple[Trial, Executor]] = {}

    @property
    def finished(self) -> int:
        ledger = strategy_of(self.optimizer).ledger
        return ledger.spent - ledger.pending

    def can_end(self) -> bool:
        strategy = strategy_of(self.optimizer)
        runs_out = Lattice(strategy.encoding).size < ENDLESS and not strategy.settings.allow_repeats
        return bool(self.callbacks) or runs_out or strategy.settings.can_end_a_run

    def show_progress(self) -> None:
        from tqdm.auto import tqdm

        total = None if self.goal == math.inf else self.goal
        self.bar = self.cleanup.enter_context(
            tqdm(total=total, initial=self.finished, unit="trial")
        )

    def execute(self) -> None:
        self.waiting.extend(self.optimizer.pending)
        with self.interrupts.installed():
            try:
                if self.executor is None:
                    self._run_inline()
                else:
                    self._run_concurrently()
            finally:
                for future in self.running:
                    future.cancel()
                if self.checkpoint:
                    self.checkpoint.save()

    def _next_trial(self) -> Trial | None:
        started = self.finished + len(self.running)
        if self.stopped or started >= self.goal or time.monotonic() >= self.deadline:
            return None
        if self.waiting:
            return self.waiting.popleft()
        return self.optimizer.ask() if self.optimizer.stop_reason in (None, "budget") else None

    def _run_inline(self) -> None:
        while trial := self._next_trial():
            self._record(trial, partial(self.interrupts.allow, self.objective, dict(trial.params)))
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
        try:
            future = self.executor.submit(self.objective, dict(trial.params))
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self.running[future] = trial, self.executor

    def _collect(self, future: Future[Any]) -> None:
        trial, executor = self.running.pop(future)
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
            self.optimizer.fail(trial)
            self._announce(trial)
        else:
            self._record(trial, future.result)

    def _record(self, trial: Trial, evaluate: Callable[[], Any]) -> None:
        try:
            result = evaluate()
        except self.catch as error:
            logger.warning("trial %d failed: %r", trial.id, error)
            self.optimizer.fail(trial)
        else:
            score, extras = score_and_extras(result)
            self.optimizer.tell(trial, score, **extras)
        self._announce(trial)

    def _announce(self, trial: Trial) -> None:
        ledger = strategy_of(self.optimizer).ledger
        if self.checkpoint:
            self.checkpoint.stale = True
        if self.bar is not None:
            if ledger.best_id is not None:
                best = ledger.scores[ledger.best_id, 0]
                self.bar.set_postfix_str(f"best={best:.6g}", refresh=False)
            self.bar.update()
        for callback in self.callbacks:
            finished = self.optimizer.trials[trial.id]
            answer = self.interrupts.allow(callback, self.optimizer, finished)
            self.stopped |= checks.plain(answer) is True
