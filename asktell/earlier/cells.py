"""From the cells of a parameter's column to its codes."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellError
from ..space.codes import code_at, code_of
from ..space.parameters import Choice, Int, identity
from ..space.terms import Term, as_number
from .text import NumberReader, folded, is_blank, tidy, truth_of

_ROUNDING = 1e-8  # relative; spreadsheets keep 15 digits, and often save only 9 or 10


class Reading(NamedTuple):
    code: float  # NaN if the cell has no code; it may lie beyond the range or between levels
    is_inside: bool


BLANK, UNKNOWN = Reading(math.nan, True), Reading(math.nan, False)


def reader_for(term: Term, numbers: NumberReader, is_lenient: bool) -> Callable[[Any], Reading]:
    """Return a function that reads one cell of this term's column.

    It raises ValueError for a cell that is neither a word nor a value of this kind, unless
    `is_lenient` is set. That is for related studies, whose parameter may have been of another kind.
    """
    options = None if term.values is None else _Options(term, term.values, numbers)

    def read(cell: Any) -> Reading:
        try:
            return options.read(cell) if options else _in_range(term, numbers.read(cell))
        except ValueError:
            is_word = not re.search(r"\d", str(cell))  # such as "auto"; but "0.o1" is a slip
            if not (is_lenient or (is_word and not (options and options.are_rivals_for(cell)))):
                raise
        if not numbers.could_read(cell):
            return UNKNOWN
        number = numbers.read(cell)  # an ambiguous one is still refused
        return UNKNOWN if options else Reading(number, False)

    return read


def _in_range(term: Term, number: float) -> Reading:
    parameter = term.parameter
    assert not isinstance(parameter, Choice)
    if math.isnan(number):
        return BLANK
    if isinstance(parameter, Int):
        if not number.is_integer():
            return Reading(number, False)
    elif math.isinf(number):
        return Reading(number, False)
    elif math.isclose(
        end := min(max(number, parameter.low), parameter.high), number, rel_tol=_ROUNDING
    ):
        number = end
    try:
        return Reading(code_of("", parameter, number) + 0.0, True)
    except AskTellError:
        return Reading(number, False)


def _as_written(option: Any) -> str:
    """A key that an option shares with its form in a file, where (64, 32) may become [64,32]."""
    if isinstance(option, str) and not tidy(option).startswith(("(", "[", "{")):
        return folded(option)
    return " ".join(re.findall(r"[^\s,:()\[\]{}'\"]+", tidy(str(option)).casefold()))


class _Options:
    def __init__(self, term: Term, values: Sequence[Any], numbers: NumberReader) -> None:
        self._term, self._values, self._numbers = term, values, numbers
        self._sizes = np.array(list(map(as_number, values)))
        self._by_identity = {identity(value): level for level, value in enumerate(values)}
        self._by_text: dict[str, list[int]] = {}
        self._by_likeness: dict[str, list[int]] = {}
        for level, value in enumerate(values):
            for text in {str(value), str(getattr(value, "__name__", value))}:
                self._by_text.setdefault(text, []).append(level)
                if math.isnan(self._sizes[level]):
                    self._by_likeness.setdefault(_as_written(text), []).append(level)
        self._remembered: dict[str, Reading] = {}

    def read(self, cell: Any) -> Reading:
        if not isinstance(cell, str):
            return self._read(cell)
        if cell not in self._remembered:
            self._remembered[cell] = self._read(cell)
        return self._remembered[cell]

    def are_rivals_for(self, cell: Any) -> bool:
        return len(self._levels(cell)) > 1

    def _read(self, cell: Any) -> Reading:
        levels = self._levels(cell)
        if len(levels) > 1:
            options = [self._values[level] for level in levels]
            raise ValueError(f"{cell!r:.80} could be any of the options {options!r:.200}")
        if levels:
            return Reading(code_at(self._term.parameter, levels[0]), True)
        return BLANK if is_blank(cell) else self._between(cell)

    def _levels(self, cell: Any) -> list[int]:
        """The levels of the options that match best: exactly, as a number, or spelling aside."""
        if isinstance(cell, str):
            if exact := self._by_text.get(cell) or self._by_text.get(cell.strip()):
                return exact
            if alike := self._by_likeness.get(_as_written(cell)):
                return alike
        elif identity(cell) in self._by_identity:
            return [self._by_identity[identity(cell)]]
        if is_blank(cell):  # pandas reads the texts "None" and "NA" as blanks too
            blanks = [level for level, value in enumerate(self._values) if is_blank(value)]
            return [level for level in blanks if self._values[level] is None] or blanks
        if (truth := truth_of(cell)) is not None:
            if found := [k for k, value in enumerate(self._values) if truth_of(value) is truth]:
                return found
        elif self._numbers.could_read(cell) and (found := self._equal_to(self._numbers.read(cell))):
            return found
        return self._by_likeness.get(_as_written(cell), [])

    def _equal_to(self, number: float) -> list[int]:
        levels: list[int] = np.flatnonzero(self._sizes == number).tolist()
        close = np.isclose(self._sizes, number, rtol=_ROUNDING, atol=0) & (not number.is_integer())
        return levels or np.flatnonzero(close).tolist() or self._by_text.get(f"{number:.15g}", [])

    def _between(self, cell: Any) -> Reading:
        """Read a cell that is no option. Among ordered numbers it gets an interpolated code."""
        parameter, sizes = self._term.parameter, self._sizes
        if not np.isnan(sizes).any() and not self._numbers.could_read(cell):
            raise ValueError(f"{cell!r:.80} is not among the options {list(self._values)!r:.200}")
        is_ordered = not isinstance(parameter, Choice) or parameter.ordered
        order = sizes.argsort()
        if not is_ordered or len(sizes) < 2 or np.isnan(sizes).any():
            return UNKNOWN
        codes = [code_at(parameter, level) for level in order.tolist()]
        # Numbers outside the options lie one step beyond the ends.
        beyond = 2 * codes[0] - codes[1], 2 * codes[-1] - codes[-2]
        return Reading(
            float(np.interp(self._numbers.read(cell), sizes[order], codes, *beyond)), False
        )
