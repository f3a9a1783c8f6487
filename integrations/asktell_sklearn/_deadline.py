"""Ending a fit that runs past its time."""

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_AGAIN = 0.5  # seconds until the next try, if the fit swallowed the exception
_SOON = 0.002  # or if the moment was not safe
# Their C code calls back into Python, and may corrupt memory if that raises. An import, or the
# handling of a lock, would be left half done.
_DELICATE = {"xgboost", "lightgbm", "catboost", "importlib", "threading", "logging"}


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it passes through `except Exception`."""


def before(deadline: float, work: Callable[[], T]) -> T | None:
    """The result of `work()`, or None if `time.time()` reaches the deadline first.

    It is interrupted as by Ctrl-C: at its next line of Python, so not inside compiled code. The
    clock is the wall clock, since a deadline may come from another process.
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
                if not self._is_safe():
                    wait = _SOON
                    continue
                self.has_rung, wait = True, _AGAIN
                ctypes.pythonapi.PyThreadState_SetAsyncExc(self._owner, ctypes.py_object(OutOfTime))

    def _is_safe(self) -> bool:
        frame = sys._current_frames().get(self._owner.value)  # noqa: SLF001 - public, but so named
        if frame is None or frame.f_code is before.__code__:  # the work has not begun, or is done
            return False
        if frame.f_code.co_qualname == "Booster.update":  # one round, which calls nothing back
            return True
        while frame is not None and frame.f_code is not before.__code__:
            module = frame.f_globals.get("__name__", "")
            if module == __name__ or module.partition(".")[0] in _DELICATE:
                return False
            frame = frame.f_back
        return True

    def cancel(self) -> None:
        with self._lock:
            if not self._is_cancelled:
                self._is_cancelled = True
                self._sleep.release()
