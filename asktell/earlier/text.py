"""Text as people type it and spreadsheets save it: names, blanks and numbers."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from ..support import checks
from ..support.text import INVISIBLE

_LOOKALIKES = INVISIBLE | str.maketrans("\u2212\u2013\u2018\u2019\u201c\u201d", "--''\"\"")
_BLANKS = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "none",
    "null",
    "nat",
    "-",
    "--",
    "\u2014",
}
_BLANKS |= {"\\n", "#nv", "#num!", "#div/0!"}
_TRUE = {"true", "t", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина"}
_FALSE = {"false", "f", "no", "falsch", "faux", "falso", "onwaar", "ложь"}
_NUMBER = re.compile(r"([+-]?)([0-9][0-9., ']*|[.,][0-9]+)(e[+-]?[0-9]{1,4})? ?(%?)")
_PLAIN = re.compile(r"-?(0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,}))")
_INFINITY = re.compile(r"[+-]?inf(inity)?")


def tidy(text: str) -> str:
    """Strip padding, invisible marks, and the quoting that tells a spreadsheet "this is text"."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:].lstrip() if text.startswith("'") and not text.endswith("'") else text


def folded(text: str) -> str:
    """A key that is equal for names that differ only in case, spaces and underscores."""
    return re.sub(r"[\s_]+", "_", tidy(text).casefold())


def is_blank(cell: Any) -> bool:
    return tidy(cell).lower() in _BLANKS if isinstance(cell, str) else checks.is_blank(cell)


def truth_of(cell: Any) -> bool | None:
    if isinstance(cell, str):
        word = folded(cell)
        return True if word in _TRUE else False if word in _FALSE else None
    return cell if isinstance(cell, bool) else None


def _plain_digits(digits: str, decimal: str) -> str | None:
    """The digits as Python writes them, or None if this decimal mark cannot read them."""
    whole, _, fraction = digits.partition(decimal)
    group = "[. ']" if decimal == "," else "[, ']"
    is_whole = re.fullmatch(
        rf"[0-9]*|[1-9][0-9]{{0,2}}({group}[0-9]{{2,3}})*{group}[0-9]{{3}}", whole
    )
    if len(set(re.findall(group, whole))) > 1:  # as in 1 234,567
        return None
    if not is_whole or not re.fullmatch("[0-9]*", fraction):
        return None
    return f"{re.sub(group, '', whole) or 0}.{fraction}"


def _readings(cell: str) -> dict[str, float]:
    """The number, under each decimal mark that can read it."""
    if _PLAIN.fullmatch(cell):  # a fast path for the most common form
        return {".": float(cell)}
    text = tidy(cell).lower()
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", float(text))
    if text.startswith("(") and text.endswith(")"):  # as accountants write a loss
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not (match := _NUMBER.fullmatch(text)):
        return {}
    sign, digits, exponent, percent = match.groups(default="")
    if exponent and re.fullmatch("[0-9]+[.,][0-9]*", digits):  # such a number is never grouped
        found = {"," if "," in digits else ".": digits.replace(",", ".")}
    else:
        found = {mark: d for mark in ".," if (d := _plain_digits(digits.strip(), mark))}
    numbers = {mark: Decimal(f"{sign}{plain}{exponent}") for mark, plain in found.items()}
    return {mark: float(n.scaleb(-2) if percent else n) for mark, n in numbers.items()}


def marks_in(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells show beyond doubt.

    1.5e-06 does not count: spreadsheets leave it as text, whatever their own mark is.
    """
    texts = {cell for cell in cells if isinstance(cell, str) and "e" not in cell.lower()}
    return {next(iter(each)) for each in map(_readings, texts) if len(each) == 1}


class NumberReader:
    """Reads a column's numbers. Other cells decide whether the comma in 1,234 is a decimal mark.

    Args:
        own: The decimal marks that the column shows.
        everywhere: Those that the whole table shows.
        given: The one that the user has named.
        assumes_point: Whether 1.234 is below 2 if no cell shows otherwise.
        are_whole: Whether the column is that of an `Int`, which can settle it too.
    """

    def __init__(
        self,
        own: set[str],
        everywhere: set[str],
        given: str | None,
        assumes_point: bool,
        are_whole: bool,
    ) -> None:
        shown, self._are_whole = own or everywhere, are_whole
        self._is_given, self._is_mixed = given is not None, len(everywhere) > 1
        self._decimal = given or (next(iter(shown)) if len(shown) == 1 else None)
        self._assumes_point = assumes_point and not shown

    def could_read(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return bool(_readings(cell))
        return not isinstance(cell, complex) and hasattr(cell, "__float__")

    def read(self, cell: Any) -> float:
        """The cell's number, or NaN for a blank. A ValueError says why a cell cannot be read."""
        if isinstance(cell, float):
            return cell
        readings = _readings(cell) if isinstance(cell, str) else {}
        # A spreadsheet with a decimal comma turns 1.234567 into 1.234.567, and leaves 0.5 alone.
        is_suspect = self._is_mixed and not self._is_given and str(cell).count(".") > 1
        if self._decimal in readings and not is_suspect:
            return readings[self._decimal]
        if is_blank(cell):
            return math.nan
        if not self.could_read(cell):
            raise ValueError(f"{cell!r:.80} is not a number")
        if not isinstance(cell, str):
            return checks.number("it", int(cell) if isinstance(cell, bool) else cell)
        whole = {number for number in readings.values() if number.is_integer()}
        if self._are_whole and len(whole) == 1 and not self._is_given:
            return whole.pop()
        if self._assumes_point and "." in readings and "," not in cell:
            return readings["."]
        if len(set(readings.values())) == 1 and not is_suspect:
            if not self._is_given or "e" in cell.lower():
                return next(iter(readings.values()))
            raise ValueError(f"{cell!r:.80} does not have the decimal mark {self._decimal!r}")
        why = "the table uses both marks" if self._is_mixed else "no other number shows which"
        raise ValueError(
            f"{cell!r:.80} is ambiguous: its mark may be a decimal or a thousands separator, and "
            f"{why}. Give add_table decimal='.' or decimal=','"
        )
