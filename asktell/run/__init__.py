"""`optimize`, with its workers and its checkpoints."""

from .entry import optimize
from .evaluation import current_trial

__all__ = ["current_trial", "optimize"]
