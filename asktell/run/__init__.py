"""`optimize`, with its workers and its checkpoints."""

from .loop import optimize

__all__ = ["optimize"]
