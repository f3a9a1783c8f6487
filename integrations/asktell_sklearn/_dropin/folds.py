"""Fitting and scoring one candidate on one fold, through the estimator's own `fit`."""

import contextlib
import math
import pickle
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from .._boosters.fitting import fit_until_stalled, watched_split
from .._common.callbacks import Task
from .._common.libraries import (
    can_stop_early,
    final_step,
    library_of,
    limit_threads,
    main_name,
    most_rounds,
    no_patience,
    own_patience,
    settings_of,
    silence,
    useful_threads,
    with_aliases,
)
from .._common.rows import Rows
from .._common.scoring import Answers, Targets, needs_only_answers, score
from .._deadline import before
from .._frames.model import Table, TableModel
from .._metrics import TRAINING_ROWS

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
class CrossValidation:
    estimator: Any
    rows: Rows
    splits: list[Split]  # made once, so that every candidate meets the same folds
    scorer: Any
    score_params: dict[str, Any] = field(default_factory=dict)
    error_score: Any = "raise"
    train_scores: bool = False
    patience: int | None = None  # by default, a booster's own
    usual_patience: int | None = None  # for a booster with none of its own
    allowance: float = math.inf  # the seconds that a booster may train on one fold
    groups: Any = None
    table: Table | None = None
    threads: int | None = None  # for each fit, if several run at once
    targets: Targets | None = None  # with these, the out-of-fold predictions are kept
    may_predict: bool = False  # whether those are worth a call that the scorer did not make

    def configured(self, params: dict[str, Any]) -> Any:
        """An unfitted copy of the estimator, with a candidate's parameters."""
        model = clone(self.estimator).set_params(**clone(params, safe=False))
        if aliases := {k: v for k, v in with_aliases(model, params).items() if k not in params}:
            model.set_params(**aliases)
        if self.table:
            model.set_params(**self.table.renamed(model.get_params(deep=False)))
        booster = final_step(model)[1]
        if self.usual_patience and library_of(booster) == "lightgbm":
            searched = {main_name("lightgbm", name.rpartition("__")[2]) for name in params}
            if "min_child_samples" in searched and "feature_pre_filter" not in settings_of(booster):
                booster.set_params(feature_pre_filter=False)  # so that one binning serves all
        if own_patience(booster) and not can_stop_early(booster):  # it would ask for rows to watch
            model.set_params(**no_patience(model))
        silence(model)
        return model

    def share_cores(self, model: Any, rows: int, most: int | None) -> None:
        """`most` is one fit's share, if several run at once."""
        booster = final_step(model)[1]
        if self.usual_patience and library_of(booster):  # against the clock
            useful = useful_threads(rows * self.rows.width)
            limit_threads(booster, min(useful, most or useful))
        if most:
            limit_threads(model, most)

    def for_table(self, model: Any) -> Any:
        return TableModel(model, self.table) if self.table and self.table.is_needed else model

    def patience_of(self, model: Any) -> int | None:
        """None if this candidate is not stopped early, or watches rows of the user's."""
        booster = final_step(model)[1]
        if self.rows.has_eval_set or not can_stop_early(booster):
            return None
        return self.given_patience(model) or self.usual_patience

    def given_patience(self, model: Any) -> int | None:
        return self.patience or own_patience(final_step(model)[1])

    def scored_rows(self, model: Any, indices: Any, trained_on: Any = None) -> Rows:
        return Rows(self.rows.X, self.rows.y, self.score_params).take(model, indices, trained_on)

    def stride(self) -> int:
        """Of the folds' test rows, end to end, the predictions for one in so many are kept."""
        width = 1 if self.targets is None else self.targets.at([0]).size
        return 1 + width * sum(len(test) for _, test in self.splits) // _MAX_PREDICTIONS

    def thinned(self, parts: Sequence[Any]) -> Any:
        """One array from one for each of the first folds."""
        return np.concatenate(parts)[:: self.stride()]

    def true_values(self) -> Any:
        """What the out-of-fold predictions are compared with; None if there are none."""
        if self.targets is None:
            return None
        return self.thinned([self.targets.at(test) for _, test in self.splits])

    def take_predictions(self, folds: list[Fold]) -> Any:
        """Takes the out-of-fold predictions out of the folds' results."""
        parts = [fold.pop("predictions", None) for fold in folds]
        is_whole = len(parts) == len(self.splits) and all(part is not None for part in parts)
        return self.thinned(parts) if is_whole else None

    def run(
        self,
        params: dict[str, Any],
        index: int,
        task: Task | None = None,
        deadline: float = math.inf,
        keeps_model: bool = False,
    ) -> Fold | None:
        """Fit and score one fold. None if the deadline came first."""
        return before(deadline, lambda: self._run(params, index, task or Task(), keeps_model))

    def _run(self, params: dict[str, Any], index: int, task: Task, keeps_model: bool) -> Fold:
        train, test = map(np.asarray, self.splits[index])
        bare, fold = self.configured(params), new_fold(train)
        self.share_cores(bare, len(train), self.threads)
        start = time.perf_counter()
        model, rows = self.for_table(bare), self.rows.take(bare, train)
        try:
            with task.running(rows, model):
                if patience := self.patience_of(bare):
                    limit = most_rounds(final_step(bare)[1], params)
                    fit, watch = self._watched(bare, train)
                    end = time.time() + self.allowance
                    fold["rounds"] = fit_until_stalled(model, fit, watch, patience, limit, end)
                    trained = min(fold["rounds"] + patience * (time.time() < end), limit)
                    fold["round_time"] = (time.perf_counter() - start) / trained
                else:
                    model.fit(*rows.args, **rows.params)
        except Exception as error:
            if self.error_score == "raise":
                raise
            note_failure(fold, error)
        fold["fit_time"] = time.perf_counter() - start
        if not fold["fit_error"]:
            self._assess(model, bare, train, test, fold)
            fold |= {"model": model} if keeps_model else {}
        return fold

    def _watched(self, model: Any, train: Any) -> tuple[Rows, Rows]:
        # If every fold tests on rows after its training rows, they are a time series.
        in_order = all(np.max(earlier) < np.min(later) for earlier, later in self.splits)
        train = np.flatnonzero(train) if train.dtype == bool else train
        queries = self.rows.queries(model)
        fit, watch = watched_split(model, train, self.rows.y, self.groups, queries, in_order)
        return self.rows.take(model, fit), self.rows.take(model, watch)

    def _assess(self, model: Any, bare: Any, train: Any, test: Any, fold: Fold) -> None:
        start, rows = time.perf_counter(), self.scored_rows(bare, test, train)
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
            fold["predictions"] = self.targets.predicted(answers, len(rows), self.may_predict)
        fold["score_time"] = time.perf_counter() - start
        if self.train_scores:
            fold["train_scores"] = score(self.scorer, model, trained, self.error_score)
        getattr(model, "__dict__", {}).pop(TRAINING_ROWS, None)
