"""Processes for fits that may run too long. Ending a process is the one safe way to stop them."""

import concurrent.futures
import os
import pickle
import sys
import threading
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from .._common import clock
from .._dropin.folds import CrossValidation, Fold, Job, new_fold, note_failure

_held: dict[str, CrossValidation] = {}  # in a worker, so that the data travels only once


class CannotSend(Exception):
    """The search cannot be moved to another process."""


class Workers:
    """Each is a pool of one, so that it can be ended alone. They start when they are needed."""

    def __init__(self, validation: CrossValidation) -> None:
        self._validation = validation
        self._pools: dict[int, tuple[Any, concurrent.futures.Future[None]]] = {}
        self._shown: dict[Any, Any] = {}  # so that Python can show a warning just once

    def run(self, jobs: list[Job], longest: float) -> list[Fold | None]:
        """Side by side. A job that outlasts its own seconds, or a fit of `longest`, gives None."""
        validation, deadline = self._validation, clock.now() + jobs[0].seconds
        if not self.start(len(jobs), jobs[0].seconds):
            return [None] * len(jobs)
        settings = {"error_score": validation.error_score, "threads": validation.threads}
        futures = [
            self._pools[place][0].submit(
                _run, job, validation.splits[job.index], settings, get_config()
            )
            for place, job in enumerate(jobs)
        ]
        concurrent.futures.wait(futures, max(min(deadline - clock.now(), longest), 0))
        return [self._result(place, jobs[place], future) for place, future in enumerate(futures)]

    def start(self, count: int, seconds: float) -> bool:
        """Whether so many were ready within these seconds."""
        deadline = clock.now() + seconds
        try:
            for place in set(range(count)) - self._pools.keys():
                pool = ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),))
                self._pools[place] = pool, pool.submit(_hold, replace(self._validation, splits=[]))
            for place in range(count):
                self._pools[place][1].result(max(deadline - clock.now(), 0))
        except TimeoutError:
            return False
        except Exception as error:
            raise CannotSend(error) from error
        return True

    def _result(self, place: int, job: Job, future: concurrent.futures.Future[Any]) -> Fold | None:
        if not future.done():
            self._end(place)
            return None
        try:
            result: tuple[Fold | None, list[Any]] = future.result()
        except pickle.PicklingError as error:
            raise CannotSend(error) from error
        except BrokenProcessPool as error:  # it crashed, or ran out of memory
            self._end(place)
            if self._validation.error_score == "raise":
                raise
            note_failure(fold := new_fold(self._validation.splits[job.index][0]), error)
            return fold
        for text, category, file, line, module in result[1]:
            warnings.warn_explicit(text, category, file, line, module, self._shown)
        return result[0]

    def _end(self, place: int) -> None:
        self._pools.pop(place)[0].shutdown(kill_workers=True)

    def close(self) -> None:
        for place in list(self._pools):
            self._end(place)


def _end_with(parent: int) -> None:
    """A worker must not outlive a search that was killed."""

    def watch(process: psutil.Process) -> None:
        while process.is_running() and os.getppid() == first_parent:
            time.sleep(0.5)
        os._exit(1)

    first_parent = os.getppid()
    threading.Thread(target=watch, args=(psutil.Process(parent),), daemon=True).start()


def _hold(validation: CrossValidation) -> None:
    _held["validation"] = validation


def _run(job: Job, split: Any, settings: dict[str, Any], config: dict[str, Any]) -> Any:
    """The fold, and its warnings, for the user's own filters to judge."""
    validation = replace(_held["validation"], splits=[split], **settings)
    limits = threadpool_limits(validation.threads) if validation.threads else nullcontext()
    recording = warnings.catch_warnings(record=True, action="always")
    with limits, config_context(**config), recording as caught:
        fold = validation.run(replace(job, index=0))
    modules = {getattr(m, "__file__", None): k for k, m in list(sys.modules.items()) if caught}
    return fold, [
        (str(w.message), w.category, w.filename, w.lineno, modules.get(w.filename, w.filename))
        for w in caught
    ]
