"""Pickles of earlier releases name these classes here."""

from ._frames.model import Table, TableModel

__all__ = ["Table", "TableModel"]
