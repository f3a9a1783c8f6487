"""What an algorithm supplies, and what carries its points to the ledger and back."""

from .interface import Context, Proposal, Results, Strategy
from .settings import Settings, option

__all__ = ["Context", "Proposal", "Results", "Settings", "Strategy", "option"]
