"""Ending a process with all that it started, also when the run itself is killed.

As a script, this is the small process that outlives the run to do so. It imports nothing of
asktell, so that it starts at once.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time

import psutil

_GRACE = 2.0  # seconds from the request to end until the kill
_POLL = 0.01


def end_trees(*leaders: int) -> None:
    """Each leads a session. Children that have left theirs are found by their parents."""
    processes = []
    for leader in leaders:
        with contextlib.suppress(psutil.Error):
            processes += [process := psutil.Process(leader), *process.children(recursive=True)]
    if hasattr(os, "getsid") and leaders:  # those whose parents have ended
        for pid in psutil.pids():
            with contextlib.suppress(OSError, psutil.Error):
                if os.getsid(pid) in leaders:
                    processes.append(psutil.Process(pid))
    processes = list(dict.fromkeys(processes))
    for is_final in (False, True):
        for process in processes:
            with contextlib.suppress(psutil.Error):
                if is_final:
                    process.kill()
                elif not hasattr(os, "getpgid") or _group_of(process) not in leaders:
                    process.terminate()
        for leader in leaders if hasattr(os, "killpg") else ():
            with contextlib.suppress(OSError):
                os.killpg(leader, signal.SIGKILL if is_final else signal.SIGTERM)
        deadline = time.monotonic() + _GRACE
        while any(map(_is_alive, processes)) and time.monotonic() < deadline:
            time.sleep(_POLL)


def _group_of(process: psutil.Process) -> int | None:
    try:
        return os.getpgid(process.pid)
    except OSError:
        return None


def _is_alive(process: psutil.Process) -> bool:
    """It does not collect the exit status, which the parent wants."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class Reaper:
    """Ends the processes that it was given: at `close`, or when this process dies."""

    def __init__(self) -> None:
        self._lock, self._leaders, self.is_closed = threading.Lock(), set[int](), False
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # so that a kill of the whole group spares it
        )

    def watch(self, leader: int) -> None:
        with self._lock:
            self._leaders.add(leader)
            self._send(leader)
            if self.is_closed:
                end_trees(leader)

    def end(self, leader: int) -> None:
        end_trees(leader)
        with self._lock:
            self._leaders.discard(leader)
            self._send(-leader)

    def _send(self, number: int) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):
            self._process.stdin.write(b"%d\n" % number)

    def close(self) -> None:
        with self._lock:
            self.is_closed = True
            end_trees(*self._leaders)
            self._process.kill()
            self._process.communicate()


def _wait_for_the_end_of_the_run() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    leaders = set[int]()
    for number in map(int, sys.stdin):
        if number > 0:
            leaders.add(number)
        else:
            leaders.discard(-number)
    end_trees(*leaders)


if __name__ == "__main__":
    _wait_for_the_end_of_the_run()
