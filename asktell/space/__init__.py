"""Search spaces, and their encoding as points in the unit cube."""

from .parameters import Choice, Float, Int
from .space import Space

__all__ = ["Choice", "Float", "Int", "Space"]
