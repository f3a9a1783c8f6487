"""A booster that takes an ordinary DataFrame, and labels of any kind."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import accuracy_score
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target

from .._common.libraries import final_step, library_of, mode_of, settings_of
from .._common.rows import Rows
from .columns import Abilities, ColumnEncoder, is_frame

_HISTOGRAM_BOOSTERS = HistGradientBoostingClassifier, HistGradientBoostingRegressor
# Settings with an entry for each column, which added columns would put out of step.
_BY_COLUMN = {
    "monotone_constraints",
    "interaction_constraints",
    "feature_contri",
    "feature_types",
    "feature_weights",
    "feature_name",
    "max_bin_by_feature",
    "monotonic_cst",
    "interaction_cst",
}
_NAME_COLUMNS = {*_BY_COLUMN, "categorical_feature", "categorical_features"}


@dataclass
class Table:
    """How to encode one data set. It uses no target, so all folds may share it."""

    encoder: ColumnEncoder | None
    numbers_labels: bool
    is_needed: bool  # if not, the booster trains by itself, and this only guards `predict`
    lacks_switch: bool = False  # XGBoost's enable_categorical

    def renamed(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Those of the settings that name columns, with the names that the booster sees."""
        names = self.encoder.new_names if self.encoder else {}

        def rename(value: Any) -> Any:
            if isinstance(value, dict):
                return {rename(key): each for key, each in value.items()}
            if isinstance(value, list | tuple | set):
                return type(value)(map(rename, value))
            return names.get(value, value) if isinstance(value, str) else value

        return {name: rename(v) for name, v in settings.items() if names and name in _NAME_COLUMNS}


def table_for(estimator: Any, rows: Rows) -> Table | None:
    model = final_step(estimator)[1]
    library = library_of(model)
    if library is None and not isinstance(model, _HISTOGRAM_BOOSTERS):
        return None
    numbers_labels = library == "xgboost" and is_classifier(model) and _needs_numbering(rows.y)
    if model is not estimator or not is_frame(rows.X):  # a Pipeline prepares its own columns
        return Table(None, True, True) if numbers_labels else None
    settings = settings_of(model) or {k: v for k, v in model.get_params().items() if v is not None}
    by_column = _BY_COLUMN & {*settings, *rows.params}
    abilities = Abilities(
        library,
        most_levels=None if library else settings["max_bins"],
        takes_categories=mode_of(settings) != "linear" and settings.get("tree_method") != "exact",
        may_add=not by_column and isinstance(settings.get("categorical_features", ""), str),
        is_ranker="Ranker" in type(model).__name__,
    )
    encoder = ColumnEncoder(rows.X, abilities)
    lacks_switch = encoder.has_categories and settings.get("enable_categorical") is False
    return Table(encoder, numbers_labels, encoder.is_needed or numbers_labels, lacks_switch)


def _needs_numbering(y: Any) -> bool:
    """Also if a class has a single row, since the fold without it has a gap in its numbers."""
    if y is None or type_of_target(y) not in ("binary", "multiclass"):
        return False
    classes, counts = np.unique(y, return_counts=True)
    return not are_numbered(classes) or bool(counts[:-1].min(initial=2) < 2)


def are_numbered(classes: Any) -> bool:
    """Whether these are the labels that XGBoost takes."""
    return bool(classes.tolist() == list(range(len(classes)))) and not classes.dtype.hasobject


def _model_has(method: str) -> Any:
    return available_if(lambda self: hasattr(self.estimator, method))


class TableModel(MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Encodes columns and labels for `estimator`, which it fits in place.

    The booster's own attributes and parameters can be used on it directly.
    """

    def __init__(self, estimator: Any, table: Table) -> None:
        self.estimator = estimator
        self.table = table

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "estimator":
            raise AttributeError(name)
        return getattr(self.estimator, name)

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
        self.table = params.pop("table", self.table)
        self.estimator.set_params(**params)
        return self

    def learn(self, rows: Rows) -> Rows:
        """Note the labels, and return the rows to train the booster on."""
        self.labels_ = np.unique(rows.y) if self.table.numbers_labels else None
        if encoder := self.table.encoder:
            self.n_features_in_ = len(encoder.columns)
        return self.encode(rows)

    def encode(self, rows: Rows) -> Rows:
        params = rows.params | self.table.renamed(rows.params)
        for name, value in rows.params.items():
            if value is None:
                continue
            if name.rpartition("__")[2] == "eval_set":  # the user's own rows to watch
                pairs = [value] if isinstance(value, tuple) and len(value[0]) != 2 else value
                params[name] = [self.encode(Rows(X, y, {})).args for X, y in pairs]
            elif name in ("eval_X", "X_val"):
                is_several = isinstance(value, tuple)
                params[name] = (
                    tuple(map(self.transform_columns, value))
                    if is_several
                    else self.transform_columns(value)
                )
        y = rows.y if self.labels_ is None else np.searchsorted(self.labels_, np.ravel(rows.y))
        return Rows(self.transform_columns(rows.X), y, params)

    def transform_columns(self, X: Any) -> Any:
        """`X` as the booster gets it."""
        return self.table.encoder.transform(X) if self.table.encoder else X

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        rows = self.learn(Rows(X, y, params))
        self.estimator.fit(*rows.args, **rows.params)
        return self

    @property
    def classes_(self) -> Any:
        return self.estimator.classes_ if self.labels_ is None else self.labels_

    @property
    def feature_names_in_(self) -> Any:
        if self.table.encoder is None:
            return self.estimator.feature_names_in_
        return np.fromiter(self.table.encoder.columns, dtype=object)

    @property
    def feature_importances_(self) -> Any:
        """One for each column of the DataFrame."""
        found, encoder = self.estimator.feature_importances_, self.table.encoder
        return found if encoder is None else np.bincount(encoder.sources, found)

    def predict(self, X: Any, **options: Any) -> Any:
        found = self.estimator.predict(self.transform_columns(X), **options)
        return found if self.labels_ is None or found.dtype.kind == "f" else self.labels_[found]

    @_model_has("predict_proba")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, **options: Any) -> Any:
        return self.estimator.predict_proba(self.transform_columns(X), **options)

    @_model_has("decision_function")  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any) -> Any:
        return self.estimator.decision_function(self.transform_columns(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        if is_classifier(self):  # a label that training never saw has no number
            return accuracy_score(y, self.predict(X), sample_weight=sample_weight)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.estimator.score(self.transform_columns(X), y, **weights)
