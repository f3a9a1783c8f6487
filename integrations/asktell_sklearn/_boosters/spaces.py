"""Search spaces for XGBoost and LightGBM, under their scikit-learn parameter names."""

from collections.abc import Mapping
from typing import Any

import asktell
from asktell import Float, Int

from .._common.libraries import by_main_name, final_step, is_xgboost_forest, mode_of, settings_of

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
_ONLY_LIGHTGBM = _LIGHTGBM.keys() - _XGBOOST.keys() | {"subsample_freq"}
_FOREST_ROWS = 0.95
_LINEAR = {"n_estimators", "learning_rate", "reg_lambda", "reg_alpha"}


def free_part(library: str, ranges: Mapping[str, Any], fixed: Any) -> dict[str, Any]:
    """The `ranges` that the user has not set, under any alias, and that the booster's mode uses."""
    is_dict = fixed is None or isinstance(fixed, Mapping)
    prefix, model = ("", None) if is_dict else final_step(fixed)
    given = by_main_name(library, fixed or {}) if is_dict else settings_of(model)
    taken, mode = set(given), mode_of(given)
    if mode == "linear":
        taken |= ranges.keys() - _LINEAR
    if mode == "forest" or is_xgboost_forest(model):
        taken.add("learning_rate")
    by_class = given.keys() & {"pos_subsample", "neg_subsample"}
    if mode == "goss" or by_class or given.get("subsample_freq", 1) <= 0:
        taken.add("subsample")  # rows are sampled in another way, or never
    if given.get("tree_method") == "exact":
        taken |= {"colsample_bynode", "max_bin"}
    if given.keys() & {"max_bin_by_feature", "forcedbins_filename"}:
        taken.add("max_bin")
    space = {name: value for name, value in ranges.items() if name not in taken}
    if library == "lightgbm" and "subsample" in space:
        if mode == "forest":  # it refuses to grow every tree on all rows
            space["subsample"] = Float(0.4, _FOREST_ROWS)
        if "subsample_freq" not in given:
            space["subsample_freq"] = 1  # without it, subsample does nothing
    return {prefix + name: value for name, value in space.items()}


def booster_space(library: str, fixed: Any) -> asktell.Space:
    table = _XGBOOST if library == "xgboost" else _LIGHTGBM
    return asktell.Space(free_part(library, {name: row[0] for name, row in table.items()}, fixed))


def xgboost_space(fixed: Any = None) -> asktell.Space:
    """A space for XGBoost. `fixed` is an estimator, Pipeline or dict; what it sets is left out."""
    return booster_space("xgboost", fixed)


def lightgbm_space(fixed: Any = None) -> asktell.Space:
    """A space for LightGBM. `fixed` is an estimator, Pipeline or dict; what it sets is left out.

    An estimator cannot show that a default value was set on purpose; a dict can.
    """
    return booster_space("lightgbm", fixed)


def starting_points(space: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The first points for a built-in space: the library's defaults, then three good points."""
    names = {name.rpartition("__")[2]: name for name in space}
    table = _LIGHTGBM if names.keys() & _ONLY_LIGHTGBM else _XGBOOST
    points: list[dict[str, Any]] = []
    for index in range(1, 5):
        point: dict[str, Any] = {
            names[name]: row[index] for name, row in table.items() if name in names
        }
        if (name := names.get("subsample")) and hasattr(space[name], "high"):
            point[name] = min(point[name], space[name].high)
        if point not in points:
            points.append(point)
    return points
