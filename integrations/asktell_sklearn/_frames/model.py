"""A booster that takes an ordinary DataFrame, and labels of any kind."""

import functools
import inspect
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import accuracy_score
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from .._common.libraries import final_step, library_of, mode_of, settings_of
from .._common.rows import Rows
from .columns import BY_COLUMN, Abilities, ColumnEncoder, is_frame

_HISTOGRAM_BOOSTERS = HistGradientBoostingClassifier, HistGradientBoostingRegressor


@dataclass
class Table:
    """How a search encodes its data set. That uses no target, so all folds may share it."""

    encoder: ColumnEncoder | None
    is_needed: bool  # if not, the booster trains by itself, and the encoder only guards `predict`


def table_for(estimator: Any, rows: Rows) -> Table | None:
    encoder = _encoder_for(estimator, rows)
    # A class with a single row leaves a gap in the numbers of the fold without it.
    is_needed = _needs_numbers(estimator, rows.y, fewest_rows=2) or (encoder and encoder.is_needed)
    return Table(encoder, bool(is_needed)) if encoder or is_needed else None


def _encoder_for(model: Any, rows: Rows) -> ColumnEncoder | None:
    """An encoder for a booster's DataFrame, or None. A Pipeline prepares its own columns."""
    library = library_of(model)
    if not is_frame(rows.X) or not (library or isinstance(model, _HISTOGRAM_BOOSTERS)):
        return None
    settings = settings_of(model) or {k: v for k, v in model.get_params().items() if v is not None}
    by_column = BY_COLUMN & {*settings, *rows.params}
    abilities = Abilities(
        library,
        most_levels=None if library else settings["max_bins"],
        takes_categories=mode_of(settings) != "linear" and settings.get("tree_method") != "exact",
        may_add=not by_column and isinstance(settings.get("categorical_features", ""), str),
        is_ranker="Ranker" in type(model).__name__,
    )
    return ColumnEncoder(rows.X, abilities)


def category_switch(model: Any, encoder: ColumnEncoder | None) -> dict[str, bool]:
    """The setting without which XGBoost would refuse the encoded columns, if it lacks it."""
    is_off = settings_of(model).get("enable_categorical") is False
    return {"enable_categorical": True} if is_off and encoder and encoder.has_categories else {}


def _needs_numbers(estimator: Any, y: Any, fewest_rows: int = 1) -> bool:
    """Whether XGBoost would refuse these labels."""
    if y is None or library_of(final_step(estimator)[1]) != "xgboost":
        return False
    if not is_classifier(estimator) or type_of_target(y) not in ("binary", "multiclass"):
        return False
    classes, counts = np.unique(y, return_counts=True)
    return not are_numbered(classes) or bool((counts[:-1] < fewest_rows).any())


def are_numbered(classes: Any) -> bool:
    """Whether these are the labels that XGBoost takes."""
    return bool(classes.tolist() == list(range(len(classes)))) and not classes.dtype.hasobject


class TableModel(MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """An encoder that is learned in `fit`, and a booster, which is fitted in place.

    The booster's attributes, parameters and methods can be used on it directly.

    Attributes:
        encoder_: The encoder of the columns, or None if `fit` had no DataFrame.
        labels_: The classes, if the booster knows them only by their places here; otherwise None.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "table" in state:  # earlier releases held the encoder as a parameter
            state["encoder_"] = state.pop("table").encoder
        super().__setstate__(state)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "estimator":
            raise AttributeError(name)
        found = getattr(self.estimator, name)
        if inspect.ismethod(found) and list(inspect.signature(found).parameters)[:1] == ["X"]:
            return functools.update_wrapper(functools.partial(self._on_encoded, found), found)
        return found

    def _on_encoded(self, method: Any, /, X: Any, *args: Any, **options: Any) -> Any:
        return method(self.transform_columns(X), *args, **options)

    def __getitem__(self, step: Any) -> Any:
        return self.estimator[step]

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)

    def __sklearn_is_fitted__(self) -> bool:
        return "labels_" in vars(self)

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.estimator)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**(self.estimator.get_params() if deep else {}), **super().get_params(deep=False)}

    def set_params(self, **params: Any) -> Self:
        self.estimator = params.pop("estimator", self.estimator)
        own = self.estimator.get_params()  # a Pipeline's step may be named "estimator" too
        self.estimator.set_params(
            **{k if k in own else k.removeprefix("estimator__"): v for k, v in params.items()}
        )
        return self

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        rows = Rows(X, y, params)
        rows = self.learn(rows, _encoder_for(self.estimator, rows))
        self.estimator.fit(*rows.args, **rows.params)
        return self

    def learn(self, rows: Rows, encoder: ColumnEncoder | None) -> Rows:
        """Adopt the encoder, note the labels, and return the rows to train the booster on."""
        self.encoder_ = encoder
        self.labels_ = np.unique(rows.y) if _needs_numbers(self.estimator, rows.y) else None
        if switch := category_switch(self.estimator, encoder):
            self.estimator.set_params(**switch)
        return self.encode(rows)

    def encode(self, rows: Rows) -> Rows:
        params = rows.params | (self.encoder_.renamed(rows.params) if self.encoder_ else {})
        for name, value in rows.params.items():
            if value is None:
                continue
            if name.rpartition("__")[2] == "eval_set":  # the user's own rows to watch
                pairs = [value] if isinstance(value, tuple) and len(value[0]) != 2 else value
                params[name] = [self.encode(Rows(X, y, {})).args for X, y in pairs]
            elif name == "eval_X" and isinstance(value, tuple):
                params[name] = tuple(map(self.transform_columns, value))
            elif name in ("eval_X", "X_val"):
                params[name] = self.transform_columns(value)
        y = rows.y if self.labels_ is None else np.searchsorted(self.labels_, np.ravel(rows.y))
        return Rows(self.transform_columns(rows.X), y, params)

    def transform_columns(self, X: Any) -> Any:
        """`X` as the booster gets it."""
        check_is_fitted(self)
        return self.encoder_.transform(X) if self.encoder_ else X

    @property
    def classes_(self) -> Any:
        return self.estimator.classes_ if self.labels_ is None else self.labels_

    @property
    def n_features_in_(self) -> Any:
        return len(self.encoder_.columns) if self.encoder_ else self.estimator.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        if self.encoder_ is None:
            return self.estimator.feature_names_in_
        return np.fromiter(self.encoder_.columns, dtype=object)

    @property
    def feature_importances_(self) -> Any:
        """One importance for each column of the DataFrame, summed over those derived from it."""
        found = self.estimator.feature_importances_
        return np.bincount(self.encoder_.sources, found) if self.encoder_ else found

    def predict(self, X: Any, **options: Any) -> Any:
        found = self.estimator.predict(self.transform_columns(X), **options)
        return found if self.labels_ is None or found.dtype.kind == "f" else self.labels_[found]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        if is_classifier(self):  # a label that training never saw has no number
            return accuracy_score(y, self.predict(X), sample_weight=sample_weight)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.estimator.score(self.transform_columns(X), y, **weights)
