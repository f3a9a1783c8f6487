"""Ending a process with all that it started, also when the run itself is killed.

As a script, this is the small process that outlives the run to do so. It imports nothing of
asktell, so that it starts at once.
"""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Collection

import psutil

_POLL = 0.01  # seconds
# A killed run may be started again at once, and must then find its slots and their GPUs free.
_ORPHANS_GRACE = 0.1
_TO_DIE = 30  # seconds; a killed process may be slow to give back its memory


def end_trees(leaders: Collection[int], grace: float) -> None:
    """Ask the leaders' process trees to end, and kill all that is left after `grace` seconds."""
    processes = set[psutil.Process]()
    for end, seconds in ((psutil.Process.terminate, grace), (psutil.Process.kill, _TO_DIE)):
        processes |= _members(leaders)
        for process in processes:
            with contextlib.suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + seconds
        while any(map(_is_alive, processes)) and time.monotonic() < deadline:
            time.sleep(_POLL)


def _members(leaders: Collection[int]) -> set[psutil.Process]:
    """The processes in the leaders' sessions, and descendants that have left those sessions."""
    found = set[psutil.Process]()
    for pid in psutil.pids() if leaders else ():
        with contextlib.suppress(OSError, psutil.Error):
            if pid in leaders:
                found |= {psutil.Process(pid), *psutil.Process(pid).children(recursive=True)}
            elif hasattr(os, "getsid") and os.getsid(pid) in leaders:
                found.add(psutil.Process(pid))
    return found


def _is_alive(process: psutil.Process) -> bool:
    """Whether the process runs. This leaves its exit status for its parent to collect."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    watched = set[int]()
    for number in map(int, sys.stdin):  # a leader, or the negative of one that has ended
        watched = watched | {number} if number > 0 else watched - {-number}
    end_trees(watched, _ORPHANS_GRACE)
