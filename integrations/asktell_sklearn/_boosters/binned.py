"""Training XGBoost and LightGBM round by round, on folds that are binned only once.

Their estimators bin the data in every `fit`, so this goes through the native interfaces. It does
so only for set-ups in which that gives the model that the estimator would.
"""

import numbers
import threading
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils.class_weight import compute_sample_weight

from .._common import clock
from .._common.libraries import (
    by_main_name,
    final_step,
    has_no_metric,
    library_of,
    main_name,
    mode_of,
    settings_of,
)
from .._common.rows import Rows
from .._common.scoring import needs_only_answers
from .._frames.model import are_numbered
from .fitting import down_to_booster, with_class_weights
from .validation import BoosterValidation

_PLAIN_CLASSES = {"LGBMClassifier", "LGBMRegressor", "XGBClassifier", "XGBRegressor"}
_GIVE_PROBABILITIES = {None, "binary", "multiclass", "binary:logistic", "multi:softprob"}
_NEED_THE_ESTIMATOR = {"callbacks", "feature_weights", "feature_types", "updater", "process_type"}
_NOT_FOR_LIGHTGBM = {"n_estimators", "early_stopping_rounds", "class_weight", "importance_type"}
_XGBOOST_MAXIMIZES = ("auc", "pre", "map@", "ndcg", "ams", "interval-regression-accuracy")
# Each fold keeps at most this many binnings.
_BINNINGS_KEPT = 3


class Booster(Protocol):
    def add_round(self, number: int) -> None: ...
    def look(self) -> tuple[float, Any]:
        """The library's loss on the fold's test rows, and its predictions for them."""


@dataclass
class _FoldData:
    train: Rows
    test: Rows
    scored: Rows  # the test rows as the scorer gets them
    seconds: float = 0.0  # the time to prepare the fold and bin it once
    binnings: dict[str, Any] = field(default_factory=dict)


class BinnedFolds:
    def __init__(self, validation: BoosterValidation) -> None:
        self._validation, self._folds = validation, dict[int, _FoldData]()
        self.targets = validation.targets
        self._prefix = final_step(validation.estimator)[0]
        names = {name.rpartition("__")[2] for name in validation.rows.params}
        self._is_possible = (
            self.targets is not None
            and self.targets.at([0]).ndim == 1 + self._is_multiclass
            and names <= {"sample_weight"}
            and not validation.train_scores
            and needs_only_answers(validation.scorer, validation.estimator, validation.score_params)
        )

    @property
    def _is_multiclass(self) -> bool:
        return self.classes is not None and len(self.classes) > 2

    @property
    def classes(self) -> Any:
        return None if self.targets is None else self.targets.classes

    def accepts(self, model: Any, params: dict[str, Any]) -> bool:
        booster = final_step(model)[1]
        if not self._is_possible or not all(name.startswith(self._prefix) for name in params):
            return False
        if type(booster).__name__ not in _PLAIN_CLASSES or library_of(booster) is None:
            return False
        settings = settings_of(booster)
        if is_classifier(booster):
            takes_labels = library_of(booster) == "lightgbm" or self._validation.table is not None
            if not (takes_labels or are_numbered(self.classes)):
                return False
            if settings.get("objective") not in _GIVE_PROBABILITIES:
                return False
        return (
            mode_of(settings) in ("trees", "goss")
            and settings.get("tree_method", "hist") in ("hist", "auto")
            and isinstance(settings.get("random_state", 0), numbers.Integral)
            and not has_no_metric(booster)
            and not any(map(_holds_code, settings.values()))
            and not _NEED_THE_ESTIMATOR & settings.keys()
        )

    def forget(self) -> None:
        """Drop the binned data. Call this when the folds have changed."""
        self._folds.clear()

    def setup_time(self, index: int) -> float:
        return self._folds[index].seconds

    def scored_rows(self, index: int) -> Rows:
        return self._folds[index].scored

    def start(self, model: Any, index: int) -> Booster:
        """A booster of no rounds yet, with the settings of `model`, on one fold."""
        booster, start = final_step(model)[1], clock.now()
        if is_new := index not in self._folds:
            self._folds[index] = self._prepare(model, index)
        data = self._folds[index]
        kind = _XGBoost if library_of(booster) == "xgboost" else _LightGBM
        started = kind(booster, data, self.classes)
        if is_new:
            data.seconds = clock.now() - start
        if len(data.binnings) > _BINNINGS_KEPT:
            del data.binnings[next(iter(data.binnings))]
        return started

    def _prepare(self, model: Any, index: int) -> _FoldData:
        validation = self._validation
        train, test = (validation.rows.take(model, part) for part in validation.splits[index])
        scored, model = validation.scored_rows(model, validation.splits[index][1]), clone(model)
        scored.X = None  # the scorer gets ready predictions, so it never reads X
        _, train, test = down_to_booster(model, train, test)
        for rows in (train, test):
            rows.y = np.ravel(rows.y)
            if validation.table and validation.table.is_needed and validation.table.encoder:
                rows.X = validation.table.encoder.transform(rows.X)
        return _FoldData(train, test, scored)


def _holds_code(value: Any) -> bool:
    return any(map(_holds_code, value)) if isinstance(value, list | tuple) else callable(value)


def _labels(rows: Rows, classes: Any) -> Any:
    return rows.y.astype(float) if classes is None else np.searchsorted(classes, rows.y)


def _test_weights(model: Any, data: _FoldData) -> Any:
    return with_class_weights(
        model, data.train.y, data.test.y, data.test.params.get("sample_weight")
    )


def _weighting(model: Any) -> list[Any]:
    settings = settings_of(model)
    return [settings.get(name) for name in ("class_weight", "scale_pos_weight", "is_unbalance")]


class _LightGBM:
    def __init__(self, model: Any, data: _FoldData, classes: Any) -> None:
        import lightgbm

        params = self._native_params(model, classes)
        binning = lightgbm.Dataset(data.train.X, params=params).get_params()
        if params.get("feature_pre_filter", True):  # it drops the columns that no leaf could use
            binning["min_child_samples"] = settings_of(model).get("min_child_samples")
        if (key := repr([binning, _weighting(model)])) not in data.binnings:
            weights = data.train.params.get("sample_weight")
            if model.class_weight is not None:
                by_class = compute_sample_weight(model.class_weight, data.train.y)
                weights = by_class if weights is None else by_class * np.asarray(weights)
            labels = _labels(data.train, classes)
            train = lightgbm.Dataset(_array(data.train.X), labels, weight=weights, params=params)
            test = train.create_valid(
                _array(data.test.X),
                _labels(data.test, classes),
                weight=_test_weights(model, data),
                params=params,
            )
            data.binnings[key] = train.construct(), test.construct()
        train, test = data.binnings[key]
        self._booster = lightgbm.Booster(params, train).add_valid(test, "test")
        self._thread = threading.current_thread()
        self._verbose = by_main_name("lightgbm", params).get("verbose")

    @staticmethod
    def _native_params(model: Any, classes: Any) -> dict[str, Any]:
        import joblib

        settings, count = settings_of(model), 0 if classes is None else len(classes)
        threads = settings.get("n_jobs") or joblib.cpu_count(only_physical_cores=True)
        usual = {0: "regression", 2: "binary"}.get(count, "multiclass")
        decided = {
            "objective": settings.get("objective", usual),
            "n_jobs": threads if threads > 0 else max(joblib.cpu_count() + 1 + threads, 1),
        } | ({"num_class": count} if count > 2 else {})
        return decided | {
            name: value
            for name, value in model.get_params().items()
            if value is not None
            and main_name("lightgbm", name) not in {*_NOT_FOR_LIGHTGBM, *decided}
        }

    def add_round(self, number: int) -> None:
        if self._thread is not threading.current_thread():
            import lightgbm

            # Each thread has its own level of logging, which only a call with parameters sets.
            self._thread, params = threading.current_thread(), {"verbose": self._verbose}
            lightgbm.Dataset(np.arange(99.0)[:, None], params=params | {"n_jobs": 1}).construct()
        self._booster.update()

    def look(self) -> tuple[float, Any]:
        seen = []

        def keep(predictions: Any, _: Any) -> tuple[str, float, bool]:
            seen.append(predictions.copy())
            return "", 0.0, False

        _, _, value, is_gain = self._booster.eval_valid(keep)[0][:4]
        return -value if is_gain else value, seen[0]


class _XGBoost:
    def __init__(self, model: Any, data: _FoldData, classes: Any) -> None:
        import xgboost

        params = model.get_xgb_params()
        if isinstance(params.get("eval_metric"), tuple):
            params["eval_metric"] = list(params["eval_metric"])
        if classes is not None and len(classes) > 2:
            params |= {"objective": "multi:softprob", "num_class": len(classes)}
        reading = {"missing": model.missing, "enable_categorical": model.enable_categorical}
        if (key := repr([model.max_bin, reading, _weighting(model)])) not in data.binnings:
            reading["nthread"] = model.n_jobs
            train = xgboost.QuantileDMatrix(
                _array(data.train.X),
                _labels(data.train, classes),
                weight=data.train.params.get("sample_weight"),
                max_bin=model.max_bin,
                **reading,
            )
            labels, weights = _labels(data.test, classes), _test_weights(model, data)
            test = xgboost.DMatrix(_array(data.test.X), labels, weight=weights, **reading)
            data.binnings[key] = train, test
        self._train, self._test = data.binnings[key]
        self._booster = xgboost.Booster(params, [self._train, self._test])
        self._configured = partial(xgboost.config_context, verbosity=model.verbosity)

    def add_round(self, number: int) -> None:
        # The first round sets XGBoost's global verbosity, so the context restores it.
        with nullcontext() if number else self._configured():
            self._booster.update(self._train, number)

    def look(self) -> tuple[float, Any]:
        # Both calls use the predictions that XGBoost keeps up to date as trees are added.
        metric, _, value = self._booster.eval(self._test, "test").split()[-1].rpartition(":")
        metric = metric.removeprefix("test-")
        is_gain = metric == "map" or metric.startswith(_XGBOOST_MAXIMIZES)
        predictions = self._booster.predict(self._test, validate_features=False)
        return -float(value) if is_gain else float(value), predictions


def _array(X: Any) -> Any:
    """Convert lists and arrays of objects to floats, as the estimators do."""
    is_loose = isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.kind == "O")
    return np.asarray(X, dtype=float) if is_loose else X
