"""Trials: what one can tell, the ledger that records them, and how results compare."""
