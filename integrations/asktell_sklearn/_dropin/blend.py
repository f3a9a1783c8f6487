"""A weighted average of candidates, chosen greedily on their out-of-fold predictions.

The method is that of Caruana et al., "Ensemble selection from libraries of models" (2004).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .folds import CrossValidation

MOST_CANDIDATES = 24  # only this many of the best candidates are considered
_MOST_MEMBERS = 8
_PICKS = 20  # with replacement; so each weight is a multiple of one in twenty
# An unfinished candidate is mixed in at the weight `_NEWCOMER`. It runs on if that saves the share
# `_WORTH_FINISHING` of the loss.
_NEWCOMER, _WORTH_FINISHING = 0.25, 0.001
_SMALLEST_SHARE = 1e-6  # one confident mistake must not decide everything


class Blend:
    """Greedy weights that minimize log loss or squared error, which are smoother than a scorer.

    Args:
        predictions: Each candidate's out-of-fold predictions. The first is the best, and is kept.
        costs: The cost of making each a member. Those after the first sum to at most `affordable`.
    """

    def __init__(
        self,
        predictions: Sequence[Any],
        validation: CrossValidation,
        costs: Any = None,
        affordable: float = math.inf,
    ) -> None:
        assert validation.targets is not None
        self._are_shares, truth = validation.targets.classes is not None, validation.true_values()
        self._truth, self._row_weights = truth.reshape(len(truth), -1), np.ones(len(truth))
        if (given := validation.score_params.get("sample_weight")) is not None:
            self._row_weights = validation.thinned(
                [np.asarray(given)[t] for _, t in validation.splits]
            )
        stack = np.array([self._against_truth(each) for each in predictions])
        costs = np.r_[0, np.zeros(len(stack) - 1) if costs is None else costs[1:]]
        counts, total = np.eye(len(stack))[0], stack[0]
        for picks in range(2, _PICKS + 1):
            is_member = counts > 0
            may_join = costs <= affordable - costs[is_member].sum()
            is_allowed = is_member | (may_join & (is_member.sum() < _MOST_MEMBERS))
            pick = np.where(is_allowed, self._loss((total + stack) / picks), np.inf).argmin()
            counts[pick] += 1
            total = total + stack[pick]
        self.weights, self._blend = counts / _PICKS, total / _PICKS

    def _against_truth(self, predictions: Any) -> Any:
        """The share of the true class, or the residuals. Either can be averaged over models."""
        truth = self._truth[: len(predictions)]
        found = predictions.reshape(truth.shape)
        if not self._are_shares:
            return found - truth
        return (
            (found * truth).sum(axis=1, keepdims=True)
            if truth.shape[1] > 1
            else 1 - abs(truth - found)
        )

    def _loss(self, values: Any) -> Any:
        errors = (
            -np.log(np.maximum(values, _SMALLEST_SHARE)) if self._are_shares else np.square(values)
        )
        return errors.sum(axis=-1) @ self._row_weights[: values.shape[-2]]

    def gains_from(self, predictions: Any) -> bool:
        """Whether some of a newcomer would help, going by its predictions for the first folds."""
        blend, newcomer = self._blend[: len(predictions)], self._against_truth(predictions)
        mixed = blend + _NEWCOMER * (newcomer - blend)
        return bool(self._loss(mixed) < (1 - _WORTH_FINISHING) * self._loss(blend))
