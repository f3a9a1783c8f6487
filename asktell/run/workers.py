"""Where `optimize` runs trials: inline, in threads, or on the user's executor."""

import os
import pickle
import threading
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import Any, Protocol

from ..errors import AskTellTypeError, AskTellValueError
from ..space import Space
from ..support import checks
from .evaluation import Evaluation, LiveWatcher, Objective, TrialFailure, evaluate
from .threads import DaemonThreads


class Workers(Protocol):
    def submit(self, watcher: LiveWatcher) -> Future[Evaluation]:
        """Start the watcher's trial. A `TrialFailure` fails it, whatever the run catches."""

    def close(self) -> None: ...


class Threads:
    def __init__(self, objective: Objective, seconds: float | None) -> None:
        self._objective, self._seconds, self._threads = objective, seconds, DaemonThreads()

    def submit(self, watcher: LiveWatcher) -> Future[Evaluation]:
        future = self._threads.submit(evaluate, self._objective, watcher.params, watcher)
        return self._threads.submit(self._in_time, future, watcher) if self._seconds else future

    def _in_time(self, future: Future[Evaluation], watcher: LiveWatcher) -> Evaluation:
        assert self._seconds is not None
        if not futures.wait([future], min(self._seconds, threading.TIMEOUT_MAX)).done:
            watcher.abandon()
            raise TrialFailure(f"it took over {self._seconds:g} s. Its thread cannot be ended")
        return future.result()

    def close(self) -> None:
        self._threads.close()


class OwnExecutor:
    """The user's, which stays open."""

    def __init__(self, objective: Objective, executor: Executor) -> None:
        self.objective, self.executor = objective, executor
        self._sent: Objective = objective
        if isinstance(executor, futures.ProcessPoolExecutor):
            try:
                pickle.dumps(objective)
            except (AttributeError, TypeError, pickle.PicklingError):
                self._sent = _ByValue(objective)

    def submit(self, watcher: LiveWatcher) -> Future[Evaluation]:
        is_local = isinstance(self.executor, futures.ThreadPoolExecutor)
        try:
            return self.executor.submit(
                evaluate, self._sent, watcher.params, watcher if is_local else watcher.to_go()
            )
        except futures.BrokenExecutor as error:
            future: Future[Evaluation] = Future()
            future.set_exception(error)
            return future

    def close(self) -> None:
        pass


class _ByValue:
    """Lets `pickle` carry a lambda or a closure."""

    def __init__(self, objective: Objective) -> None:
        import cloudpickle

        self._objective, self._pickled = objective, cloudpickle.dumps(objective)

    def __call__(self, params: dict[str, Any]) -> Any:
        return self._objective(params)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickled,)


def count_slots(n_jobs: int | None, executor: Any = None) -> int:
    """How many trials run at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        n_jobs = 1 if executor is None else getattr(executor, "_max_workers", cores or 1)
    count = checks.integer("n_jobs", n_jobs, -1)
    if count == 0:
        raise AskTellValueError("n_jobs must be positive, or -1 for every core")
    return cores or 1 if count == -1 else count


def choose_workers(
    objective: Objective, space: Space, slots: int, executor: Any, seconds: float | None
) -> Workers | None:
    """None means the calling thread. `seconds` is the time limit of a trial."""
    if isinstance(executor, Executor):
        if seconds:
            raise AskTellValueError(
                "trial_timeout cannot end a trial on your own executor; use executor='process'"
            )
        return OwnExecutor(objective, executor)
    if not isinstance(executor, str | None):
        raise AskTellTypeError(
            f'executor must be "thread", "process" or an Executor, not {executor!r}'
        )
    if executor is None and slots == 1 and not seconds:
        return None
    kind = executor or ("process" if seconds else "thread")
    if checks.one_of("executor", kind, ("thread", "process")) == "thread":
        return Threads(objective, seconds)
    return processes_for(objective, space, seconds, prefers_names=executor is not None)


def processes_for(
    objective: Objective, space: Space, seconds: float | None, prefers_names: bool
) -> Workers:
    from .processes import Processes  # its imports are slow

    return Processes(objective, space, seconds, prefers_names)
