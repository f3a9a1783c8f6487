"""`asktell.shared`, the `with` block in which a process works on a shared search."""

import contextlib
import copy
import os
import sys
import threading
from collections.abc import Iterator
from multiprocessing.util import Finalize
from pathlib import Path

from ..errors import AskTellError, AskTellTypeError, warn
from ..optimizer import Optimizer, engine_of
from ..state.files import PathLike, resolved
from .job import Job
from .resume import check_same_search

_MOST_IDLE = 8  # searches kept in memory although this process runs no trial of theirs
_SMALL = 250  # up to this many trials, a save is so cheap that every block ends with one
_jobs: dict[Path, Job] = {}  # ordered by use, with the most recent last
_jobs_lock = threading.Lock()


@contextlib.contextmanager
def shared(path: PathLike, *, start: Optimizer | None = None) -> Iterator[Optimizer]:
    """Lock a checkpoint, give its optimizer, and save on leaving the `with` block.

    Any number of processes can work on one search in this way. Train outside the block, since
    all the others wait while you are in it. If a process dies, `ask` gives its trials out again.

    Args:
        path: The checkpoint.
        start: The optimizer to begin with, if there is no file yet. It is copied. If there is one,
            a process's first block resumes it with this optimizer, as `optimize` would.
    """
    if start is not None and not isinstance(start, Optimizer):
        raise AskTellTypeError(f"start must be an Optimizer, not {start!r:.80}")
    job = _job_for(path, start)
    with job:
        if job.is_nested:
            yield job.optimizer
            return
        engine_of(job.optimizer).guard_changes(None)
        if start is not None and not job.has_joined:
            job.replica.go_on_as(job.join(copy.deepcopy(start)))
        elif start is not None:
            check_same_search(start, job.optimizer, job.path)
            if start.space != job.optimizer.space:
                warn(f"the space of {job.path} has been changed, and this job now asks in the new")
        engine = engine_of(job.optimizer)
        try:
            job.offer_reruns()
            yield job.optimizer
        finally:
            engine.dispatcher.reruns.clear()
            engine.guard_changes(_Outside(job))
            job.wants_save = len(job.optimizer.trials) <= _SMALL


class _Outside:
    """Notices a change to an optimizer whose block has ended."""

    def __init__(self, job: Job) -> None:
        self._job, self._optimizer = job, job.optimizer

    def __enter__(self) -> None:
        warn(
            f"this optimizer's `with asktell.shared` block has ended, so {self._job.path} does "
            "not get this change; make it in a new block"
        )
        if self._job.optimizer is self._optimizer:
            self._job.replica.distrust()

    def __exit__(self, *_: object) -> None:
        pass


def _job_for(path: PathLike, start: Optimizer | None) -> Job:
    """A process keeps its copy between blocks, so that it only has to read what is new."""
    key = resolved(path)
    with _jobs_lock:
        job = _jobs.pop(key, None) or Job(path, start)
        job.replica.start = start
        if not _jobs:
            _register_exit()
        idle = [name for name, other in _jobs.items() if not other.has_trials]
        for name in idle[:-_MOST_IDLE]:
            del _jobs[name]
        _jobs[key] = job
    return job


_exit_hooks: dict[int, Finalize] = {}


def _register_exit() -> None:
    """Run `_leave_all` at exit. Unlike `atexit`, this works in `multiprocessing` workers too."""
    if os.getpid() not in _exit_hooks:
        _exit_hooks[os.getpid()] = Finalize(None, _leave_all, exitpriority=0)


def _leave_all() -> None:
    """Leave every search. After a normal exit, trials stay pending for another script to tell."""
    error = sys.exc_info()[1] or getattr(sys, "last_value", None)
    error = None if hasattr(sys, "ps1") else error  # at a prompt, an error ends nothing
    if isinstance(error, Exception):
        return  # a crash counts as a death
    for job in _jobs.values():
        if job.path.exists() and (job.has_trials or job.replica.has_journal):
            with contextlib.suppress(AskTellError):  # the journal has everything
                job.leave(gives_back=isinstance(error, KeyboardInterrupt))


def _forget_jobs() -> None:
    """A forked child is a job of its own."""
    global _jobs, _jobs_lock
    _inherited.append(_jobs)
    _jobs, _jobs_lock = {}, threading.Lock()


_inherited: list[dict[Path, Job]] = []  # kept, since a lock that is collected unlocks its file
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_jobs)
