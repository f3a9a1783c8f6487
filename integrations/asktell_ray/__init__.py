"""Any asktell algorithm as a Ray Tune searcher, and asktell's early stopping as a scheduler."""

try:
    import ray.tune as _tune  # noqa: F401
except ImportError as error:
    raise ImportError("asktell_ray needs Ray Tune: pip install 'asktell[ray]'") from error

from ._scheduler import AskTellScheduler
from ._searcher import AskTellSearcher

__all__ = ["AskTellScheduler", "AskTellSearcher"]
