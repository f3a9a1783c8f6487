"""What XGBoost and LightGBM call their settings, and what their modes allow.

The facts are from each library's table of parameters. Neither library is imported here.
"""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from joblib import cpu_count
from sklearn.pipeline import Pipeline

USUAL_ROUNDS, _MANY_ROUNDS = 100, 5000  # both libraries' default, and our limit on early stopping
_CELLS_A_THREAD = 100_000

# The name in the scikit-learn interface -> the others that the library accepts for it.
ALIASES = {
    "xgboost": {
        "learning_rate": "eta",
        "gamma": "min_split_loss",
        "reg_lambda": "lambda",
        "reg_alpha": "alpha",
        "n_jobs": "nthread",
        "random_state": "seed",
    },
    "lightgbm": {
        "boosting_type": "boosting boost",
        "objective": "objective_type app application loss",
        "metric": "metrics metric_types",
        "n_estimators": "num_iterations num_iteration n_iter num_tree num_trees num_round "
        "num_rounds nrounds num_boost_round max_iter",
        "early_stopping_rounds": "early_stopping_round early_stopping n_iter_no_change",
        "learning_rate": "eta shrinkage_rate",
        "num_leaves": "num_leaf max_leaves max_leaf max_leaf_nodes",
        "min_child_samples": "min_data_in_leaf min_data_per_leaf min_data min_samples_leaf",
        "min_child_weight": "min_sum_hessian_in_leaf min_sum_hessian_per_leaf min_sum_hessian "
        "min_hessian",
        "min_split_gain": "min_gain_to_split",
        "subsample": "bagging_fraction sub_row bagging",
        "subsample_freq": "bagging_freq",
        "pos_subsample": "pos_bagging_fraction pos_sub_row pos_bagging",
        "neg_subsample": "neg_bagging_fraction neg_sub_row neg_bagging",
        "colsample_bytree": "feature_fraction sub_feature",
        "colsample_bynode": "feature_fraction_bynode sub_feature_bynode",
        "reg_lambda": "lambda lambda_l2 l2_regularization",
        "reg_alpha": "lambda_l1 l1_regularization",
        "extra_trees": "extra_tree",
        "linear_tree": "linear_trees",
        "max_bin": "max_bins",
        "subsample_for_bin": "bin_construct_sample_cnt",
        "is_unbalance": "unbalance unbalanced_sets",
        "monotone_constraints": "mc monotone_constraint monotonic_cst",
        "feature_contri": "feature_contrib fc fp feature_penalty",
        "num_class": "num_classes",
        "n_jobs": "num_threads num_thread nthread nthreads",
        "random_state": "seed random_seed",
        "verbose": "verbosity",
    },
}
_MAIN_NAMES = {
    library: {alias: name for name, aliases in table.items() for alias in aliases.split()}
    for library, table in ALIASES.items()
}
# XGBoost marks what is not set with None. LightGBM's estimators hold these values instead.
_LIGHTGBM_DEFAULTS = {
    "boosting_type": "gbdt",
    "n_estimators": 100,
    "learning_rate": 0.1,
    "num_leaves": 31,
    "max_depth": -1,
    "min_child_samples": 20,
    "min_child_weight": 1e-3,
    "min_split_gain": 0.0,
    "subsample": 1.0,
    "subsample_freq": 0,
    "subsample_for_bin": 200_000,
    "colsample_bytree": 1.0,
    "reg_lambda": 0.0,
    "reg_alpha": 0.0,
}
# What the libraries use for other settings that are often searched, when they are not set.
_UNSET: dict[str, dict[str, Any]] = {
    "lightgbm": _LIGHTGBM_DEFAULTS
    | {"colsample_bynode": 1.0, "extra_trees": False, "max_bin": 255, "max_cat_to_onehot": 4}
    | {"cat_smooth": 10.0, "min_data_per_group": 100},
    "xgboost": {"n_estimators": USUAL_ROUNDS, "learning_rate": 0.3, "max_depth": 6, "gamma": 0.0}
    | {"min_child_weight": 1.0, "subsample": 1.0, "reg_lambda": 1.0, "reg_alpha": 0.0}
    | {"colsample_bytree": 1.0, "colsample_bylevel": 1.0, "colsample_bynode": 1.0}
    | {"max_bin": 256, "max_cat_to_onehot": 4, "max_cat_threshold": 64, "scale_pos_weight": 1.0},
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
    return next((name for name in ALIASES if name in libraries), None)


def main_name(library: str, name: str) -> str:
    return _MAIN_NAMES[library].get(name, name)


def by_main_name(library: str, params: Mapping[str, Any]) -> dict[str, Any]:
    aliases_last = sorted(params, key=_MAIN_NAMES[library].__contains__)
    return {main_name(library, name): params[name] for name in aliases_last}


def settings_of(model: Any) -> dict[str, Any]:
    """What the user has set on a booster, by main name. Empty for any other model."""
    if (library := library_of(model)) is None:
        return {}
    defaults = _LIGHTGBM_DEFAULTS if library == "lightgbm" else {}
    given = {
        name: value
        for name, value in model.get_params(deep=False).items()
        if value is not None and (name not in defaults or value != defaults[name])
    }
    return by_main_name(library, given)


def own_values(estimator: Any, names: Iterable[str]) -> dict[str, Any]:
    """The values that the estimator, as it was given, uses for these parameters."""
    prefix, model = final_step(estimator)
    held = estimator.get_params(deep=True)
    values = {name: held.get(name) for name in names}
    if library := library_of(model):
        settings = settings_of(model)
        is_usual = mode_of(settings) != "linear" and not is_xgboost_forest(model)
        settings = (_UNSET[library] if is_usual else {}) | settings
        for name in (name for name in values if name.startswith(prefix)):
            values[name] = settings.get(main_name(library, name.removeprefix(prefix)), values[name])
    return values


def with_aliases(estimator: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """`params`, also under each other name that the booster holds, which might overrule them."""
    prefix, model = final_step(estimator)
    if (library := library_of(model)) is None:
        return dict(params)
    own = {name.removeprefix(prefix): v for name, v in params.items() if name.startswith(prefix)}
    wanted = by_main_name(library, own)
    return dict(params) | {
        prefix + name: wanted[main_name(library, name)]
        for name, value in model.get_params(deep=False).items()
        if value is not None and main_name(library, name) in wanted
    }


def mode_of(settings: Mapping[str, Any]) -> str:
    """How the model is grown: "trees", "goss", "dart", "forest" or "linear"."""
    mode = str(settings.get("boosting_type", settings.get("booster"))).lower()
    modes = {"dart": "dart", "rf": "forest", "random_forest": "forest", "gblinear": "linear"}
    is_goss = "goss" in (mode, str(settings.get("data_sample_strategy")).lower())
    return modes.get(mode, "goss" if is_goss else "trees")


def is_xgboost_forest(model: Any) -> bool:
    return any(base.__name__.startswith("XGBRF") for base in type(model).__mro__)


def has_rounds(estimator: Any) -> bool:
    """Whether it ends in a booster that trains round by round, and so can be stopped."""
    model = final_step(estimator)[1]
    return library_of(model) is not None and not is_xgboost_forest(model)


def can_stop_early(model: Any) -> bool:
    """Whether it can stop early. LightGBM's DART cannot, since it rescales its earlier trees."""
    is_dart = library_of(model) == "lightgbm" and mode_of(settings_of(model)) == "dart"
    return has_rounds(model) and not is_dart


def own_patience(model: Any) -> int | None:
    """The booster's own `early_stopping_rounds`, or None. Both libraries take 0 or less as off."""
    patience = settings_of(model).get("early_stopping_rounds")
    return int(patience) if isinstance(patience, numbers.Integral) and int(patience) > 0 else None


def most_rounds(model: Any, searched: Mapping[str, Any], otherwise: int = _MANY_ROUNDS) -> int:
    """The limit on early stopping: the rounds that the user set or searches, if any."""
    own = {name.rpartition("__")[2]: value for name, value in searched.items()}
    settings = settings_of(model) | by_main_name(library_of(model) or "xgboost", own)
    return int(settings.get("n_estimators") or otherwise)


def fixed_rounds(estimator: Any, rounds: int) -> dict[str, Any]:
    """The parameters that have a booster train so many rounds, with no rows to watch."""
    prefix = final_step(estimator)[0]
    return with_aliases(estimator, {f"{prefix}n_estimators": rounds}) | no_patience(estimator)


def no_patience(estimator: Any) -> dict[str, Any]:
    """The parameters that turn a booster's own early stopping off."""
    prefix, model = final_step(estimator)
    library = library_of(model) or "xgboost"
    return {
        prefix + name: None
        for name, value in model.get_params(deep=False).items()
        if main_name(library, name) == "early_stopping_rounds" and value
    }


def has_no_metric(model: Any) -> bool:
    """Whether a booster was told to evaluate nothing."""
    settings = settings_of(model)
    if library_of(model) == "xgboost":
        return bool(settings.get("disable_default_eval_metric")) and "eval_metric" not in settings
    names = {str(name).lower() for name in np.ravel(settings.get("metric", ""))}
    return names <= {"none", "na", "null", "custom"}


def callbacks_of(model: Any, fit_params: Mapping[str, Any]) -> list[Any]:
    given = [value for name, value in fit_params.items() if name.rpartition("__")[2] == "callbacks"]
    lists = [settings_of(model).get("callbacks"), *given]
    return [each for found in lists for each in found or ()]


def has_stopping_callback(model: Any, fit_params: Mapping[str, Any]) -> bool:
    return any("EarlyStopping" in type(each).__name__ for each in callbacks_of(model, fit_params))


def silence(estimator: Any) -> None:
    """Turn off LightGBM's several log lines for each tree, unless the user has set `verbose`."""
    model = final_step(estimator)[1]
    if library_of(model) == "lightgbm" and "verbose" not in settings_of(model):
        model.set_params(verbose=-1)


def useful_threads(cells: float) -> int:
    """The threads worth using on so many cells. On little data, they mostly wait for each other."""
    return max(min(int(cells / _CELLS_A_THREAD), cpu_count()), 1)


def limit_threads(estimator: Any, threads: int) -> None:
    """Give a share of the cores to each part that would take them all."""
    parts = [estimator, *estimator.get_params(deep=True).values()]
    for part in parts:
        if library_of(part):
            if settings_of(part).get("n_jobs", 0) <= 0:
                part.set_params(**with_aliases(part, {"n_jobs": threads}))
        elif hasattr(part, "set_params") and (getattr(part, "n_jobs", None) or 0) < 0:
            part.set_params(n_jobs=threads)
