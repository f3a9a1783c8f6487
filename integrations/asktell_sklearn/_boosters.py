"""Search spaces for XGBoost and LightGBM, under their scikit-learn parameter names."""

from collections.abc import Mapping
from typing import Any

from sklearn.pipeline import Pipeline

import asktell
from asktell import Float, Int

# name: (range, the library's default or the nearest value in the range, three starting values)
# The starts are: slow and deep, shallow and regularized, and heavily subsampled like a forest.
_XGBOOST = {
    "n_estimators": (Int(30, 1000, log=True), 100, 500, 400, 400),
    "learning_rate": (Float(0.008, 0.5, log=True), 0.3, 0.025, 0.05, 0.025),
    "max_depth": (Int(2, 12), 6, 7, 4, 10),
    "min_child_weight": (Float(0.1, 64, log=True), 1.0, 1.0, 5.0, 0.5),
    "subsample": (Float(0.4, 1), 1.0, 0.75, 0.7, 0.7),
    "colsample_bytree": (Float(0.2, 1), 1.0, 0.75, 0.8, 0.45),
    "reg_lambda": (Float(0.01, 100, log=True), 1.0, 1.0, 5.0, 1.0),
    "reg_alpha": (Float(1e-4, 10, log=True), 1e-4, 0.01, 0.01, 0.01),
}
_LIGHTGBM = {
    "n_estimators": (Int(30, 1000, log=True), 100, 500, 400, 400),
    "learning_rate": (Float(0.008, 0.5, log=True), 0.1, 0.025, 0.05, 0.025),
    "num_leaves": (Int(4, 256, log=True), 31, 48, 8, 100),
    "min_child_samples": (Int(2, 128, log=True), 20, 10, 20, 4),
    "subsample": (Float(0.4, 1), 1.0, 0.75, 0.7, 0.7),
    "colsample_bytree": (Float(0.2, 1), 1.0, 0.75, 0.8, 0.45),
    "reg_lambda": (Float(1e-3, 100, log=True), 1e-3, 1.0, 5.0, 1.0),
    "reg_alpha": (Float(1e-4, 10, log=True), 1e-4, 0.01, 0.01, 0.01),
}
# The other names that each library accepts for the same thing.
_ALIASES = {
    "n_estimators": "num_iterations num_iteration n_iter num_tree num_trees num_round num_rounds "
    "nrounds num_boost_round max_iter",
    "learning_rate": "eta shrinkage_rate",
    "num_leaves": "num_leaf max_leaves max_leaf max_leaf_nodes",
    "min_child_samples": "min_data_in_leaf min_data_per_leaf min_data min_samples_leaf",
    "subsample": "bagging_fraction sub_row bagging",
    "subsample_freq": "bagging_freq",
    "colsample_bytree": "feature_fraction sub_feature",
    "reg_lambda": "lambda lambda_l2 l2_regularization",
    "reg_alpha": "alpha lambda_l1 l1_regularization",
}
_LIGHTGBM_DEFAULTS = {name: row[1] for name, row in _LIGHTGBM.items()} | {
    "reg_lambda": 0.0,
    "reg_alpha": 0.0,
    "subsample_freq": 0,
}


def final_step(estimator: Any) -> tuple[str, Any]:
    """The model at the end of any Pipelines, and the prefix of its parameters' names."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def library_of(model: Any) -> str | None:
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    return next((name for name in ("xgboost", "lightgbm") if name in libraries), None)


def _fixed_names(fixed: Any) -> tuple[str, dict[str, Any]]:
    """The prefix of the names, and what the user has set, by main name."""
    if fixed is None or isinstance(fixed, Mapping):
        prefix, given = "", dict(fixed or {})
    else:
        prefix, model = final_step(fixed)
        defaults = _LIGHTGBM_DEFAULTS if library_of(model) == "lightgbm" else {}
        given = {
            name: value
            for name, value in model.get_params().items()
            if value is not None and (name not in defaults or value != defaults[name])
        }
        if library_of(model) == "lightgbm":
            given.pop("alpha", None)  # there, it is the quantile of the loss
    for name, aliases in _ALIASES.items():
        for alias in given.keys() & aliases.split():
            given[name] = given[alias]
    return prefix, given


def xgboost_space(fixed: Any = None) -> asktell.Space:
    """A space for XGBoost. `fixed` is an estimator, Pipeline or dict; what it sets is left out."""
    prefix, given = _fixed_names(fixed)
    names = _XGBOOST.keys() - given.keys()
    if given.get("booster") == "gblinear":
        names &= {"n_estimators", "learning_rate", "reg_lambda", "reg_alpha"}
    return asktell.Space({prefix + name: row[0] for name, row in _XGBOOST.items() if name in names})


def lightgbm_space(fixed: Any = None) -> asktell.Space:
    """A space for LightGBM. `fixed` is an estimator, Pipeline or dict; what it sets is left out.

    An estimator cannot show that a default value was set on purpose; a dict can.
    """
    prefix, given = _fixed_names(fixed)
    space: dict[str, Any] = {name: row[0] for name, row in _LIGHTGBM.items() if name not in given}
    if "goss" in (given.get("boosting_type"), given.get("data_sample_strategy")):
        space.pop("subsample", None)  # the two kinds of sampling exclude each other
    if "subsample" in space and "subsample_freq" not in given:
        space["subsample_freq"] = 1  # without it, subsample does nothing
    return asktell.Space({prefix + name: parameter for name, parameter in space.items()})


def starting_points(space: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For one of the two built-in spaces: the library's defaults, then three good points."""
    names = {name.rpartition("__")[2]: name for name in space}
    table = _LIGHTGBM if names.keys() & (_LIGHTGBM_DEFAULTS.keys() - _XGBOOST.keys()) else _XGBOOST
    points: list[dict[str, Any]] = []
    for index in range(1, 5):
        point = {names[name]: row[index] for name, row in table.items() if name in names}
        if point not in points:
            points.append(point)
    return points


def built_in_space(estimator: Any) -> asktell.Space:
    model = final_step(estimator)[1]
    if (library := library_of(model)) is None:
        raise asktell.AskTellValueError(
            f"only XGBoost and LightGBM have a built-in space; give {type(model).__name__} its "
            "param_distributions"
        )
    return (xgboost_space if library == "xgboost" else lightgbm_space)(estimator)
