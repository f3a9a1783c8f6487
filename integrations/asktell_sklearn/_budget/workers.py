"""Processes for fits that may run too long. Ending a process is the one safe way to stop them.

A worker imports the user's modules afresh, without what their program has set since. So it is
trusted only once a fold has scored the same there as here, and a fold that fails there runs here.
"""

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

import numpy as np
import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from .._common import clock
from .._dropin.folds import CrossValidation, Fold, Job, new_fold, note_failure

_ROUNDING = 1e-3  # the share by which a score may differ, as with another number of threads
_held: dict[str, CrossValidation] = {}  # in a worker, so that the data travels only once


class CannotSend(Exception):
    """The search does not work in another process."""


class Workers:
    """Each is a pool of one, so that it can be ended alone.

    Attributes:
        waited: The seconds spent waiting for them to start.
    """

    def __init__(self, validation: CrossValidation) -> None:
        self._validation, self._is_trusted, self.waited = validation, False, 0.0
        self._pools: dict[int, tuple[Any, concurrent.futures.Future[None]]] = {}
        self._shown: dict[Any, Any] = {}  # so that Python can show a warning just once

    def start(self, count: int, seconds: float) -> bool:
        """Whether so many were ready within these seconds."""
        start = clock.now()
        try:
            for place in set(range(count)) - self._pools.keys():
                pool = ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),))
                validation = replace(self._validation, splits=[], error_score=None)
                self._pools[place] = pool, pool.submit(_hold, validation)
            for place in range(count):
                self._pools[place][1].result(max(start + seconds - clock.now(), 0))
        except TimeoutError:
            return False
        except Exception as error:
            raise CannotSend(error) from error
        finally:
            self.waited += clock.now() - start
        return True

    def run(self, jobs: list[Job], longest: float) -> list[Fold | None]:
        """Side by side. A job that outlasts its own seconds, or the `longest`, gives None."""
        validation = self._validation
        if not self.start(len(jobs), longest):
            return [None] * len(jobs)
        jobs = jobs if self._is_trusted else list(map(self._seeded, jobs))
        settings = validation.threads, get_config()
        futures = [
            self._pools[place][0].submit(_run, job, validation.splits[job.index], *settings)
            for place, job in enumerate(jobs)
        ]
        concurrent.futures.wait(futures, max(min(jobs[0].seconds, longest), 0))
        return [self._result(place, jobs[place], future) for place, future in enumerate(futures)]

    def _seeded(self, job: Job) -> Job:
        settings = self._validation.configured(job.params).get_params()
        unseeded = [
            k for k, value in settings.items() if k.endswith("random_state") and value is None
        ]
        return replace(job, params=job.params | dict.fromkeys(unseeded, 0))

    def _result(self, place: int, job: Job, future: concurrent.futures.Future[Any]) -> Fold | None:
        validation = self._validation
        if not future.done():
            self._end(place)
            return None
        try:
            result: tuple[Fold | None, list[Any]] = future.result()
        except pickle.PicklingError as error:
            raise CannotSend(error) from error
        except BrokenProcessPool as error:  # it crashed, or ran out of memory
            self._end(place)
            if validation.error_score == "raise":
                raise
            note_failure(failed := new_fold(validation.splits[job.index][0]), error)
            return failed
        fold, caught = result
        if fold is None or (self._is_trusted and np.isfinite(_scores(fold)).all()):
            try:
                for text, category, file, line, module in caught:
                    warnings.warn_explicit(text, category, file, line, module, self._shown)
            except Warning:  # the user's filter makes it an error, which must fail the fit itself
                return validation.run(job)
            return fold
        return self._run_here(job, fold)

    def _run_here(self, job: Job, theirs: Fold) -> Fold | None:
        """It has ended in time once, so this is safe."""
        ours = self._validation.run(job)
        if ours is not None and np.isfinite(scores := _scores(ours)).all():
            if not np.allclose(_scores(theirs), scores, rtol=_ROUNDING, atol=0):
                raise CannotSend(
                    "a fold scored differently there. It may lack a seed, or need something that "
                    "your program has set in a module"
                )
            self._is_trusted = True
        return ours

    def _end(self, place: int) -> None:
        self._pools.pop(place)[0].shutdown(kill_workers=True)

    def close(self) -> None:
        for place in list(self._pools):
            self._end(place)


def _scores(fold: Fold) -> Any:
    found = fold["test_scores"]
    return np.array(list(found.values()) if isinstance(found, dict) else found, dtype=float)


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


def _hold(validation: CrossValidation) -> None:
    _held["validation"] = validation


def _run(job: Job, split: Any, threads: int | None, config: dict[str, Any]) -> Any:
    """The fold, and its warnings, for the user's own filters to judge."""
    validation = replace(_held["validation"], splits=[split], threads=threads)
    limits = threadpool_limits(threads) if threads else nullcontext()
    recording = warnings.catch_warnings(record=True, action="always")
    with limits, config_context(**config), recording as caught:
        fold = validation.run(replace(job, index=0))
    modules = {getattr(m, "__file__", None): k for k, m in list(sys.modules.items()) if caught}
    return fold, [
        (str(w.message), w.category, w.filename, w.lineno, modules.get(w.filename, w.filename))
        for w in caught
    ]
