"""The boosters' spaces under a time budget, and the learned points that their searches start from.

`python -m tests.benchmarks.portfolio` makes the points. docs/benchmarks/models.md has the method.
"""

from typing import Any

from asktell import Choice, Float, Int

from .._common.libraries import final_step, library_of, mode_of, settings_of
from .._common.rows import Rows
from .._frames.columns import is_frame
from .spaces import booster_space, free_part, starting_points
from .units import penalty_units

# The learning rates are high to keep the search fast. The refit can lower the winner's.
RANGES: dict[str, dict[str, Any]] = {
    "lightgbm": {
        "learning_rate": Float(0.02, 0.3, log=True),
        "num_leaves": Int(2, 256, log=True),
        "min_child_samples": Int(1, 200, log=True),
        "subsample": Float(0.4, 1),
        "colsample_bytree": Float(0.2, 1),
        "colsample_bynode": Float(0.2, 1),
        "reg_lambda": Float(0.01, 100, log=True),
        "reg_alpha": Float(1e-3, 5, log=True),
        "extra_trees": Choice([False, True]),
        "max_cat_to_onehot": Int(2, 256, log=True),
        "cat_smooth": Float(1, 100, log=True),
        "min_data_per_group": Int(2, 100, log=True),
        "max_bin": Choice([31, 255]),
    },
    "xgboost": {
        "learning_rate": Float(0.02, 0.3, log=True),
        "max_depth": Int(1, 12),
        "min_child_weight": Float(0.05, 100, log=True),
        "subsample": Float(0.4, 1),
        "colsample_bytree": Float(0.2, 1),
        "colsample_bynode": Float(0.2, 1),
        "reg_lambda": Float(0.01, 100, log=True),
        "reg_alpha": Float(1e-3, 5, log=True),
        "max_cat_to_onehot": Int(2, 256, log=True),
        "max_cat_threshold": Int(2, 64, log=True),
        "max_bin": Choice([32, 256]),
    },
}
# A starting point's learning rate is raised to at least this. The points were chosen without the
# refit, which is where a low rate pays.
_SLOWEST_START = 0.07
_FOR_CATEGORIES = {"max_cat_to_onehot", "max_cat_threshold", "cat_smooth", "min_data_per_group"}
# A row for each point, in the order of the ranges. Each is best where those before it are not.
_POINTS: dict[str, list[tuple[Any, ...]]] = {
    "lightgbm": [
        (0.038, 21, 4, 0.7, 0.83, 0.45, 0.01, 0.0013, False, 9, 10.0, 97, 255),
        (0.13, 3, 20, 0.99, 0.84, 1.0, 0.22, 0.0022, True, 6, 100.0, 15, 255),
        (0.036, 43, 1, 1.0, 0.83, 0.53, 0.01, 0.001, False, 53, 10.0, 100, 31),
        (0.082, 67, 5, 1.0, 0.66, 1.0, 0.01, 0.001, False, 4, 10.0, 100, 255),
        (0.059, 43, 26, 1.0, 1.0, 0.56, 0.01, 0.027, False, 12, 10.0, 100, 255),
        (0.038, 21, 3, 0.66, 1.0, 0.2, 0.01, 0.0013, False, 9, 10.0, 100, 255),
        (0.1, 9, 5, 0.93, 0.38, 0.7, 0.022, 1.2, True, 136, 1.3, 6, 31),
        (0.13, 3, 2, 0.99, 0.84, 1.0, 0.27, 0.0018, False, 6, 81.0, 58, 31),
        (0.3, 67, 5, 1.0, 0.46, 0.78, 0.013, 0.001, False, 27, 15.0, 100, 255),
        (0.038, 256, 2, 0.7, 0.89, 0.45, 0.01, 0.001, False, 40, 24.0, 97, 255),
        (0.05, 31, 28, 1.0, 1.0, 0.88, 0.01, 0.001, True, 4, 30.0, 32, 31),
        (0.077, 127, 4, 1.0, 0.98, 1.0, 0.01, 0.001, True, 4, 10.0, 100, 255),
    ],
    "xgboost": [
        (0.049, 7, 4.3, 0.74, 0.83, 1.0, 0.01, 0.042, 5, 8, 256),
        (0.051, 2, 0.52, 0.45, 1.0, 0.84, 4.3, 0.001, 4, 64, 256),
        (0.18, 12, 3.6, 0.84, 0.3, 1.0, 0.011, 0.3, 89, 28, 256),
        (0.24, 7, 1.0, 0.4, 0.81, 0.53, 52.0, 0.071, 161, 2, 256),
        (0.091, 2, 1.0, 1.0, 1.0, 1.0, 2.3, 0.001, 4, 64, 256),
        (0.11, 6, 0.094, 1.0, 1.0, 0.85, 0.01, 0.001, 5, 16, 256),
        (0.24, 1, 1.0, 0.4, 0.81, 0.48, 52.0, 0.071, 113, 2, 256),
        (0.14, 7, 0.45, 0.65, 0.85, 0.7, 63.0, 0.0025, 26, 14, 32),
        (0.091, 12, 4.8, 0.95, 0.86, 0.94, 0.55, 0.0031, 6, 64, 256),
        (0.081, 7, 0.38, 0.63, 0.38, 0.26, 100.0, 0.034, 40, 21, 256),
        (0.18, 11, 3.6, 0.84, 0.2, 0.86, 0.011, 0.034, 33, 8, 256),
        (0.26, 7, 5.4, 0.63, 1.0, 0.89, 5.5, 0.25, 3, 2, 256),
    ],
}


def booster_search(
    estimator: Any, rows: Rows, stops_early: bool, is_timed: bool
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The built-in space of an estimator that ends in a booster, and its starting points."""
    prefix, model = final_step(estimator)
    library = library_of(model) or ""
    units = penalty_units(model, rows)
    if is_timed and stops_early and mode_of(settings_of(model)) in ("trees", "goss"):
        space, starts = _learned(library, estimator, rows)
    else:
        space = dict(booster_space(library, estimator))
        if stops_early:
            space.pop(f"{prefix}n_estimators", None)
        # The first start must stay close to the library's defaults, which have no L1 penalty.
        starts, units = starting_points(space), {"reg_alpha": min(units["reg_alpha"], 1)}
    for name, unit in units.items():
        if (name := prefix + name) in space:
            space[name] = Float(space[name].low * unit, space[name].high * unit, log=True)
            for point in starts:
                point[name] *= unit
    return space, starts


def _learned(library: str, estimator: Any, rows: Rows) -> tuple[dict[str, Any], list[Any]]:
    (prefix, model), ranges = final_step(estimator), RANGES[library]
    has_categories = is_frame(rows.X) and any(kind.kind == "O" for kind in rows.X.dtypes)
    used = {k: v for k, v in ranges.items() if has_categories or k not in _FOR_CATEGORIES}
    space, starts = free_part(library, used, estimator), []
    if library == "lightgbm" and "feature_pre_filter" not in settings_of(model):
        space[f"{prefix}feature_pre_filter"] = False  # it would tie the bins to one size of leaf
    for row in _POINTS[library]:
        point = {prefix + k: v for k, v in zip(ranges, row, strict=True) if prefix + k in space}
        if (rate := f"{prefix}learning_rate") in point:
            point[rate] = max(point[rate], _SLOWEST_START)
        if point not in starts:
            starts.append(point)
    return space, starts
