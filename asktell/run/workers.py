"""Where `optimize` runs trials: inline, in threads, in processes or on the user's executor."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import Any

from ..errors import AskTellTypeError, AskTellValueError
from ..support import checks


class IsolatedProcesses(Executor):
    """One pool for each worker. In a shared pool, one death would end every running trial."""

    def __init__(self) -> None:
        self._latest: dict[Executor, Future[Any]] = {}

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        for pool, future in list(self._latest.items()):
            if future.done():
                try:
                    self._latest[pool] = pool.submit(function, *args, **kwargs)
                    return self._latest[pool]
                except futures.BrokenExecutor:
                    del self._latest[pool]
                    pool.shutdown(wait=False)
        # Forking a process that has run OpenMP code, as XGBoost does, can deadlock.
        context = multiprocessing.get_context("spawn")
        pool = futures.ProcessPoolExecutor(1, mp_context=context, initializer=_follow_parent)
        self._latest[pool] = pool.submit(function, *args, **kwargs)
        return self._latest[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool, future in self._latest.items():
            if not future.done():  # interrupted: nobody will collect this result
                for process in list(getattr(pool, "_processes", {}).values()):
                    process.terminate()
            pool.shutdown(wait=True, cancel_futures=cancel_futures)


def check_reaches_workers(objective: Callable[..., Any], executor: Executor) -> None:
    """Otherwise every worker would die on it, and every trial would be marked as failed."""
    try:
        executor.submit(callable, objective).result()
    except (AttributeError, TypeError, pickle.PicklingError, futures.BrokenExecutor) as error:
        raise AskTellTypeError(
            f"worker processes cannot load the objective ({error}). Define it at the top of a "
            'module, and call optimize under `if __name__ == "__main__":`; or use threads.'
        ) from error


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def choose_workers(n_jobs: int | None, executor: Any) -> tuple[int, Executor | None]:
    """How many trials run at once, and where. None means in the calling thread."""
    cores = os.cpu_count() or 1
    if n_jobs is None:
        n_jobs = 1 if executor is None else getattr(executor, "_max_workers", cores)
    count = checks.integer("n_jobs", n_jobs, -1)
    if count == 0:
        raise AskTellValueError("n_jobs must be positive, or -1 for every core")
    count = cores if count == -1 else count
    if executor is None and count == 1:
        return 1, None
    if executor is None or isinstance(executor, str):
        if checks.one_of("executor", executor or "thread", ("thread", "process")) == "thread":
            return count, futures.ThreadPoolExecutor(count)
        return count, IsolatedProcesses()
    if not isinstance(executor, Executor):
        raise AskTellTypeError(
            f'executor must be "thread", "process" or an Executor, not {executor!r}'
        )
    return count, executor
