"""One worker process, which runs one fold at a time and can be ended at any moment.

It is a bare process with a pipe. A pool would replace a worker that has grown, with one that lacks
the data, and leaves a thread behind if it is killed while data is on its way.
"""

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from multiprocessing import active_children
from typing import Any

import cloudpickle
import psutil
from joblib.externals.loky import get_reusable_executor
from joblib.externals.loky.backend import get_context
from joblib.externals.loky.backend.utils import kill_process_tree
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from .._dropin.folds import CrossValidation, Fold, FoldJob

# An idle worker that has child processes gets this many seconds to exit before it is killed.
_TO_CLEAN_UP = 1.0
Outcome = tuple[Fold | None, list[Any]]  # a fold, and the warnings that it gave


class CannotSend(Exception):
    """The search does not work in another process."""


class Worker:
    """A process that answers once at its start, and once for each message.

    Reading the answer of a dead one raises `ChildProcessError`.
    """

    def __init__(self, validation: CrossValidation) -> None:
        self._validation, self._has_data, self._is_busy = validation, False, True
        context = get_context("loky")  # it neither forks nor runs the user's script again
        self._pipe, theirs = context.Pipe()
        with theirs:
            self._process = context.Process(target=_serve, args=(theirs, os.getpid()))
            self._process.start()

    def is_ready(self, seconds: float) -> bool:
        """Whether it has started and holds the data, or does within these seconds."""
        end = time.monotonic() + seconds
        while self._is_busy and self.has_answered(end - time.monotonic()):
            self.answer()
            if not self._has_data:  # it is listening now, so this does not wait for long
                self._send(replace(self._validation, splits=[], error_score=None))
                self._has_data = True
        return not self._is_busy

    def submit(self, job: FoldJob) -> None:
        validation = self._validation
        self._send((job, validation.splits[job.index], validation.threads, get_config()))

    def has_answered(self, seconds: float) -> bool:
        return bool(self._pipe.poll(min(max(seconds, 0), 1e6)))

    def answer(self) -> Outcome:
        try:
            message = self._pipe.recv_bytes()
        except (EOFError, OSError):
            raise ChildProcessError("the worker crashed, or ran out of memory") from None
        self._is_busy = False
        try:
            problem, outcome = pickle.loads(message)
        except Exception as error:
            problem = repr(error)
        if problem:
            raise CannotSend(problem)
        return outcome  # type: ignore[no-any-return]

    def _send(self, message: Any) -> None:
        try:
            data = cloudpickle.dumps(message)
        except Exception as error:
            raise CannotSend(error) from error
        self._is_busy = True
        with suppress(OSError):  # it has died, which its answer will show
            self._pipe.send_bytes(data)

    def end(self) -> None:
        self._pipe.close()
        with suppress(psutil.NoSuchProcess):
            # A model's own pool of processes keeps files, which only a proper exit removes.
            if not self._is_busy and psutil.Process(self._process.pid).children():
                self._process.join(_TO_CLEAN_UP)
        if self._process.is_alive():
            kill_process_tree(self._process)


def _serve(pipe: Any, parent: int) -> None:
    """Run a worker. The first message holds the data, and each later one is a job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the search handles Ctrl-C, and ends workers
    _end_with(parent)
    validation, answer = None, cloudpickle.dumps((None, None))
    while True:
        try:
            pipe.send_bytes(answer)
            message = pipe.recv_bytes()
        except (EOFError, OSError):  # the search is over
            if active_children():  # the exit would wait for them for ever
                get_reusable_executor(reuse=True).shutdown()
            return
        try:
            if validation is None:
                validation, outcome = pickle.loads(message), None
            else:
                outcome = _run(validation, *pickle.loads(message))
            answer = cloudpickle.dumps((None, outcome))
        except Exception as error:  # a failed fit is an outcome, so this is a pickling error
            answer = cloudpickle.dumps((repr(error), None))
        del message
        for stream in filter(None, [sys.stdout, sys.stderr]):
            stream.flush()


def _end_with(parent: int) -> None:
    """A worker, and what it has started, must not outlive a search that was killed."""

    def watch(process: psutil.Process, first_parent: int) -> None:
        while process.is_running() and os.getppid() == first_parent:
            time.sleep(0.5)
        try:
            for child in psutil.Process().children(recursive=True):
                child.kill()
        finally:
            os._exit(1)

    threading.Thread(target=watch, args=(psutil.Process(parent), os.getppid()), daemon=True).start()


def _run(
    validation: CrossValidation,
    job: FoldJob,
    split: Any,
    threads: int | None,
    config: dict[str, Any],
) -> Outcome:
    """Run one fold, and return its warnings too, so that the user's own filters judge them."""
    validation = replace(validation, splits=[split], threads=threads)
    limits = threadpool_limits(threads) if threads else nullcontext()
    recording = warnings.catch_warnings(record=True, action="always")
    with limits, config_context(**config), recording as caught:
        fold = validation.run(replace(job, index=0))
    modules = {getattr(m, "__file__", None): k for k, m in list(sys.modules.items()) if caught}
    return fold, [
        (str(w.message), w.category, w.filename, w.lineno, modules.get(w.filename, w.filename))
        for w in caught
    ]
