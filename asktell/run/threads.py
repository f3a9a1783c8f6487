"""Threads that do not keep the program alive."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class DaemonThreads:
    """As many as are needed. Python waits for a `ThreadPoolExecutor` at exit, hung or not."""

    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._idle = threading.Semaphore(0)

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._work, daemon=True).start()
        self._tasks.put((future, function, args))
        return future

    def _work(self) -> None:
        while task := self._tasks.get():
            future, function, args = task
            try:
                settle, outcome = future.set_result, function(*args)
            except BaseException as error:
                settle, outcome = future.set_exception, error
            self._idle.release()  # first, so that the next trial finds this thread
            settle(outcome)
            del task, future, settle, outcome  # which may hold a model
        self._tasks.put(None)  # for the next thread

    def close(self) -> None:
        self._tasks.put(None)
