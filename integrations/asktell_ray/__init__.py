"""Any asktell algorithm as a Ray Tune searcher."""

try:
    import ray.tune as _tune  # noqa: F401
except ImportError as error:
    raise ImportError("asktell_ray needs Ray Tune: pip install 'asktell[ray]'") from error

from ._searcher import AskTellSearcher

__all__ = ["AskTellSearcher"]
