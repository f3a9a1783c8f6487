"""Scoring kept predictions by the user's `scoring`, for a model that was never fitted as such."""

import contextlib
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from .._common.rows import Rows
from .._common.scoring import members, needs_only_answers
from .folds import CrossValidation


class OutOfFold:
    """The folds' test rows whose predictions are kept. `metric` picks one of several.

    Attributes:
        rows: The index in the data of each kept prediction.
    """

    def __init__(self, validation: CrossValidation, metric: str | None) -> None:
        self._validation, self._metric = validation, metric
        tests = [np.arange(len(validation.rows))[test] for _, test in validation.splits]
        self.rows = validation.thinned(tests)
        self._folds = validation.thinned([np.full(len(t), fold) for fold, t in enumerate(tests)])
        self._scorer, self._params = validation.scorer, validation.score_params
        if isinstance(named := members(self._scorer), dict) and not self._params:
            self._scorer = named[metric or next(iter(named))]  # the others would only cost time

    def scores(self, like: Any, predictions: Any, counted: Any = True) -> Any:
        """The score of each predicted fold on its `counted` rows, or NaN if the scorer fails.

        `like` is an unfitted model of the kind that made the predictions.
        """
        scores = np.full(self._folds[len(predictions) - 1] + 1, np.nan)
        with contextlib.suppress(Exception):
            for fold in range(len(scores)):
                chosen = np.flatnonzero((self._folds == fold) & counted)
                scores[fold] = self._score(like, predictions[chosen], self.rows[chosen])
        return scores

    def _score(self, like: Any, predictions: Any, indices: Any) -> Any:
        validation, X = self._validation, self._validation.rows.X
        assert validation.targets is not None
        if (
            needs_only_answers(self._scorer, like, self._params)
            or get_tags(like).input_tags.pairwise
        ):
            X = np.empty((len(validation.rows), 0))  # a copy of the rows would go unread
        rows = Rows(X, validation.rows.y, self._params).take(BaseEstimator(), indices)
        model = validation.targets.stand_in(like, predictions, rows.X)
        found = self._scorer(model, *rows.args, **rows.params)
        return found[self._metric or next(iter(found))] if isinstance(found, dict) else found
