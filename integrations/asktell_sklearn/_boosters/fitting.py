"""Training a booster through its own `fit`, stopped by the clock or by rows that it watches."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit, StratifiedShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from .._common import clock
from .._common.libraries import has_no_metric, library_of, settings_of, with_aliases
from .._common.rows import Rows

_HELD_OUT = 0.15
# LightGBM's wrap-up takes long only after many rounds. Once a fit reaches `_MANY_ROUNDS`, the
# wrap-up is timed on `_SAMPLED_ROUNDS` of them.
_MANY_ROUNDS, _SAMPLED_ROUNDS = 400, 50
# A parameter of `fit` for the training rows -> the one that takes the same for the watched rows.
_WATCHED_AS = {
    "xgboost": {
        "sample_weight": "sample_weight_eval_set",
        "base_margin": "base_margin_eval_set",
        "group": "eval_group",
        "qid": "eval_qid",
    },
    "lightgbm": {
        "sample_weight": "eval_sample_weight",
        "init_score": "eval_init_score",
        "group": "eval_group",
    },
}


class Stopwatch:
    """Says after each round whether training must stop.

    Args:
        deadline: The `clock.now()` at which to stop.
        gives_up: Is given the `ticks`, and returns True to stop before the deadline.

    Attributes:
        ticks: For each round, the time at which the fit would have returned, had it been the last.
        wrap_up: The seconds per round that the library needs to finish once training ends.
    """

    def __init__(
        self, deadline: float, gives_up: Callable[[list[float]], bool] | None = None
    ) -> None:
        self._deadline, self._gives_up = deadline, gives_up
        self.ticks: list[float] = []
        self.has_rung, self.wrap_up = False, 0.0

    def is_up(self) -> bool:
        self.ticks.append(now := clock.now() + self.wrap_up * len(self.ticks))
        self.has_rung = now >= self._deadline or bool(self._gives_up and self._gives_up(self.ticks))
        return self.has_rung


def watched_split(
    model: Any, rows: Any, y: Any, groups: Any, queries: Any, in_order: bool
) -> tuple[Any, Any]:
    """Split a fold's training rows into those to fit and those to watch."""
    labels = np.asarray(y)[rows]
    labels = labels.ravel() if labels.shape[1:] == (1,) else labels
    has_classes = is_classifier(model) and labels.ndim == 1
    groups = queries if groups is None else groups
    if in_order:
        cut = len(rows) - max(1, round(_HELD_OUT * len(rows)))
        if queries is not None:  # back to where that query starts
            cut = int(np.argmax(queries[rows] == queries[rows[cut]])) or cut
        fit, watch = np.arange(cut), np.arange(cut, len(rows))
    else:
        kind = ShuffleSplit
        if groups is not None and len(np.unique(groups := np.asarray(groups)[rows])) > 1:
            kind = GroupShuffleSplit
        elif has_classes:
            counts = np.unique(labels, return_counts=True)[1]
            if counts.min() > 1 and _HELD_OUT * len(rows) >= len(counts):
                kind = StratifiedShuffleSplit
        splitter = kind(1, test_size=_HELD_OUT, random_state=0)
        fit, watch = next(
            splitter.split(rows, labels, groups if kind is GroupShuffleSplit else None)
        )
    if has_classes:  # the model must learn every class that the fold has
        is_known = np.isin(labels[watch], np.unique(labels[fit]))
        fit, watch = np.r_[fit, watch[~is_known]], watch[is_known] if is_known.any() else watch
    if queries is not None:  # a query's rows must stay together
        fit, watch = np.sort(fit), np.sort(watch)
    return rows[fit], rows[watch]


def down_to_booster(model: Any, fit: Rows, watch: Rows | None) -> tuple[Any, Rows, Any]:
    """Fit the steps before the booster. Returns the booster, and the rows as they reach it."""
    while isinstance(model, Pipeline):
        fit, watch = _through_pipeline(model, fit, watch)
        model = model.steps[-1][1]
    return model, fit, watch


def _fit(booster: Any, rows: Rows, params: dict[str, Any], stopwatch: Stopwatch | None) -> None:
    if stopwatch is None:
        booster.fit(rows.X, rows.y, **params)
        return
    is_up, ticks = stopwatch.is_up, stopwatch.ticks
    if library_of(booster) == "lightgbm":
        import lightgbm

        def check_time(state: Any) -> None:
            if len(ticks) == _MANY_ROUNDS:
                stopwatch.wrap_up = _wrap_up_time(state.model)
            if is_up():
                raise lightgbm.EarlyStopException(state.iteration, state.evaluation_result_list)

        check_time.order = 99  # type: ignore[attr-defined]  # after the library's own
        callbacks = [*(params.get("callbacks") or ()), check_time]
        booster.fit(rows.X, rows.y, **params | {"callbacks": callbacks})
    else:
        import xgboost

        class CheckTime(xgboost.callback.TrainingCallback):
            def after_iteration(self, *_: Any, **__: Any) -> bool:
                return is_up()

        own, booster.callbacks = booster.callbacks, [CheckTime(), *(booster.callbacks or ())]
        try:
            booster.fit(rows.X, rows.y, **params)
        finally:
            booster.callbacks = own


def _wrap_up_time(booster: Any) -> float:
    """The seconds per round that LightGBM needs to write its trees as text and read them back.

    It does so at the end of every fit. On few rows, that takes half as long as growing them did.
    """

    def seconds(rounds: int) -> float:
        start = clock.now()
        type(booster)(model_str=booster.model_to_string(num_iteration=rounds))
        return clock.now() - start

    return max(seconds(1 + _SAMPLED_ROUNDS) - seconds(1), 0) / _SAMPLED_ROUNDS


def fit_rounds(model: Any, rows: Rows, stopwatch: Stopwatch) -> None:
    """Fit a booster, or a Pipeline that ends in one."""
    booster, rows, _ = down_to_booster(model, rows, None)
    _fit(booster, rows, rows.params, stopwatch)


def fit_until_stalled(
    model: Any, fit: Rows, watch: Rows, patience: int, limit: int, stopwatch: Stopwatch | None
) -> int:
    """Fit a booster, or a Pipeline that ends in one, and return its best number of rounds."""
    model, fit, watch = down_to_booster(model, fit, watch)
    library = library_of(model) or ""
    weights = with_class_weights(model, fit.y, watch.y, watch.params.get("sample_weight"))
    given = watch.params | {"sample_weight": weights}
    extra: dict[str, Any] = {
        watched: [given[name]]
        for name, watched in _WATCHED_AS[library].items()
        if given.get(name) is not None
    }
    settings: dict[str, Any] = {"n_estimators": limit, "early_stopping_rounds": int(patience)}
    if has_no_metric(model) and fit.params.get("eval_metric") is None:
        # Each setting brings back the objective's default metric, which early stopping needs.
        settings |= (
            {"metric": ""} if library == "lightgbm" else {"disable_default_eval_metric": False}
        )
    model.set_params(**with_aliases(model, settings))
    if library == "xgboost":
        extra |= {"eval_set": [(watch.X, watch.y)], "verbose": False}
        _fit(model, fit, extra | fit.params, stopwatch)
        return int(getattr(model, "best_iteration", 0)) + 1
    # LightGBM 4.7 prefers eval_X and eval_y, but does not encode the labels in eval_y.
    if "eval_set" in inspect.signature(model.fit).parameters:
        extra["eval_set"] = [(watch.X, watch.y)]
    else:
        extra |= {"eval_X": watch.X, "eval_y": watch.y}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The argument 'eval_set' is deprecated")
        _fit(model, fit, fit.params | extra, stopwatch)
    return int(model.best_iteration_ or model.n_estimators_)


def with_class_weights(booster: Any, trained: Any, watched: Any, weights: Any) -> Any:
    """The watched rows' weights, times those that training gives to their classes.

    The libraries leave the latter out, so the watched loss would rise from the first round.
    """
    settings, trained, watched = settings_of(booster), np.asarray(trained), np.asarray(watched)
    if not is_classifier(booster) or trained.size != len(trained):
        return weights
    classes, first, counts = np.unique(trained, return_index=True, return_counts=True)
    factors = np.ones(len(classes))
    if library_of(booster) == "lightgbm" and "class_weight" in settings:
        factors *= compute_sample_weight(settings["class_weight"], trained.ravel())[first]
    if len(classes) == 2:
        factors[1] *= settings.get("scale_pos_weight", 1)
        if str(settings.get("is_unbalance")).lower() == "true":
            factors *= counts.max() / counts
    if (factors == 1).all():
        return weights
    places = np.searchsorted(classes, watched.ravel()).clip(max=len(classes) - 1)
    factors = np.where(
        classes[places] == watched.ravel(), factors[places], 1
    )  # the training rows may lack a class
    return factors if weights is None else factors * np.asarray(weights)


class _Receiver(BaseEstimator):  # type: ignore[misc]
    """Stands in for a Pipeline's last step, to show what would reach it."""

    def __init__(self, step: Any) -> None:
        self.step = step

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.step)

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        self.rows_ = Rows(X, y, params)
        return self

    def predict(self, X: Any, **params: Any) -> Any:
        return X


def _through_pipeline(pipeline: Any, fit: Rows, other: Rows | None) -> tuple[Rows, Any]:
    """Fit all steps but the last, and return both sets of rows as the last would get them."""
    name, last = pipeline.steps[-1]
    pipeline.steps[-1] = name, (receiver := _Receiver(last))
    try:
        pipeline.fit(fit.X, fit.y, **fit.params)
        if other is not None:
            for_last, for_earlier = _routed(pipeline, name, other.params)
            other = Rows(pipeline.predict(other.X, **for_earlier), other.y, for_last)
    finally:
        pipeline.steps[-1] = name, last
    return receiver.rows_, other


def _routed(pipeline: Any, last: str, params: dict[str, Any]) -> tuple[Any, Any]:
    """What the last step's `fit` gets of `params`, and what the others need to transform."""
    if not get_config()["enable_metadata_routing"]:
        own = {name: value for name, value in params.items() if name.startswith(f"{last}__")}
        return {name.removeprefix(f"{last}__"): value for name, value in own.items()}, {}
    wanted = get_routing_for_object(pipeline).consumes("predict", params)
    for_last = dict(process_routing(pipeline, "fit", **params)[last]["fit"])
    return for_last, {name: params[name] for name in wanted}
