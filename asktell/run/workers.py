"""Where trials run, and their time limit."""

import os
import pickle
import queue
import threading
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from ..errors import AskTellValueError
from ..support import checks
from .evaluation import Evaluation, Objective, TrialFailure, Watcher, evaluate
from .surroundings import THREAD_SETTINGS, calls_that_restore

importing_script = threading.Event()  # set while a worker process imports the user's script


class Workers:
    """Attends to each trial from a thread, for at most `seconds`.

    The threads are daemons, since Python waits for a `ThreadPoolExecutor` at exit, hung or not.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self._seconds, self._idle_threads = seconds, threading.Semaphore(0)
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(self, watcher: Watcher) -> Future[Evaluation]:
        """Start the watcher's trial. A `TrialFailure` fails it, whatever the run catches."""
        return self._in_thread(partial(self._attend, watcher))

    def close(self) -> None:
        self._tasks.put(None)

    def _attend(self, watcher: Watcher) -> Evaluation:
        evaluation: Evaluation = self._within(self._seconds, watcher.slot, self._evaluate, watcher)
        return evaluation

    def _evaluate(self, watcher: Watcher) -> Evaluation:
        raise NotImplementedError

    def _cut_off(self, slot: int, work: Future[Any]) -> bool:
        """End the work in the slot, and wait for that. False if it has just ended by itself."""
        raise TrialFailure(f"it took over {self._seconds:g} s. Its thread cannot be ended")

    def _within(self, seconds: float | None, slot: int, call: Callable[..., Any], what: Any) -> Any:
        if seconds is None:
            return call(what)
        work = self._in_thread(partial(call, what))
        is_done = futures.wait([work], min(seconds, threading.TIMEOUT_MAX)).done
        if not is_done and self._cut_off(slot, work):
            raise Overtime(f"it took over {seconds:g} s")
        return work.result()

    def _in_thread(self, call: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        if not self._idle_threads.acquire(blocking=False):
            threading.Thread(target=self._work, daemon=True).start()
        self._tasks.put((future, call))
        return future

    def _work(self) -> None:
        while task := self._tasks.get():
            future, call = task
            try:
                settle, outcome = future.set_result, call()
            except BaseException as error:
                settle, outcome = future.set_exception, error
            self._idle_threads.release()  # first, so that the next trial finds this thread
            settle(outcome)
            # they may hold a model, which should be freed while the thread idles
            del task, future, settle, outcome
        self._tasks.put(None)  # pass the signal to stop on to the next thread


class Overtime(TrialFailure):
    """The work was ended at its time limit."""


class Threads(Workers):
    def __init__(self, objective: Objective, seconds: float | None) -> None:
        super().__init__(seconds)
        self._objective, self._set_up = objective, dict(calls_that_restore(THREAD_SETTINGS))

    def _evaluate(self, watcher: Watcher) -> Evaluation:
        for call in self._set_up.values():
            call()
        return evaluate(self._objective, watcher)


class Inline(Threads):
    """Runs each trial in the calling thread."""

    def submit(self, watcher: Watcher) -> Future[Evaluation]:
        future: Future[Evaluation] = Future()
        try:
            future.set_result(evaluate(self._objective, watcher))
        except BaseException as error:
            future.set_exception(error)
        return future


class OwnExecutor(Workers):
    """Runs trials on the user's executor, and leaves it open at the end."""

    def __init__(self, objective: Objective, executor: Executor) -> None:
        super().__init__()
        self.objective, self._executor = objective, executor
        self.is_pool = isinstance(executor, futures.ProcessPoolExecutor)
        self._sent: Any = objective
        try:
            pickle.dumps(objective if self.is_pool else None)
        except (AttributeError, TypeError, pickle.PicklingError):
            import cloudpickle  # it carries a lambda or a closure

            self._sent = cloudpickle.dumps(objective)

    def submit(self, watcher: Watcher) -> Future[Evaluation]:
        is_local = isinstance(self._executor, futures.ThreadPoolExecutor)
        try:
            return self._executor.submit(_run, self._sent, watcher if is_local else watcher.to_go())
        except futures.BrokenExecutor as error:
            future: Future[Evaluation] = Future()
            future.set_exception(error)
            return future


def _run(sent: Objective | bytes, watcher: Watcher) -> Evaluation:
    return evaluate(pickle.loads(sent) if isinstance(sent, bytes) else sent, watcher)


def count_slots(n_jobs: int | None, executor: Any = None) -> int:
    """How many trials run at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        n_jobs = 1 if executor is None else getattr(executor, "_max_workers", cores or 1)
    count = checks.integer("n_jobs", n_jobs, -1)
    if count == 0:
        raise AskTellValueError("n_jobs must be positive, or -1 for every core")
    return cores or 1 if count == -1 else count
