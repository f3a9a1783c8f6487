"""`optimize`, with its workers and its checkpoints."""

from .entry import optimize
from .evaluation import current_trial
from .plan import Callback as Callback  # the first release had it here

__all__ = ["current_trial", "optimize"]
