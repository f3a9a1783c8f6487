"""Candidates and their folds: running the next ones, and what the results so far say."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .._common import clock
from .._common.callbacks import Task
from .folds import CrossValidation, Fold, FoldJob


@dataclass(eq=False)
class Candidate:
    trial: int | None  # its id in the optimizer, if that proposed it
    params: dict[str, Any]
    folds: list[Fold] = field(default_factory=list)
    rows: int | None = None  # how many each fold may train on, under a time budget
    is_dropped: bool = False  # whether racing or the clock ended it before its last fold
    is_own: bool = False  # whether these are the estimator's own settings
    predictions: Any = None  # out of fold, while a comparison or an ensemble may want them

    def scores(self, metric: str | None) -> Any:
        """The score on each fold. A failure becomes NaN, whatever `error_score` is."""
        scores = [fold["test_scores"] for fold in self.folds]
        picked = [s.get(metric or next(iter(s))) if isinstance(s, dict) else s for s in scores]
        return np.array(picked, dtype=float)

    def mean(self, key: str) -> float:
        values = [fold[key] for fold in self.folds if key in fold]
        return sum(values) / len(values) if values else 0.0

    @property
    def fold_time(self) -> float:
        return self.mean("fit_time") + self.mean("score_time")


class Evaluator:
    """Runs folds, side by side if there are workers."""

    def __init__(self, validation: CrossValidation, parallel: Parallel) -> None:
        self.validation, self._parallel = validation, parallel
        self.workers: int = effective_n_jobs(parallel.n_jobs)
        self.task, self._fits = Task(), 0

    def batch_size(self, rival: Candidate | None) -> int:
        """How many candidates to run at once: only as many as keep the workers busy with folds.

        In a race against a `rival`, most candidates need a single fold.
        """
        return self.workers if rival else math.ceil(self.workers / len(self.validation.splits))

    def advance(
        self,
        candidates: list[Candidate],
        count: int,
        deadline: float = math.inf,
        rival: Candidate | None = None,
    ) -> None:
        """Run up to `count` more folds of each. Those that are cut off are left out."""
        jobs, owners = [], []
        for candidate in candidates:
            for index in range(len(candidate.folds), len(self.validation.splits))[:count]:
                task = self.task.child("candidate-split-evaluation", task_id=self._fits)
                seconds = deadline - clock.now()
                jobs.append(FoldJob(candidate.params, index, task, candidate.is_own, seconds))
                owners.append(candidate)
                self._fits += 1
        self.validation.threads = self._threads_each(len(jobs))
        for candidate, job, fold in zip(owners, jobs, self._run(jobs), strict=True):
            if fold is not None and job.index == len(candidate.folds):
                candidate.folds.append(fold)

    def finish(self, candidate: Candidate) -> None:
        """Called once a candidate will run no more folds."""

    @contextlib.contextmanager
    def tolerating_failures(self) -> Iterator[None]:
        """Let fits fail silently. This is for fits that the user did not ask for."""
        error_score, self.validation.error_score = self.validation.error_score, None
        try:
            yield
        finally:
            self.validation.error_score = error_score

    def _threads_each(self, fits: int) -> int | None:
        at_once = min(fits, self.workers)
        return max(cpu_count() // at_once, 1) if at_once > 1 else None

    def _run(self, jobs: list[FoldJob]) -> list[Fold | None]:
        return list(self._parallel(map(delayed(self.validation.run), jobs))) if jobs else []
