"""Finding a booster's number of rounds on rows held out of its own training fold."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit, StratifiedShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import _check_method_params

from ._boosters import library_of

MAX_ROUNDS = 5000
_HELD_OUT = 0.15


def watched_split(model: Any, rows: Any, y: Any, groups: Any, in_order: bool) -> tuple[Any, Any]:
    """Split a fold's training rows into those to fit and those to watch."""
    if in_order:
        cut = max(1, round(_HELD_OUT * len(rows)))
        return rows[:-cut], rows[-cut:]
    labels, splitter = np.asarray(y)[rows], ShuffleSplit
    if groups is not None:
        splitter, groups = GroupShuffleSplit, np.asarray(groups)[rows]
    elif is_classifier(model) and labels.ndim == 1:
        counts = np.unique(labels, return_counts=True)[1]
        if counts.min() > 1 and _HELD_OUT * len(rows) >= len(counts):
            splitter = StratifiedShuffleSplit
    fit, watch = next(splitter(1, test_size=_HELD_OUT, random_state=0).split(rows, labels, groups))
    return rows[fit], rows[watch]


@dataclass
class Rows:
    X: Any
    y: Any
    params: dict[str, Any]

    def take(self, rows: Any) -> "Rows":
        params = _check_method_params(self.X, self.params, indices=rows)
        return Rows(_safe_indexing(self.X, rows), _safe_indexing(self.y, rows), params)


def fit_until_stalled(model: Any, fit: Rows, watch: Rows, patience: int) -> int:
    """Fit a booster, or a Pipeline that ends in one, and return its best number of rounds."""
    if isinstance(model, Pipeline):
        prefix = f"{model.steps[-1][0]}__"

        def for_last(rows: Rows, X: Any) -> Rows:
            own = {
                k.removeprefix(prefix): v for k, v in rows.params.items() if k.startswith(prefix)
            }
            return Rows(X, rows.y, own)

        X_fit, X_watch = fit.X, watch.X
        if len(model) > 1:
            head = model[:-1]
            earlier = {k: v for k, v in fit.params.items() if not k.startswith(prefix)}
            X_fit, X_watch = head.fit_transform(fit.X, fit.y, **earlier), head.transform(watch.X)
            model.steps[:-1] = head.steps  # with a memory, the fitted steps are clones
        return fit_until_stalled(
            model[-1], for_last(fit, X_fit), for_last(watch, X_watch), patience
        )
    weights = watch.params.get("sample_weight")
    extra: dict[str, Any] = {"eval_set": [(watch.X, watch.y)]}
    if library_of(model) == "xgboost":
        extra |= {
            "verbose": False,
            "sample_weight_eval_set": None if weights is None else [weights],
        }
        model.set_params(early_stopping_rounds=patience).fit(fit.X, fit.y, **extra | fit.params)
        return int(model.best_iteration) + 1
    import lightgbm

    if "eval_X" in inspect.signature(model.fit).parameters:
        extra = {"eval_X": watch.X, "eval_y": watch.y}
    callbacks = [*fit.params.get("callbacks", ()), lightgbm.early_stopping(patience, verbose=False)]
    extra |= {"callbacks": callbacks, "eval_sample_weight": None if weights is None else [weights]}
    model.fit(fit.X, fit.y, **fit.params | extra)
    return int(model.best_iteration_ or model.n_estimators)
