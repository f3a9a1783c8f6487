"""The lock on a checkpoint, and one for each job, by which the others see that it is alive.

The operating system frees a lock when its holder dies, so nothing here needs a clock.
"""

import contextlib
import errno
import logging
import secrets
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import AskTellValueError, FileError, warn
from ..state.files import file_error

if TYPE_CHECKING:
    from filelock import BaseFileLock

logger = logging.getLogger("asktell")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# A job tries for the lock every `_BRISK` seconds in its first second, and then every `_CALM`.
_BRISK, _CALM = 0.002, 0.02
_LONG_WAIT = 30


class _Held(threading.local):
    def __init__(self) -> None:
        self.folders: set[Path] = set()


_held = _Held()


class Locks:
    """The file's lock and this job's own.

    With `may_do_without`, a file system that has no locks gets a warning and not an error.

    Attributes:
        job: This job's name, once it has needed one.
        while_waiting: Called each second of a wait, with the seconds so far. It may raise.
    """

    def __init__(self, checkpoint: Path, may_do_without: bool) -> None:
        self._checkpoint, self._may_do_without = checkpoint, may_do_without
        self._folder = checkpoint.with_name(f".{checkpoint.name[:100]}.locks")
        self._file_lock = self._lock_named("turn")
        self._are_available = True
        self.job: str | None = None
        self.while_waiting: Callable[[float], None] = lambda seconds: None

    def _lock_named(self, name: str) -> "BaseFileLock":
        from filelock import FileLock  # only those who share should pay for the import

        return FileLock(self._folder / name, thread_local=False)

    def acquire(self) -> None:
        if self._folder in _held.folders:
            raise AskTellValueError(
                f"{self._checkpoint} is locked by a `with asktell.shared` block around this call"
            )
        try:
            self._folder.mkdir(exist_ok=True)  # filelock would make missing parents as well
            if self._are_available:
                self._wait_for_file()
        except OSError as error:
            self._do_without(error)
        _held.folders.add(self._folder)

    def _wait_for_file(self) -> None:
        start, has_told = time.monotonic(), False
        pause = _BRISK
        while True:
            with contextlib.suppress(TimeoutError):
                self._file_lock.acquire(timeout=1, poll_interval=pause)
                return
            pause = _CALM
            self.while_waiting(time.monotonic() - start)
            if not has_told and time.monotonic() - start > _LONG_WAIT:
                logger.warning("still waiting for another job to unlock %s", self._checkpoint)
                has_told = True

    def _do_without(self, error: OSError) -> None:
        if error.errno not in _NO_LOCKS:
            raise file_error("lock", self._checkpoint, error) from error
        problem = f"the file system of {self._checkpoint} has no locks"
        if not self._may_do_without:
            raise FileError(error.errno, f"{problem}, so jobs cannot share it") from error
        warn(f"{problem}, so only one job at a time may use it")
        self._are_available = False

    def release(self) -> None:
        _held.folders.discard(self._folder)
        self._file_lock.release()

    def name_job(self) -> str:
        if self.job is None:
            self.job = f"job-{secrets.token_hex(8)}"
            self._life = self._lock_named(self.job)
            if self._are_available:
                self._life.acquire()
        return self.job

    def end_job(self) -> None:
        if self.job is not None:
            self._life.release()
            self._remove(self.job)
            self.job = None

    def is_alive(self, job: str) -> bool:
        if job == self.job:
            return True
        if Path(job).name != job or not self._are_available:
            return False
        try:
            with self._lock_named(job).acquire(timeout=0):
                pass
        except (TimeoutError, PermissionError):  # another user's job is not ours to judge
            return True
        self._remove(job)
        return False

    def count_jobs(self) -> int:
        """Count the jobs that are alive and have run a trial, and remove the locks of dead ones."""
        return sum(self.is_alive(path.name) for path in self._folder.glob("job-*"))

    def sweep(self) -> None:
        """Remove what dead jobs have left."""
        self.count_jobs()

    def _remove(self, job: str) -> None:
        with contextlib.suppress(OSError):
            (self._folder / job).unlink()
