"""Ending a fit that runs past its time."""

import ctypes
import math
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_AGAIN = 0.5  # seconds until the next try, if the fit swallowed the exception


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it passes through `except Exception`."""


def before(deadline: float, work: Callable[[], T]) -> T | None:
    """The result of `work()`, or None if `time.time()` reaches the deadline first.

    It is interrupted as by Ctrl-C: at its next line of Python, so not inside compiled code.
    """
    if deadline == math.inf or not hasattr(ctypes, "pythonapi"):
        return work()
    if time.time() >= deadline:
        return None
    alarm = _Alarm(deadline)
    try:
        try:
            alarm.start()
            result = work()
        finally:
            alarm.cancel()
    except OutOfTime:
        alarm.cancel()  # the first call may be what was interrupted
        return None
    except Exception:
        if not alarm.has_rung:  # otherwise, the interruption is its likely cause
            raise
        return None
    return None if alarm.has_rung else result


class _Alarm(threading.Thread):
    def __init__(self, deadline: float) -> None:
        super().__init__(daemon=True)
        self._deadline, self._owner = deadline, ctypes.c_ulong(threading.get_ident())
        self._lock, self._sleep = threading.Lock(), threading.Lock()
        self._sleep.acquire()
        self._is_cancelled = self.has_rung = False

    def run(self) -> None:
        wait = min(max(self._deadline - time.time(), 0), threading.TIMEOUT_MAX)
        while not self._sleep.acquire(timeout=wait):
            with self._lock:
                if self._is_cancelled:
                    return
                self.has_rung, wait = True, _AGAIN
                ctypes.pythonapi.PyThreadState_SetAsyncExc(self._owner, ctypes.py_object(OutOfTime))

    def cancel(self) -> None:
        with self._lock:
            if not self._is_cancelled:
                self._is_cancelled = True
                self._sleep.release()
        # An exception that is already on its way arrives at the next call: here, not later.
        self.is_alive()
