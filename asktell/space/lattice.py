"""Counting and numbering the points of a grid with conditions, without listing them."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..support.arrays import Array
from .codes import code_at, level_count
from .encoding import Encoding

ENDLESS = 2**64  # the size of a continuum: more points than anyone can ask for
# The columns that the values chosen so far have switched off.
Disabled = frozenset[int]


class Lattice:
    """The distinct points of a space whose continuous columns are given a list of codes each."""

    def __init__(
        self, encoding: Encoding, axes: Mapping[int, Sequence[float]] | None = None
    ) -> None:
        self._encoding, self._axes = encoding, axes or {}
        # For each parent: the children that it disables, by code and (None) for all other codes.
        self._effects: dict[int, dict[float | None, Disabled]] = {}
        all_rules = encoding.conditions.rules
        for parent in {parent for rules in all_rules for parent in rules}:
            accepted = {c: rules[parent] for c, rules in enumerate(all_rules) if parent in rules}
            named = sorted({code for codes in accepted.values() for code in codes})
            self._effects[parent] = {
                code: frozenset(child for child, codes in accepted.items() if code not in codes)
                for code in [*named, None]
            }
        reachable: list[set[Disabled]] = [{frozenset()}]
        for column in encoding.conditions.order:
            reachable.append(
                {after for off in reachable[-1] for _, _, after in self._branches(column, off)}
            )
        # counts[depth][off]: ways to finish a point from that depth on.
        self._counts = [dict.fromkeys(states, 1) for states in reachable]
        for depth, column in reversed(list(enumerate(encoding.conditions.order))):
            for off in reachable[depth]:
                self._counts[depth][off] = sum(
                    ways * self._counts[depth + 1][after]
                    for _, ways, after in self._branches(column, off)
                )
        self.size = self._counts[0][frozenset()]

    def _levels(self, column: int) -> int:
        if column in self._axes:
            return len(self._axes[column])
        return int(min(level_count(self._encoding.parameters[column]), ENDLESS))

    def _branches(self, column: int, off: Disabled) -> list[tuple[float | None, int, Disabled]]:
        """The groups of this column's values that switch off the same children.

        Each has its code (None for all other values), its size, and the columns that are then off.
        """
        effects = self._effects.get(column, {None: frozenset()})
        if column in off:
            return [(math.nan, 1, (off - {column}) | effects[None])]
        rest = self._levels(column) - len(effects) + 1
        return [(code, rest if code is None else 1, off | hit) for code, hit in effects.items()]

    def _unnamed_code(self, column: int, level: int) -> float:
        if column in self._axes:
            return self._axes[column][level]
        parameter = self._encoding.parameters[column]
        for named in self._effects.get(column, ()):
            if named is not None and named <= code_at(parameter, level):
                level += 1
        return code_at(parameter, level)

    def _row(self, index: int) -> list[float]:
        row, off = [math.nan] * len(self._encoding.names), frozenset[int]()
        for depth, column in enumerate(self._encoding.conditions.order):
            for code, ways, after in self._branches(column, off):
                each = self._counts[depth + 1][after]
                if index < ways * each:
                    level, index = divmod(index, each)
                    row[column] = self._unnamed_code(column, level) if code is None else code
                    off = after
                    break
                index -= ways * each
        return row

    def codes(self, indices: Iterable[int]) -> Array:
        return np.array([self._row(index % self.size) for index in indices])
