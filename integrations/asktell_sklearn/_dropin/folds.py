"""Fitting and scoring one candidate on one fold, through the estimator's own `fit`."""

import contextlib
import math
import pickle
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from .._common import clock
from .._common.callbacks import Task
from .._common.libraries import limit_threads
from .._common.rows import Rows
from .._common.scoring import (
    METHODS,
    TRAINING_ROWS,
    Answers,
    Targets,
    labels_of,
    needs_only_answers,
    score,
)

_MAX_PREDICTIONS = 20_000  # more than these teach an optimizer or an ensemble nothing new
Fold = dict[str, Any]  # the keys are those that scikit-learn's searches use, and a few more
Split = tuple[Any, Any]


def new_fold(train: Any) -> Fold:
    return {
        "rows": int(np.count_nonzero(train)) if np.asarray(train).dtype == bool else len(train),
        "fit_error": None,
        "fit_time": 0.0,
        "score_time": 0.0,
        "test_scores": None,
        "train_scores": None,
    }


def note_failure(fold: Fold, error: Exception) -> None:
    fold["fit_error"] = "".join(traceback.format_exception(error))
    with contextlib.suppress(Exception):  # it may have to travel from another process
        pickle.loads(pickle.dumps(error))
        fold["exception"] = error


@dataclass
class FoldJob:
    """One candidate on one fold."""

    params: dict[str, Any]
    index: int
    task: Task = field(default_factory=Task)
    is_own: bool = False  # whether these are the estimator's own settings
    seconds: float = math.inf  # a fit that can be stopped is given up after this long
    allowance: float = math.inf  # seconds after which a booster is scored as it stands


@dataclass
class CrossValidation:
    estimator: Any
    rows: Rows
    splits: list[Split]  # made once, so that every candidate meets the same folds
    scorer: Any
    score_params: dict[str, Any] = field(default_factory=dict)
    error_score: Any = "raise"
    train_scores: bool = False
    threads: int | None = None  # for each fit, if several run at once
    targets: Targets | None = None  # with these, the out-of-fold predictions are kept
    may_predict: bool = False  # whether to predict for them even if the scorer did not

    def completed(self, params: dict[str, Any]) -> dict[str, Any]:
        """A point of the space, and whatever else must be set for it to take effect."""
        return params

    def configured(self, params: dict[str, Any]) -> Any:
        """An unfitted copy of the estimator, with a candidate's parameters."""
        return clone(self.estimator).set_params(**clone(params, safe=False))

    def share_cores(self, model: Any, rows: int, most: int | None) -> None:
        """Limit the model's threads to `most`, its share of the cores when several fits run."""
        if most:
            limit_threads(model, most)

    def fit(self, model: Any, rows: Rows, task: Task) -> Any:
        """Fit the model, and return the object that predicts, which a subclass may wrap."""
        with task.running(rows, model):
            model.fit(*rows.args, **rows.params)
        return model

    def scored_rows(self, model: Any, indices: Any, trained_on: Any = None) -> Rows:
        return Rows(self.rows.X, self.rows.y, self.score_params).take(model, indices, trained_on)

    def stride(self) -> int:
        """The step at which the folds' test rows, end to end, have their predictions kept."""
        width = 1 if self.targets is None else self.targets.at([0]).size
        return 1 + width * sum(len(test) for _, test in self.splits) // _MAX_PREDICTIONS

    def thinned(self, parts: Sequence[Any]) -> Any:
        """Join one array for each of the first folds, and keep every `stride`-th row."""
        return np.concatenate(parts)[:: self.stride()]

    def true_values(self) -> Any:
        """What the out-of-fold predictions are compared with; None if there are none."""
        if self.targets is None:
            return None
        return self.thinned([self.targets.at(test) for _, test in self.splits])

    def take_predictions(self, folds: list[Fold], needs_all: bool = True) -> Any:
        """Takes the out-of-fold predictions out of the folds' results."""
        parts = [fold.pop("predictions", None) for fold in folds]
        is_enough = len(parts) == len(self.splits) or not needs_all
        return self.thinned(parts) if is_enough and all(p is not None for p in parts) else None

    def run(self, job: FoldJob) -> Fold | None:
        """Fit and score one fold. None if the fit was given up."""
        train, test = map(np.asarray, self.splits[job.index])
        bare, fold = self.configured(job.params), new_fold(train)
        self.share_cores(bare, len(train), self.threads)
        start = clock.now()
        try:
            if (model := self._fit_fold(job, bare, train, fold)) is None:
                return None
        except Exception as error:
            if self.error_score == "raise":
                raise
            note_failure(fold, error)
        fold["fit_time"] = clock.now() - start
        if not fold["fit_error"]:
            self._assess(model, bare, train, test, fold)
        return fold

    def _fit_fold(self, job: FoldJob, model: Any, train: Any, fold: Fold) -> Any:
        return self.fit(model, self.rows.take(model, train), job.task)

    def _assess(self, model: Any, bare: Any, train: Any, test: Any, fold: Fold) -> None:
        start, rows = clock.now(), self.scored_rows(bare, test, train)
        answers = Answers(model, lambda method: getattr(model, method)(rows.X))
        is_plain = needs_only_answers(self.scorer, bare, self.score_params)
        if self.train_scores or not is_plain:
            trained = self.scored_rows(bare, train)
        if not is_plain:
            with contextlib.suppress(AttributeError):
                setattr(model, TRAINING_ROWS, (trained.X, trained.y, trained.params))
        fold["test_scores"] = score(
            self.scorer, answers if is_plain else model, rows, self.error_score
        )
        if self.targets is not None and fold["test_scores"] is not None:
            self._keep_predictions(self.targets, answers, len(rows), fold)
        fold["score_time"] = clock.now() - start
        if self.train_scores:
            fold["train_scores"] = score(self.scorer, model, trained, self.error_score)
        getattr(model, "__dict__", {}).pop(TRAINING_ROWS, None)

    def _keep_predictions(self, targets: Targets, answers: Answers, rows: int, fold: Fold) -> None:
        asked = list(answers.given)
        fold["predictions"] = targets.predicted(
            answers, rows, METHODS if self.may_predict else asked
        )
        if self.may_predict and targets.classes is not None and fold["predictions"] is not None:
            # With a tuned threshold, say, a model does not predict its likeliest class.
            votes = targets.predicted(answers, rows, ["predict"])
            if votes is not None and (labels_of(votes) != labels_of(fold["predictions"])).any():
                fold["votes"] = True
                if asked == ["predict"]:  # only the votes explain the score
                    fold["predictions"] = votes
