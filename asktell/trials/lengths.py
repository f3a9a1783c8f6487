"""How many steps each trial is to take, by `max_steps`: a number, or text on its parameters."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..space.rules import Formula
from ..space.space import Space
from ..space.syntax import Source, parse_arithmetic
from ..space.terms import terms_of
from ..support import checks
from ..support.arrays import Array
from .curves import LAST_STEP

_ROUNDING = 1e-9  # a share by which floats may miss a whole number, as 1.1 * 50 does
_REMEMBERED = 4096  # points whose lengths are cached, so that each is computed only once


def check_max_steps(name: str, value: Any) -> int | str:
    """Check `max_steps` as far as that is possible without the space."""
    if not isinstance(value, str):
        return checks.integer(name, value, 1, LAST_STEP)
    source = Source(str.__str__(value), name)
    if not parse_arithmetic(source)[1]:
        constant = Formula(source, {}).values(np.empty((1, 0)))
        if np.isnan(_as_lengths(constant)).all():
            source.refuse(f"must be from 1 to {LAST_STEP}")
    return source.text


def _as_lengths(values: Array) -> Array:
    """Round up to lengths, since a last, partial batch is a step too. Invalid ones are NaN."""
    whole = np.rint(values)
    with np.errstate(invalid="ignore"):
        values = np.where(np.abs(values - whole) <= _ROUNDING * whole, whole, values)
    return np.where((values >= 1) & (values <= LAST_STEP), np.ceil(values), np.nan)


class DeclaredLengths:
    """Evaluates `max_steps`. It depends on that and the space alone, so it is never saved."""

    def __init__(self, max_steps: int | str | None, space: Space) -> None:
        self._formula: Formula | None = None
        self._shared: int | None = None
        if isinstance(max_steps, str):
            self._formula = Formula(Source(max_steps, "max_steps"), terms_of(space, space.meanings))
            self._remembered = lru_cache(_REMEMBERED)(self._of_bytes)
        else:
            self._shared = max_steps

    def of_rows(self, codes: Array) -> Array:
        if self._formula is None:
            return np.full(len(codes), self._shared or np.nan, dtype=float)
        return _as_lengths(self._formula.values(codes))

    def of_row(self, row: Array) -> int | None:
        """One trial's length, or None. It is cached, since every report asks for it."""
        return self._shared if self._formula is None else self._remembered(row.tobytes())

    def _of_bytes(self, row: bytes) -> int | None:
        length = self.of_rows(np.frombuffer(row)[None]).item()
        return None if math.isnan(length) else int(length)
