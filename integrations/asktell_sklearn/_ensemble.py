"""A weighted average of candidates, chosen greedily on their out-of-fold predictions.

The method is that of Caruana et al., "Ensemble selection from libraries of models" (2004).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from ._scoring import as_shares, from_shares

MOST_CANDIDATES = 24  # the best so many are considered
_MOST_MEMBERS = 8
_PICKS = 20  # with replacement; so each weight is a multiple of one in twenty
_SMALLEST_SHARE = 1e-6  # one confident mistake must not decide everything


def greedy_weights(
    predictions: Sequence[Any],
    truth: Any,
    row_weights: Any,
    are_shares: bool,
    costs: Any,
    affordable: float = math.inf,
) -> Any:
    """A weight for each candidate. The first is the best; the others' `costs` must be afforded.

    It minimizes log loss or squared error, which are smoother than most scorers.
    """
    stack = np.array(predictions, dtype=float).reshape(len(predictions), len(truth), -1)
    truth = truth.reshape(len(truth), -1)
    if are_shares:  # only the share of the true class matters
        stack = (stack * truth if truth.shape[1] > 1 else 1 - abs(truth - stack)).sum(axis=2)
    counts, total, costs = np.eye(len(stack))[0], stack[0], np.r_[0, costs[1:]]
    for picks in range(2, _PICKS + 1):
        blends = (total + stack) / picks
        if are_shares:
            errors = -np.log(np.maximum(blends, _SMALLEST_SHARE))
        else:
            errors = np.square(blends - truth).sum(axis=2)
        losses, is_member = np.average(errors, axis=1, weights=row_weights), counts > 0
        may_join = (costs <= affordable - costs[is_member].sum()) & (
            is_member.sum() < _MOST_MEMBERS
        )
        pick = np.where(is_member | may_join, losses, np.inf).argmin()
        counts[pick] += 1
        total = total + stack[pick]
    return counts / counts.sum()


def _members_have(method: str) -> Any:
    return available_if(lambda self: hasattr(self.estimators[0], method))


class Ensemble(BaseEstimator):  # type: ignore[misc]
    """
    Attributes:
        estimators: The fitted members. The first is the best single model.
        weights: They sum to 1.
        indices: The members' rows in `cv_results_`.
    """

    def __init__(self, estimators: list[Any], weights: Any, indices: list[int]) -> None:
        self.estimators = estimators
        self.weights = weights
        self.indices = indices

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimators[0])

    @property
    def classes_(self) -> Any:
        return self.estimators[0].classes_

    def _shares(self, model: Any, X: Any) -> Any:
        methods = ("predict_proba", "decision_function", "predict")
        method = next(method for method in methods if hasattr(model, method))
        shares = as_shares(
            np.asarray(getattr(model, method)(X)), method, model.classes_, self.classes_
        )
        return shares / shares.sum(axis=1, keepdims=True)

    def _answer(self, method: str, X: Any) -> Any:
        if len(self.estimators) == 1:
            return getattr(self.estimators[0], method)(X)
        pairs = zip(self.weights, self.estimators, strict=True)
        if not is_classifier(self):
            return sum(weight * model.predict(X) for weight, model in pairs)
        shares = sum(weight * self._shares(model, X) for weight, model in pairs)
        return from_shares(shares, method, self.classes_)

    def predict(self, X: Any) -> Any:
        return self._answer("predict", X)

    @_members_have("predict_proba")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Any:
        return self._answer("predict_proba", X)

    @_members_have("predict_log_proba")  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Any:
        return self._answer("predict_log_proba", X)

    @_members_have("decision_function")  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any) -> Any:
        return self._answer("decision_function", X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        usual = accuracy_score if is_classifier(self) else r2_score
        return usual(y, self.predict(X), sample_weight=sample_weight)
