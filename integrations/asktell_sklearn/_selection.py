"""FeatureTuner's last step: keep the scales, and each feature, only if the evidence is there."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.parallel import Parallel, delayed

from ._common.scoring import labels_of
from ._dropin.folds import CrossValidation, FoldJob

SCALES = "scaler__scales"


@dataclass
class Assessment:
    params: dict[str, Any]
    score: float
    errors: Any  # the squared error of each row, out of fold; None without predictions
    mistakes: (
        Any  # 1 for each row of the wrong class, if the scorer sees only labels; else `errors`
    )


def _rise(errors: Any, over: Any) -> float:
    """How much larger the errors are, in standard errors."""
    rise = errors - over
    return float(rise.mean() * math.sqrt(len(rise)) / rise.std()) if rise.std() else 0.0


class Selection:
    def __init__(self, validation: CrossValidation, parallel: Parallel, tried: int) -> None:
        self._validation, self._parallel = validation, parallel
        self._truth = validation.true_values()
        response = getattr(validation.scorer, "_response_method", "predict")
        self._counts_labels = is_classifier(validation.estimator) and response == "predict"
        # The scales were fitted to these very rows. The best of so many candidates would lead by
        # about this many standard errors even if none were better.
        self._proof = math.sqrt(2 * math.log(max(tried, 2)))

    def assess(self, params: dict[str, Any]) -> Assessment:
        validation, errors, mistakes = self._validation, None, None
        folds = self._parallel(
            delayed(validation.run)(FoldJob(params, i)) for i in range(len(validation.splits))
        )
        if (predictions := validation.take_predictions(folds)) is not None:
            errors = np.square(predictions - self._truth).reshape(len(self._truth), -1).sum(axis=1)
            mistakes = errors
            if self._counts_labels:  # surer predictions of the same labels are no gain there
                mistakes = 1.0 * (labels_of(predictions) != labels_of(self._truth))
        score = np.array([fold["test_scores"] for fold in folds], dtype=float).mean()
        return Assessment(params, float(score), errors, mistakes)

    def beats(self, scaled: Assessment, plain: Assessment) -> bool:
        if scaled.errors is None or plain.errors is None:
            return not scaled.score < plain.score
        return (
            scaled.score >= plain.score and _rise(scaled.mistakes, plain.mistakes) <= -self._proof
        )

    def without_unproven(self, kept: Assessment, plain: Assessment, evidence: float) -> Assessment:
        """A search over many scales keeps some useless features, because they happened to fit.

        Small losses add up, so none is taken that leaves the model no better than `plain`.
        """
        for feature in kept.params[SCALES].argsort():
            scales = kept.params[SCALES]
            if kept.errors is None or not scales[feature] or np.count_nonzero(scales) == 1:
                continue
            fewer = np.where(np.arange(len(scales)) == feature, 0.0, scales)
            without = self.assess(kept.params | {SCALES: fewer})
            if without.errors is not None:
                rise = _rise(without.errors, kept.errors)
                if rise <= (evidence if self.beats(without, plain) else 0):
                    kept = without
        return kept
