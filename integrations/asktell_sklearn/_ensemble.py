"""The model that predicts for a search with `ensemble=True`."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from ._common.scoring import as_shares, from_shares, share_methods


def _members_have(method: str) -> Any:
    return available_if(lambda self: hasattr(self.estimators[0], method))


class Ensemble(BaseEstimator):  # type: ignore[misc]
    """Fitted models that predict together.

    Attributes:
        estimators: The fitted members. The first is the best single model.
        weights: They sum to 1.
        indices: The members' rows in `cv_results_`.
    """

    def __init__(self, estimators: list[Any], weights: Any, indices: list[int]) -> None:
        self.estimators = estimators
        self.weights = weights
        self.indices = indices
        self._votes = False

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimators[0])

    @property
    def classes_(self) -> Any:
        return self.estimators[0].classes_

    def _shares(self, model: Any, X: Any, method: str | None = None) -> Any:
        method = method or next(name for name in share_methods(model) if hasattr(model, name))
        shares = as_shares(
            np.asarray(getattr(model, method)(X)), method, model.classes_, self.classes_
        )
        return shares / shares.sum(axis=1, keepdims=True)

    def predict_by_votes(self) -> None:
        """Average the members' votes, for models that do not predict their likeliest class."""
        self._votes = True

    def _answer(self, method: str, X: Any) -> Any:
        if len(self.estimators) == 1:
            return getattr(self.estimators[0], method)(X)
        pairs = zip(self.weights, self.estimators, strict=True)
        if not is_classifier(self) or method not in (
            *share_methods(self.estimators[0]),
            "predict_log_proba",
        ):
            return sum(weight * getattr(model, method)(X) for weight, model in pairs)
        source = "predict" if method == "predict" and self._votes else None
        shares = sum(weight * self._shares(model, X, source) for weight, model in pairs)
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
