"""Which parameters exist at a point, going by their `when`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import AskTellError, AskTellValueError
from ..support import checks
from ..support.arrays import Array
from .codes import code_of, level_count
from .parameters import Parameter


class Conditions:
    """The `when` conditions of a space, with parameters as columns and values as codes."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        columns = {name: column for column, name in enumerate(parameters)}
        # For each column: its parents, with the codes of each that make it active.
        self.rules = [
            {columns[parent]: codes for parent, codes in _resolve(parameters, name).items()}
            for name in parameters
        ]
        self.order = self._parents_first(list(parameters))
        self.children = [column for column in self.order if self.rules[column]]

    def _parents_first(self, names: list[str]) -> list[int]:
        """Columns in an order where children follow their parents closely."""
        children: list[list[int]] = [[] for _ in names]
        for column, rules in enumerate(self.rules):
            for parent in rules:
                children[parent].append(column)
        missing = [len(rules) for rules in self.rules]
        ready = [column for column in reversed(range(len(names))) if not missing[column]]
        order = []
        while ready:
            order.append(ready.pop())
            for child in reversed(children[order[-1]]):
                missing[child] -= 1
                if not missing[child]:
                    ready.append(child)
        if stuck := [name for name, count in zip(names, missing, strict=True) if count]:
            raise AskTellValueError(f"the conditions of {stuck} form a cycle")
        return order

    def is_active(self, codes: Array, column: int) -> Array:
        active = np.ones(len(codes), dtype=bool)
        for parent, accepted in self.rules[column].items():
            active &= (codes[:, parent, None] == accepted).any(axis=1)
        return active

    def activate_given(self, row: Array) -> None:
        """Give open (NaN) parents a value under which their given children exist."""
        wanted: dict[int, list[float]] = {}
        for column in reversed(self.order):
            if math.isnan(row[column]) and wanted.get(column):
                row[column] = wanted[column][0]
            if not math.isnan(row[column]):
                for parent, accepted in self.rules[column].items():
                    wanted[parent] = [c for c in wanted.get(parent, accepted) if c in accepted]

    def is_whole(self, row: Array) -> bool:
        open_columns = np.flatnonzero(np.isnan(row))
        return not any(self.is_active(row[None], int(column))[0] for column in open_columns)


def _resolve(parameters: Mapping[str, Parameter], name: str) -> dict[str, list[float]]:
    rules, where = {}, f"the condition of {name!r}"
    for parent, wanted in (parameters[name].when or {}).items():
        if parent not in parameters:
            raise AskTellValueError(f"{where} names {parent!r}, which is not in the space")
        if level_count(parameters[parent]) == math.inf:
            raise AskTellValueError(f"{where} needs a discrete parent, not {parent!r}")
        try:
            rules[parent] = _accepted_codes(parent, parameters[parent], wanted)
        except AskTellError as error:
            raise AskTellValueError(f"{where} can never hold: {error}") from None
    return rules


def _accepted_codes(name: str, parent: Parameter, wanted: Any) -> list[float]:
    try:
        # A list can be one option as well as several values; the option wins.
        return [code_of(name, parent, wanted)]
    except AskTellError:
        several = isinstance(wanted, list | tuple | set | frozenset | range | np.ndarray)
        if not several or not len(wanted):
            raise
    return sorted({code_of(name, parent, checks.plain(value)) for value in wanted})
