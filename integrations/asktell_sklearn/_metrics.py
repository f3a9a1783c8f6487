"""Metrics from high-energy physics and from imbalanced classification."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring, log_loss, make_scorer
from sklearn.utils import check_array, check_consistent_length, column_or_1d

import asktell

from ._common.scoring import TRAINING_ROWS


def ams(signal: float, background: float, *, regularization: float = 10.0) -> float:
    """The approximate median significance of the selected signal and background weight."""
    total = background + regularization
    if not (signal >= 0 and background >= 0 and total > 0):
        raise asktell.AskTellValueError(
            f"ams needs signal and background of at least 0, and some background or "
            f"regularization; got {signal}, {background} and {regularization}"
        )
    return math.sqrt(max(0.0, 2 * ((signal + total) * math.log1p(signal / total) - signal)))


def ams_score(
    y_true: Any,
    y_score: Any,
    *,
    sample_weight: Any = None,
    top: float = 0.15,
    totals: tuple[float, float] | None = None,
    regularization: float = 10.0,
) -> float:
    """The AMS of the events with the highest scores. The larger label is the signal.

    Args:
        top: The share of events to select. Events that tie at the cut share its places.
        totals: The (signal, background) weight of the full sample. Each class is rescaled to
            it, which makes splits of different sizes comparable.
    """
    labels, scores = column_or_1d(y_true), column_or_1d(check_array(y_score, ensure_2d=False))
    weights = np.ones(len(labels)) if sample_weight is None else np.array(sample_weight, float)
    check_consistent_length(labels, scores, weights)
    classes, is_signal = np.unique(labels, return_inverse=True)
    if len(classes) != 2:
        raise asktell.AskTellValueError(f"ams_score needs two classes, not {classes.tolist()}")
    if not 0 < top <= 1:
        raise asktell.AskTellValueError(f"top must be above 0 and at most 1, not {top}")
    places = max(1, round(top * len(scores)))
    cut = np.partition(scores, -places)[-places]
    selected = (scores > cut) + (scores == cut) * (places - (scores > cut).sum()) / (
        scores == cut
    ).sum()
    sums = np.bincount(is_signal, weights * selected)[::-1]
    if totals is not None:
        sums = sums * totals / np.bincount(is_signal, weights)[::-1]
    return ams(float(sums[0]), float(sums[1]), regularization=regularization)


def d_ams(test: float, train: float, *, kappa: float = 1.5) -> float:
    """The test score, less `kappa` times its shortfall from the training score.

    From Tani et al. (2021), eq. 8, with the sign of their later code. It suits any score where
    larger is better.
    """
    return test - kappa * max(0.0, train - test)


def balanced_log_loss(
    y_true: Any, y_proba: Any, *, sample_weight: Any = None, floor: float = 0.0
) -> float:
    """The mean over classes of each class's own log loss.

    Args:
        floor: With two classes, first lift the chance p of the larger label to p + floor (1 - p).
            That bounds the price of one confident miss of a rare class.
    """
    if floor:
        chances = np.asarray(y_proba, float)
        if not 0 < floor < 1 or (chances.ndim == 2 and chances.shape[1] > 2):
            raise asktell.AskTellValueError(
                f"floor must be from 0 to below 1, and needs two classes; got {floor}"
            )
        chances = chances[:, -1] if chances.ndim == 2 else chances
        y_proba = chances + floor * (1 - chances)
    labels = column_or_1d(y_true)
    weights = np.ones(len(labels)) if sample_weight is None else np.asarray(sample_weight, float)
    check_consistent_length(labels, weights)
    classes = np.unique(labels, return_inverse=True)[1]
    return float(
        log_loss(labels, y_proba, sample_weight=weights / np.bincount(classes, weights)[classes])
    )


def balanced_log_loss_scorer(**options: Any) -> Any:
    """A scorer of the negated `balanced_log_loss`, with its options."""
    return make_scorer(
        balanced_log_loss, response_method="predict_proba", greater_is_better=False, **options
    )


def ams_scorer(**options: Any) -> Any:
    """A scorer of `ams_score`, with its options."""
    return make_scorer(ams_score, response_method=("predict_proba", "decision_function"), **options)


def d_ams_scorer(*, kappa: float = 1.5, **options: Any) -> Any:
    """`ams_scorer` under `penalized_scorer`. Give `totals`, or the two splits do not compare."""
    return penalized_scorer(ams_scorer(**options), kappa=kappa)


def penalized_scorer(scoring: Any, *, kappa: float = 1.5) -> Any:
    """Any scorer, or scorer's name, with the overfitting penalty of `d_ams`.

    Only `AskTellSearchCV` shows a scorer the training rows. Elsewhere this warns, and gives the
    score without a penalty.
    """
    if not kappa >= 0:
        raise asktell.AskTellValueError(f"kappa must be at least 0, not {kappa}")
    return _PenalizedScorer(scoring, kappa)


class _PenalizedScorer:
    def __init__(self, scoring: Any, kappa: float) -> None:
        self._scoring, self._kappa = scoring, kappa

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        scorer = check_scoring(estimator, self._scoring)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        test = float(scorer(estimator, X, y, **weights))
        if not hasattr(estimator, TRAINING_ROWS):
            warnings.warn(
                "the training rows are unknown, so the score has no penalty", stacklevel=2
            )
            return test
        X_train, y_train, train_params = getattr(estimator, TRAINING_ROWS)
        return d_ams(
            test, float(scorer(estimator, X_train, y_train, **train_params)), kappa=self._kappa
        )

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of every scorer in a dict."""
        return True

    def __repr__(self) -> str:
        return f"penalized_scorer({self._scoring!r}, kappa={self._kappa})"
