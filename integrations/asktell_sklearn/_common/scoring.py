"""Scoring a model on some rows, so that it predicts them once and the answers can be reused."""

import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.utils import get_tags

import asktell

from .libraries import final_step
from .rows import Rows
from .sklearn_private import MultimetricScorer, PassthroughScorer, Scorer

METHODS = ("predict_proba", "decision_function", "predict")
_USUAL_SCORES = ClassifierMixin.score, RegressorMixin.score  # accuracy and R²
_MOST_CLASSES = 100
# The attribute under which a search leaves a fold's training rows on the fitted model.
TRAINING_ROWS = "_asktell_training_rows"


class Answers:
    """Stands in for a fitted model before a scorer, on one set of rows.

    Args:
        like: The model, or one of its kind.
        answer: Gives the result of a method of the model, by name. It is asked once for each.
        rows: If given, a question about any other `X` is refused.
    """

    def __init__(
        self, like: Any, answer: Callable[[str], Any], classes: Any = None, rows: Any = None
    ) -> None:
        self.like, self._answer, self._rows = like, answer, rows
        self.given: dict[str, Any] = {}
        if classes is not None:
            self.classes_ = classes

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.like)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "like":
            raise AttributeError(name)
        found = getattr(self.like, name)
        if name not in (*METHODS, "predict_log_proba"):
            return found

        def method(X: Any = None) -> Any:
            if self._rows is not None and X is not self._rows:
                raise LookupError("there are no predictions for these rows")
            if name not in self.given:
                self.given[name] = self._answer(name)
            return self.given[name]

        method.__name__ = name  # scikit-learn reads it
        return method

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        usual = ClassifierMixin if is_classifier(self) else RegressorMixin
        return usual.score(self, X, y, sample_weight)


def members(scorer: Any) -> Any:
    """The scorers by name, if there are several; otherwise the scorer."""
    return getattr(scorer, "_scorers", scorer)


def needs_only_answers(scorer: Any, estimator: Any, score_params: dict[str, Any]) -> bool:
    """Whether a scorer reads nothing of a model but its predictions for the rows at hand."""
    if isinstance(scorer, MultimetricScorer):
        parts = members(scorer).values()
        return all(needs_only_answers(part, estimator, score_params) for part in parts)
    if isinstance(scorer, PassthroughScorer):
        model = final_step(estimator)[1]
        is_usual = getattr(type(model), "score", None) in _USUAL_SCORES
        allowed = {"sample_weight"} if model is estimator else set()  # a Pipeline routes them
        has_type = is_classifier(estimator) or is_regressor(estimator)
        return is_usual and has_type and score_params.keys() <= allowed
    return type(scorer) is Scorer


def score(scorer: Any, model: Any, rows: Rows, error_score: Any) -> Any:
    """Call the scorer. Returns a number or a dict of numbers, with None where a scorer failed.

    A failure gives a warning, unless `error_score` is None.
    """
    try:
        scores = scorer(model, *rows.args, **rows.params)
    except Exception:
        if error_score == "raise":
            raise
        scores = _Failure(traceback.format_exc())
    if isinstance(scores, dict):
        # Text is how scikit-learn reports one failed scorer of several.
        is_own = isinstance(scorer, MultimetricScorer)
        return {
            name: _checked(
                _Failure(value) if is_own and isinstance(value, str) else value, error_score
            )
            for name, value in scores.items()
        }
    return _checked(scores, error_score)


class _Failure(str):
    """The traceback of a scorer."""


def _checked(score: Any, error_score: Any) -> float | None:
    if isinstance(score, _Failure):
        if error_score is not None:
            warnings.warn(f"Scoring failed, so the score is error_score:\n{score}", stacklevel=1)
        return None
    try:
        return float(asktell.as_floats(score).item())
    except (TypeError, ValueError):
        raise asktell.AskTellTypeError(f"scoring must return a number, not {score!r:.80}") from None


class Targets:
    """The true values as numbers: themselves, or a 1 in the column of each row's class."""

    def __init__(self, values: Any, classes: Any = None) -> None:
        self._values, self.classes = values, classes

    @classmethod
    def of(cls, estimator: Any, y: Any) -> "Targets | None":
        """The targets of a regression or a plain classification, or None for any other task."""
        if y is None or not (is_classifier(estimator) or is_regressor(estimator)):
            return None
        try:
            y = np.asarray(y)
            y = y.ravel() if y.shape[1:] == (1,) else y
            if is_regressor(estimator):
                return cls(y.astype(float)) if np.isfinite(y.astype(float)).all() else None
            classes, codes = np.unique(y, return_inverse=True)
        except (TypeError, ValueError):  # the estimator will have the better message
            return None
        return cls(codes, classes) if y.ndim == 1 and 1 < len(classes) <= _MOST_CLASSES else None

    def at(self, indices: Any) -> Any:
        """The targets of these rows. With two classes, only the second class has a column."""
        if self.classes is None:
            return self._values[indices]
        return self._narrowed(np.eye(len(self.classes))[self._values[indices]])

    def _narrowed(self, columns: Any) -> Any:
        return columns[:, 1] if len(self.classes) == 2 else columns

    def predicted(self, answers: Answers, rows: int, methods: Iterable[str]) -> Any:
        """The predictions in the form of `at`, by the first of `methods` that suits; or None."""
        suitable = ("predict",) if self.classes is None else share_methods(answers.like)
        method = next((m for m in suitable if m in methods and hasattr(answers, m)), None)
        if method is None:
            return None
        try:
            found = np.asarray(getattr(answers, method)())
            if self.classes is None:
                found = found.astype(float).reshape(rows, *self._values.shape[1:])
            else:
                found = self._narrowed(as_shares(found, method, answers.classes_, self.classes))
        except Exception:  # no score depends on this, so it must not end the search
            return None
        return found if len(found) == rows and np.isfinite(found).all() else None

    def stand_in(self, like: Any, predictions: Any, X: Any = None) -> Answers:
        """A model that gives these predictions for `X`, and has no answer for other rows."""

        def answer(method: str) -> Any:
            is_number = self.classes is None
            return predictions if is_number else from_shares(predictions, method, self.classes)

        model = Answers(like, answer, self.classes, X)
        setattr(model, TRAINING_ROWS, (None, None, {}))
        return model


def labels_of(shares: Any) -> Any:
    """The place of each row's likeliest class."""
    return shares > 0.5 if shares.ndim == 1 else shares.argmax(axis=1)


def share_methods(model: Any) -> tuple[str, ...]:
    """The methods of a classifier that may give a value for each class, the most telling first."""
    is_by_pairs = getattr(final_step(model)[1], "decision_function_shape", None) == "ovo"
    return tuple(name for name in METHODS if not (is_by_pairs and name == "decision_function"))


def as_shares(found: Any, method: str, own_classes: Any, classes: Any) -> Any:
    """A classifier's answers as a share for each of `classes`, of which it may know only some."""
    if method == "predict":
        return (np.ravel(found)[:, None] == classes).astype(float)
    if method == "decision_function":  # a margin of 1 is about 0.9
        found = expit(2 * np.c_[-found, found]) if found.ndim == 1 else softmax(2 * found, axis=1)
    shares = np.zeros((len(found), len(classes)))
    shares[:, np.searchsorted(classes, own_classes)] = found
    return shares


def from_shares(shares: Any, method: str, classes: Any) -> Any:
    """What a method of a classifier would answer, given its share for each class."""
    shares = np.c_[1 - shares, shares] if shares.ndim == 1 else shares
    if method == "predict":
        return classes[shares.argmax(axis=1)]
    if method == "predict_proba":
        return shares
    logs = np.log(np.maximum(shares, np.finfo(shares.dtype).tiny))
    return logs[:, 1] - logs[:, 0] if method == "decision_function" and len(classes) == 2 else logs
