"""Processes for fits that may run too long. Ending a process is the one safe way to stop them.

A worker imports the user's modules afresh, without what their program has set since. So each of
their options is trusted only once a fold with it has scored the same there as here, and a fold that
fails there runs here.
"""

import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._common import clock
from .._dropin.folds import CrossValidation, Fold, FoldJob, new_fold, note_failure
from .process import CannotSend, Worker

_ROUNDING = 1e-3  # the share by which a score may differ, as with another number of threads


class FitWorkers:
    """The worker processes of one search.

    The options of a built-in space choose no code of the user's, so they are not checked singly.

    Attributes:
        waited: The seconds spent waiting for workers to start.
    """

    def __init__(self, validation: CrossValidation, has_known_space: bool) -> None:
        self._validation, self._has_known_space, self.waited = validation, has_known_space, 0.0
        self._workers: dict[int, Worker] = {}
        self._trusted: set[str] = set()
        self._shown: dict[Any, Any] = {}  # so that Python can show a warning just once

    def start(self, count: int, seconds: float) -> bool:
        """Start `count` workers, and return whether all are ready within `seconds`."""
        start = clock.now()
        try:
            for place in set(range(count)) - self._workers.keys():
                self._workers[place] = Worker(self._validation)
            end = start + seconds
            return all(self._workers[at].is_ready(end - clock.now()) for at in range(count))
        except Exception as error:
            raise CannotSend(error) from error
        finally:
            self.waited += clock.now() - start

    def run(self, jobs: list[FoldJob], longest: float) -> list[Fold | None]:
        """Run jobs side by side. One that outlasts its own seconds, or `longest`, gives None."""
        if not self.start(len(jobs), longest):
            return [None] * len(jobs)
        jobs = [job if self._is_trusted(job) else self._seeded(job) for job in jobs]
        for place, job in enumerate(jobs):
            self._workers[place].submit(job)
        end = clock.now() + min(jobs[0].seconds, longest)
        for place in range(len(jobs)):
            if not self._workers[place].has_answered(end - clock.now()):
                self._workers.pop(place).end()
        return [self._result(place, job) for place, job in enumerate(jobs)]

    def _options(self, job: FoldJob) -> set[str]:
        """The job's options that may choose what code runs. "" stands for the whole search."""
        params = {} if self._has_known_space else job.params
        return {"", *(f"{k}={value!r}" for k, value in params.items() if not _is_amount(value))}

    def _is_trusted(self, job: FoldJob) -> bool:
        return self._options(job) <= self._trusted

    def _seeded(self, job: FoldJob) -> FoldJob:
        settings = self._validation.configured(job.params).get_params()
        unseeded = [
            k for k, value in settings.items() if k.endswith("random_state") and value is None
        ]
        return replace(job, params=job.params | dict.fromkeys(unseeded, 0))

    def _result(self, place: int, job: FoldJob) -> Fold | None:
        validation = self._validation
        if place not in self._workers:
            return None
        try:
            fold, caught = self._workers[place].answer()
        except ChildProcessError as error:
            self._workers.pop(place).end()
            if validation.error_score == "raise":
                raise
            note_failure(failed := new_fold(validation.splits[job.index][0]), error)
            return failed
        if fold is None or (self._is_trusted(job) and np.isfinite(_scores(fold)).all()):
            try:
                for text, category, file, line, module in caught:
                    warnings.warn_explicit(text, category, file, line, module, self._shown)
            except Warning:  # the user's filter makes it an error, which must fail the fit itself
                return validation.run(job)
            return fold
        return self._run_here(job, fold)

    def _run_here(self, job: FoldJob, theirs: Fold) -> Fold | None:
        """Run a fold here to check a worker's result. It ended in time there, so this is safe."""
        ours = self._validation.run(job)
        if ours is not None and np.isfinite(scores := _scores(ours)).all():
            if not np.allclose(_scores(theirs), scores, rtol=_ROUNDING, atol=0):
                raise CannotSend(
                    "a fold scored differently there. It may lack a seed, or need something that "
                    "your program has set in a module"
                )
            self._trusted |= self._options(job)
        return ours

    def close(self) -> None:
        while self._workers:
            self._workers.popitem()[1].end()


def _is_amount(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_amount, value))
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _scores(fold: Fold) -> Any:
    found = fold["test_scores"]
    return np.array(list(found.values()) if isinstance(found, dict) else found, dtype=float)
