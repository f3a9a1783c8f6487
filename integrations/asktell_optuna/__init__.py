"""Any asktell algorithm as an Optuna sampler, and asktell's early stopping as a pruner."""

try:
    import optuna as _optuna  # noqa: F401
except ImportError as error:
    raise ImportError("asktell_optuna needs Optuna: pip install 'asktell[optuna]'") from error

from ._pruner import AskTellPruner
from ._results import report
from ._sampler import AskTellSampler

__all__ = ["AskTellPruner", "AskTellSampler", "report"]
