"""Workers that keep a child process in each slot, which ends with all that it has started."""

import contextlib
import signal
import subprocess
import sys
import threading
import time
from concurrent import futures
from typing import Any

from . import reaper
from .evaluation import TrialFailure
from .workers import Workers

_GRACE = 2.0  # seconds from the request to end until the kill, for one trial
_LAST_GRACE = 10.0  # the same when the run ends, and a program may want to save its model
_SIGNAL_DELAY = 1.0  # seconds by which a scheduler's signal may reach a trial before its run


class Children(Workers):
    def __init__(self, seconds: float | None) -> None:
        super().__init__(seconds)
        self._lock, self._is_closed = threading.Lock(), False
        self._children: dict[int, subprocess.Popen[bytes]] = {}
        # A session of its own lets it survive a kill of the whole group.
        command, pipe = [sys.executable, "-P", reaper.__file__], subprocess.PIPE
        self._reaper = subprocess.Popen(command, stdin=pipe, bufsize=0, start_new_session=True)

    def _start(self, slot: int, command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
        """Start a child in its own session, which Ctrl-C misses and a time limit can end whole."""
        with self._lock:
            if self._is_closed:
                raise TrialFailure("the run has ended")
            child = self._children[slot] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, start_new_session=True, **options
            )
            self._tell_reaper(child.pid)
        return child

    def _end(self, slot: int) -> None:
        """Once this returns, nothing of the slot's process is left, and its GPU is free."""
        if child := self._children.get(slot):
            reaper.end_trees([child.pid], _LAST_GRACE if self._is_closed else _GRACE)
            child.wait()
            self._children.pop(slot, None)
            self._tell_reaper(-child.pid)

    def _cut_off(self, slot: int, work: futures.Future[Any]) -> bool:
        if (child := self._children.get(slot)) and child.poll() is not None:
            return False
        while not work.done():  # its thread may be about to start the child
            self._end(slot)
            futures.wait([work], _GRACE)
        return True

    def _tell_reaper(self, number: int) -> None:
        assert self._reaper.stdin is not None
        with contextlib.suppress(OSError, ValueError):
            self._reaper.stdin.write(b"%d\n" % number)

    def close(self) -> None:
        with self._lock:
            self._is_closed, children = True, list(self._children.values())
        reaper.end_trees([child.pid for child in children], _LAST_GRACE)
        for child in children:
            child.poll()
        self._reaper.kill()
        self._reaper.communicate()
        super().close()


def failure_by_exit(process: str, code: int) -> TrialFailure:
    """The failure for a process's exit code.

    After SIGTERM or SIGINT this waits a moment. The signal may be meant for the whole job, and the
    point is then not to blame.
    """
    if abs(code) % 128 in (signal.SIGTERM, signal.SIGINT):
        time.sleep(_SIGNAL_DELAY)
    if code >= 0:
        return TrialFailure(f"{process} ended with the exit code {code}")
    return TrialFailure(f"{process} died of signal {-code} ({signal.strsignal(-code)})")
