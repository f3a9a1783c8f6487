"""Pickles of earlier releases name these classes here."""

from ._frames.columns import Abilities, ColumnEncoder, _Column

__all__ = ["Abilities", "ColumnEncoder", "_Column"]
