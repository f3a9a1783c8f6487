"""Cross-validation of one candidate, with what an optimizer can learn beside the mean score."""

import numbers
import time
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.utils.metaestimators import _safe_split
from sklearn.utils.validation import _check_method_params

import asktell

from ._early_stopping import Rows, fit_until_stalled, watched_split
from ._metrics import TRAINING_ROWS

_MAX_PREDICTIONS = 20_000  # more rows than this teach an optimizer nothing new
Fold = dict[str, Any]


@dataclass
class CrossValidation:
    estimator: Any
    X: Any
    y: Any
    splits: list[tuple[Any, Any]]  # made once, so that every candidate meets the same folds
    scorer: Any
    fit_params: dict[str, Any] = field(default_factory=dict)
    score_params: dict[str, Any] = field(default_factory=dict)
    error_score: Any = "raise"
    train_scores: bool = False
    patience: int | None = None
    groups: Any = None
    predicts: bool = False

    def __post_init__(self) -> None:
        self._targets: Any = self._encode_targets() if self.predicts else None
        self.predicts = self._targets is not None

    def _encode_targets(self) -> Any:
        if self.y is None or not (is_classifier(self.estimator) or is_regressor(self.estimator)):
            return None
        y = np.asarray(self.y)
        y = y.ravel() if y.shape[1:] == (1,) else y
        try:
            if is_regressor(self.estimator):
                return y.astype(float) if np.isfinite(y.astype(float)).all() else None
            self._classes = np.unique(y)
        except (TypeError, ValueError):  # the estimator will have the better message
            return None
        if y.ndim != 1 or not 1 < len(self._classes) <= 100:
            return None
        one_hot = (y[:, None] == self._classes).astype(float)
        return one_hot[:, 1] if len(self._classes) == 2 else one_hot

    def _thinned(self, parts: Sequence[Any]) -> Any:
        joined = np.concatenate(parts)
        return joined[:: 1 + joined.size // _MAX_PREDICTIONS]

    def targets(self) -> Any:
        """What `predictions` are compared with; None if the task has no such thing."""
        return (
            self._thinned([self._targets[test] for _, test in self.splits])
            if self.predicts
            else None
        )

    def predictions(self, folds: list[Fold]) -> Any:
        """Takes the out-of-fold predictions out of the folds' results."""
        parts = [fold.pop("predictions", None) for fold in folds]
        return None if any(part is None for part in parts) else self._thinned(parts)

    def _predict(self, model: Any, X: Any, shape: tuple[int, ...]) -> Any:
        if is_regressor(self.estimator):
            found = np.asarray(model.predict(X), dtype=float)
        elif not np.array_equal(getattr(model, "classes_", ()), self._classes):
            return None
        elif hasattr(model, "predict_proba"):
            found = np.asarray(model.predict_proba(X))
            found = found[:, 1] if len(shape) == 1 else found
        elif hasattr(model, "decision_function"):
            found = expit(2 * model.decision_function(X))  # a margin of 1 is about 0.9
        else:
            return None
        return found.reshape(shape) if found.size == np.prod(shape) else None

    def run(self, params: dict[str, Any], index: int) -> Fold:
        """Fit and score one fold. The keys are those that scikit-learn's searches use."""
        train, test = map(np.asarray, self.splits[index])
        model = clone(self.estimator).set_params(**clone(params, safe=False))
        X_train, y_train = _safe_split(model, self.X, self.y, train)
        X_test, y_test = _safe_split(model, self.X, self.y, test, train)
        fold: Fold = {
            "fit_error": None,
            "score_time": 0.0,
            "test_scores": None,
            "train_scores": None,
        }
        start = time.perf_counter()
        try:
            self._fit(model, X_train, y_train, train, test, fold)
        except Exception as error:
            if self.error_score == "raise":
                raise
            fold["fit_error"], fold["exception"] = traceback.format_exc(), error
        fold["fit_time"] = time.perf_counter() - start
        if fold["fit_error"]:
            return fold
        train_params = _check_method_params(self.X, self.score_params, indices=train)
        test_params = _check_method_params(self.X, self.score_params, indices=test)
        setattr(model, TRAINING_ROWS, (X_train, y_train, train_params))
        fold["test_scores"] = self._score(model, X_test, y_test, test_params)
        fold["score_time"] = time.perf_counter() - start - fold["fit_time"]
        if self.train_scores:
            fold["train_scores"] = self._score(model, X_train, y_train, train_params)
        if self.predicts and fold["test_scores"] is not None:
            fold["predictions"] = self._predict(model, X_test, self._targets[test].shape)
        return fold

    def _fit(self, model: Any, X: Any, y: Any, train: Any, test: Any, fold: Fold) -> None:
        if self.patience is None:
            params = _check_method_params(self.X, self.fit_params, indices=train)
            model.fit(*((X,) if y is None else (X, y)), **params)
            return
        # If every fold tests on rows after its training rows, they are a time series.
        in_order = all(np.max(before) < np.min(after) for before, after in self.splits)
        parts = watched_split(model, train, self.y, self.groups, in_order)
        fit, watch = map(Rows(self.X, self.y, self.fit_params).take, parts)
        fold["rounds"] = fit_until_stalled(model, fit, watch, self.patience)

    def _score(self, model: Any, X: Any, y: Any, params: dict[str, Any]) -> Any:
        """A number, or a dict of numbers; None stands for a scorer that failed."""
        try:
            scores = self.scorer(model, *((X,) if y is None else (X, y)), **params)
        except Exception:
            if self.error_score == "raise":
                raise
            scores = traceback.format_exc()

        def checked(score: Any) -> float | None:
            if isinstance(score, str):  # how scikit-learn reports one failed scorer of several
                warnings.warn(
                    f"Scoring failed, so the score is error_score:\n{score}", stacklevel=1
                )
                return None
            if not isinstance(score, numbers.Real) and getattr(score, "ndim", None) != 0:
                raise asktell.AskTellTypeError(f"scoring must return a number, not {score!r:.80}")
            return float(score)

        return (
            {k: checked(v) for k, v in scores.items()}
            if isinstance(scores, dict)
            else checked(scores)
        )


def paired_stderr(scores: Any, earlier: Any) -> float | None:
    """The standard error of a mean over folds, beyond what all candidates share.

    A hard fold is hard for every candidate, and that part of the spread moves all their scores
    alike. So each fold's typical offset, among the better half of earlier candidates, is removed.
    """
    if len(scores) < 3 or len(earlier) < 2:
        return None
    earlier = np.asarray(earlier)
    better = earlier[earlier.mean(axis=1) >= np.median(earlier.mean(axis=1))]
    return float(np.std(scores - better.mean(axis=0), ddof=1) / np.sqrt(len(scores)))
