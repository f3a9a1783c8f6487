"""Candidates and their folds: running the next ones, and what the results so far say."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from joblib import cpu_count
from sklearn import get_config, set_config
from sklearn.utils.parallel import Parallel, delayed

from .._boosters.binned import BinnedFolds
from .._boosters.rounds import BoostedRun
from .._common.callbacks import Task
from .folds import CrossValidation, Fold, Split, new_fold, note_failure


@dataclass
class Candidate:
    trial: int  # its id in the optimizer
    params: dict[str, Any]
    folds: list[Fold] = field(default_factory=list)
    rows: int | None = None  # that each fold may train on, under a time budget
    is_dropped: bool = False  # by racing or by the clock, before its last fold
    predictions: Any = None  # out of fold, while an ensemble may want them
    boosted: BoostedRun | None = None  # while it runs
    model: Any = None  # of its first fold, while it may be needed in place of a refit

    def scores(self, metric: str | None) -> Any:
        """For each fold. A failure becomes NaN, whatever `error_score` is."""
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
    """Runs folds: side by side if there are workers, and binned once where that is possible."""

    def __init__(
        self, validation: CrossValidation, parallel: Parallel, workers: int, is_timed: bool
    ) -> None:
        self.validation, self.workers, self._parallel = validation, workers, parallel
        self._is_timed, self._fits = is_timed, 0
        self._binned = BinnedFolds(validation) if is_timed else None
        self.task = Task()
        self.to_beat: float | None = None  # a booster's own loss on the first fold

    def use(self, splits: list[Split]) -> None:
        """Change the folds. Adding to them keeps the bins."""
        if self._binned and splits[0] is not self.validation.splits[0]:
            self._binned.forget()
        self.validation.splits = splits

    def bins(self, params: dict[str, Any]) -> bool:
        return self._binned_model(params) is not None

    def _binned_model(self, params: dict[str, Any]) -> Any:
        if self._binned is None or self.task.is_watched:
            return None
        model = self.validation.configured(params)
        return model if self._binned.accepts(model, params) else None

    def advance(self, candidates: list[Candidate], count: int, deadline: float = math.inf) -> None:
        """Run up to `count` more folds of each. Those that the deadline cuts off are left out."""
        splits, jobs = len(self.validation.splits), []
        for candidate in candidates:
            indices = range(len(candidate.folds), min(len(candidate.folds) + count, splits))
            if not candidate.folds and (model := self._binned_model(candidate.params)) is not None:
                candidate.boosted = self._boosted(model, candidate.params)
            if candidate.boosted:
                self._boost(candidate, candidate.boosted, len(indices), deadline)
            else:
                jobs += [(candidate, index) for index in indices]
        for (candidate, index), fold in zip(jobs, self._fit(jobs, deadline), strict=True):
            if fold is not None and index == len(candidate.folds):
                candidate.model = fold.pop("model", candidate.model)
                candidate.folds.append(fold)

    def finish(self, candidate: Candidate) -> None:
        if candidate.boosted:
            candidate.boosted.settle()
            candidate.boosted = None

    def _threads_each(self, fits: int) -> int | None:
        at_once = min(fits, self.workers)
        return max(cpu_count() // at_once, 1) if at_once > 1 else None

    def _fit(self, jobs: list[tuple[Candidate, int]], deadline: float) -> list[Fold | None]:
        run, tasks = self.validation.run, []
        for _ in jobs:
            tasks.append(self.task.child("candidate-split-evaluation", task_id=self._fits))
            self._fits += 1
        self.validation.threads = self._threads_each(len(jobs))
        calls = [
            (each.params, index, task) for (each, index), task in zip(jobs, tasks, strict=True)
        ]
        if self._is_timed and self.validation.threads is None:  # here, a model is free to keep
            return [run(*call, deadline, keeps_model=call[1] == 0) for call in calls]
        return (
            list(self._parallel(delayed(run)(*call, deadline) for call in calls)) if calls else []
        )

    def _boosted(self, model: Any, params: dict[str, Any]) -> BoostedRun:
        assert self._binned is not None
        splits = self.validation.splits
        self.validation.share_cores(model, len(splits[0][0]), self._threads_each(len(splits)))
        return BoostedRun(self.validation, self._binned, model, params, self.to_beat, self._each)

    def _each(self, work: Any, items: Any) -> Any:
        """Threads, since the bins cannot travel, and both libraries release the GIL."""
        if self.workers == 1 or len(items) < 2:
            return map(work, items)
        config = get_config()  # such as routing; each thread has its own
        with ThreadPoolExecutor(self.workers, initializer=lambda: set_config(**config)) as pool:
            return list(pool.map(work, items))

    def _boost(self, candidate: Candidate, run: BoostedRun, count: int, deadline: float) -> None:
        try:
            candidate.folds += run.add_folds(count, deadline)
        except Exception as error:
            if self.validation.error_score == "raise":
                raise
            note_failure(fold := new_fold(self.validation.splits[len(candidate.folds)][0]), error)
            candidate.folds.append(fold)
            candidate.boosted = None
