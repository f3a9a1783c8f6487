"""`optimize`, with its workers and its checkpoints."""

from .entry import optimize

__all__ = ["optimize"]
