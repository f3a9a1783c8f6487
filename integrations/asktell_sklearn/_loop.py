"""Asking for candidates, cross-validating them and telling the results, with a checkpoint."""

import math
import os
import time
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

import asktell

from ._distributions import SearchSpace
from ._fingerprint import fingerprint
from ._folds import CrossValidation, Fold, paired_stderr

_KEY = "asktell_sklearn"
VERSION = 1


class SearchLoop:
    def __init__(
        self,
        optimizer: asktell.Optimizer,
        space: SearchSpace,
        validation: CrossValidation,
        metric: str | None,
    ) -> None:
        """`metric` picks one of several; by default the first is optimized."""
        self.optimizer, self._space = optimizer, space
        self._validation, self._metric = validation, metric
        self.results: list[list[Fold]] = []  # by trial id, then fold
        self.first_error: Exception | None = None
        self._path: Any = None

    def keep_in(self, path: str | os.PathLike[str], identity: str) -> None:
        self._path, self._fingerprint = path, identity
        if os.path.exists(path):
            stored = asktell.load(path)
            state = stored.metadata.get(_KEY, {})
            if state.get("version", VERSION) > VERSION:
                raise asktell.AskTellValueError(f"{path} is of a newer release; upgrade asktell")
            same = type(stored) is type(self.optimizer) and stored.space == self.optimizer.space
            if same := same and state.get("fingerprint") == identity:
                self.optimizer, self.results = stored, state["results"]
            if not same or state["first"] != self._describe_first():
                raise asktell.AskTellValueError(
                    f"the checkpoint {path} is of a search with other data, folds, scoring, "
                    "estimator, algorithm or space; use another path, and a seeded cv"
                )
        self._save()

    def _describe_first(self) -> str:
        """Lists are searched by index, so an edited list shows only in what the indices mean."""
        return fingerprint([self.params_of(i) for i in range(min(len(self.results), 100))])

    def _save(self) -> None:
        if self._path is not None:
            self.optimizer.metadata[_KEY] = {
                "version": VERSION,
                "fingerprint": self._fingerprint,
                "first": self._describe_first(),
                "results": self.results,
            }
            self.optimizer.save(self._path)

    def params_of(self, trial_id: int) -> dict[str, Any]:
        return self._space.params(self.optimizer.trials[trial_id].params)

    def run(
        self, n_iter: int, deadline: float, n_jobs: int | None, pre_dispatch: Any, verbose: int
    ) -> None:
        folds = range(len(self._validation.splits))
        # Folds run side by side. Only workers that would sit idle make candidates do so too.
        width = math.ceil(effective_n_jobs(n_jobs) / len(folds))
        with Parallel(n_jobs=n_jobs, pre_dispatch=pre_dispatch) as parallel:
            while not self.results or time.monotonic() < deadline:
                batch: list[asktell.Trial] = []
                while len(batch) < min(width, n_iter - len(self.results)):
                    if self.optimizer.trials and self.optimizer.stop_reason not in (None, "budget"):
                        break
                    batch.append(self.optimizer.ask())
                if not batch:
                    break
                done = parallel(
                    delayed(self._validation.run)(self.params_of(trial.id), index)
                    for trial in batch
                    for index in folds
                )
                for place, trial in enumerate(batch):
                    score = self._tell(trial, done[place * len(folds) : (place + 1) * len(folds)])
                    if verbose:
                        print(f"[{trial.id + 1}/{n_iter}] {score:.6g} {self.params_of(trial.id)}")
                self._save()

    def _scores(self, folds: list[Fold]) -> Any:
        scores = [fold["test_scores"] for fold in folds]
        picked = [
            s.get(self._metric or next(iter(s))) if isinstance(s, dict) else s for s in scores
        ]
        return np.array(picked, dtype=float)  # a failure becomes NaN, whatever error_score is

    def _tell(self, trial: asktell.Trial, folds: list[Fold]) -> float:
        for fold in folds:
            error = fold.pop("exception", None)
            self.first_error = self.first_error or error
        scores, stderr = self._scores(folds), None
        if np.isfinite(scores).all():
            earlier = [s for s in map(self._scores, self.results[-100:]) if np.isfinite(s).all()]
            stderr = paired_stderr(scores, earlier)
        predictions = self._validation.predictions(folds)
        self.optimizer.tell(trial, scores.mean(), stderr=stderr, predictions=predictions)
        self.results.append(folds)
        return float(scores.mean())
