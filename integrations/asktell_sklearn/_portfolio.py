"""The boosters' spaces under a time budget, and the learned points that their searches start from.

`python -m tests.benchmarks.portfolio` makes the points; docs/benchmarks.md says how, and from what.
"""

from typing import Any

from asktell import Choice, Float, Int

from ._boosters import free_part
from ._columns import is_frame
from ._libraries import final_step, library_of, mode_of, settings_of
from ._rows import Rows

# The rates are high, since the refit can lower the winner's.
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
        "path_smooth": Float(0.1, 100, log=True),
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
_FOR_CATEGORIES = {"max_cat_to_onehot", "max_cat_threshold", "cat_smooth", "min_data_per_group"}
# A row for each point, in the order of the ranges. Each is best where those before it are not.
_POINTS: dict[str, list[tuple[Any, ...]]] = {
    "lightgbm": [
        (0.082, 13, 2, 1.0, 0.79, 0.78, 0.011, 0.0034, False, 0.16, 10, 9.6, 100, 255),
        (0.056, 13, 6, 1.0, 1.0, 1.0, 0.01, 0.0095, True, 14.0, 10, 100.0, 100, 255),
        (0.082, 40, 9, 1.0, 0.66, 1.0, 0.018, 0.001, False, 0.1, 10, 13.0, 100, 255),
        (0.056, 36, 2, 1.0, 1.0, 0.98, 0.011, 0.0095, True, 0.1, 10, 34.0, 100, 255),
        (0.082, 13, 20, 1.0, 0.71, 0.67, 0.01, 0.001, True, 0.4, 10, 6.7, 74, 31),
        (0.082, 10, 2, 1.0, 0.79, 1.0, 0.01, 0.0095, False, 0.16, 10, 8.8, 43, 255),
        (0.062, 2, 2, 1.0, 0.79, 0.78, 0.01, 0.0095, True, 0.16, 10, 92.0, 100, 255),
        (0.089, 6, 2, 0.8, 0.79, 0.78, 0.011, 0.0095, False, 0.34, 11, 100.0, 100, 255),
    ],
    "xgboost": [
        (0.13, 2, 0.11, 0.44, 0.9, 0.78, 0.97, 0.004, 48, 2, 256),
        (0.088, 10, 9.8, 0.73, 1.0, 0.74, 1.0, 0.013, 4, 64, 256),
        (0.088, 10, 1.3, 0.75, 1.0, 0.85, 1.4, 0.001, 2, 50, 256),
        (0.088, 10, 9.8, 1.0, 1.0, 0.74, 1.0, 0.0017, 4, 64, 32),
        (0.081, 1, 0.25, 1.0, 1.0, 0.31, 0.16, 0.043, 59, 2, 256),
        (0.11, 7, 10.0, 0.65, 1.0, 0.7, 85.0, 0.0066, 256, 14, 256),
        (0.03, 4, 0.11, 0.4, 0.9, 0.51, 0.97, 0.001, 193, 2, 32),
        (0.13, 1, 0.11, 0.44, 0.9, 0.78, 1.1, 0.001, 48, 2, 256),
    ],
}


def timed_space(estimator: Any, rows: Rows) -> tuple[dict[str, Any], list[dict[str, Any]]] | None:
    """The space and its starting points; None for a mode that they were not learned in."""
    prefix, model = final_step(estimator)
    library = library_of(model)
    if library is None or mode_of(settings_of(model)) not in ("trees", "goss"):
        return None
    ranges = RANGES[library]
    has_categories = is_frame(rows.X) and any(kind.kind == "O" for kind in rows.X.dtypes)
    used = {k: v for k, v in ranges.items() if has_categories or k not in _FOR_CATEGORIES}
    space, starts = free_part(library, used, estimator), []
    for row in _POINTS[library]:
        point = {prefix + k: v for k, v in zip(ranges, row, strict=True) if prefix + k in space}
        if point not in starts:
            starts.append(point)
    return space, starts
