"""From a data set to a tuned scikit-learn, XGBoost or LightGBM model."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "asktell_sklearn needs scikit-learn: pip install 'asktell[sklearn]'"
    ) from error

from ._boosters.spaces import lightgbm_space, starting_points, xgboost_space
from ._features import FeatureTuner
from ._metrics import (
    ams,
    ams_score,
    ams_scorer,
    balanced_log_loss,
    balanced_log_loss_scorer,
    d_ams,
    d_ams_scorer,
    penalized_scorer,
)
from ._search import AskTellSearchCV

__all__ = [
    "AskTellSearchCV",
    "FeatureTuner",
    "ams",
    "ams_score",
    "ams_scorer",
    "balanced_log_loss",
    "balanced_log_loss_scorer",
    "d_ams",
    "d_ams_scorer",
    "lightgbm_space",
    "penalized_scorer",
    "starting_points",
    "xgboost_space",
]
