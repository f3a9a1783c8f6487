"""The units of a booster's penalties, which depend on the target, the weights and the objective.

A leaf's value is the sum of its rows' gradients, less `reg_alpha`, over the sum of their Hessians,
plus `reg_lambda`. With small targets or weights, ordinary penalties would leave no leaf alive.
"""

import math
from typing import Any

import numpy as np
from sklearn.base import is_regressor

from .._common.libraries import settings_of
from .._common.rows import Rows

_SIGN_ONLY = ("l1", "mae", "absolute", "quantile", "mape", "cox")  # parts of objectives' names


def penalty_units(model: Any, rows: Rows) -> dict[str, float]:
    """By parameter, the nearest power of ten to a usual row's gradient or Hessian."""
    given = (v for k, v in rows.params.items() if k.endswith("sample_weight") and v is not None)
    try:
        weight = np.mean(np.asarray(next(given, 1), float))
        with np.errstate(all="ignore"):
            step, hessian = _step_and_hessian(model, rows.y) if is_regressor(model) else (1, 1)
    except (TypeError, ValueError):  # the estimator will have the better message
        weight = step = hessian = 1
    gradient, hessian = (
        10.0 ** round(math.log10(unit)) if 0 < unit < math.inf else 1.0
        for unit in (weight * step * hessian, weight * hessian)
    )
    return {"reg_alpha": gradient, "reg_lambda": hessian, "min_child_weight": hessian}


def _step_and_hessian(model: Any, y: Any) -> tuple[Any, Any]:
    """The step and the Hessian of a usual row under a constant model.

    The gradient is their product.
    """
    settings, y = settings_of(model), np.asarray(y, float)
    objective, mean, spread = str(settings.get("objective")), np.abs(y).mean(), y.std()
    powers = {
        "poisson": 1,
        "tweedie": float(settings.get("tweedie_variance_power", 1.5)),
        "gamma": 2,
    }
    for name, power in powers.items():
        if name in objective:  # the trees predict a logarithm
            return spread / mean, mean ** (2 - power)
    if "squaredlog" in objective:
        return spread, (1 + mean) ** -2
    if any(part in objective for part in _SIGN_ONLY):
        return 1, 1 / max(mean, 1) if "mape" in objective or "percentage" in objective else 1
    return min(spread, 1) if "huber" in objective or "fair" in objective else spread, 1
