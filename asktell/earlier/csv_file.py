"""CSV files as people save them. The names that we expect tell how to read one."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator

from ..errors import AskTellValueError
from ..support.text import marked_encoding
from .table import MAX_ROWS, MOST_TITLE_ROWS, ResultTable, header_among, rank_of_header
from .text import folded, tidy

_TOP = 2**22  # characters in which to look for the header
_SEPARATORS = ",;\t|"
_CODE_PAGES = (
    "utf-8",  # for a file that is UTF-8 but for a stray byte
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("mac_roman", "cp850", "cp437", "cp852", "cp866", "iso8859_2", "iso8859_15", "koi8_r"),
    *("cp932", "gb18030", "cp949", "cp950", "latin_1"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed",
    b"SQLite format": "a database",
}
Row = tuple[int, list[str]]  # the line on which it starts, and its cells


def parse_csv(name: str, text: str, known: Callable[[list[str]], int]) -> ResultTable:
    """Read CSV text. `known` counts the expected headers in a row, which finds the header row."""
    text, tops = re.sub(r"\r+\n|\r", "\n", text.replace("\0", "")), []
    for separator in _SEPARATORS:
        first = itertools.islice(_rows(name, text[:_TOP], separator, False), MOST_TITLE_ROWS)
        if rows := list(first):
            tops.append((*header_among(rows, known), separator))
    if not tops:
        raise AskTellValueError(f"{name} is empty")
    _, top, headers, separator = max(tops, key=lambda top: rank_of_header(*top[:3]))
    below = (row for row in _rows(name, text, separator, True) if row[0] > top)
    if len(rows := list(itertools.islice(below, MAX_ROWS + 1))) > MAX_ROWS:
        raise AskTellValueError(f"{name} has more than {MAX_ROWS} rows, which is the limit")
    # R has no header above its row names. With commas, that might be a decimal comma instead.
    if (
        separator != ","
        and rows
        and all(_has_row_name(cells, headers) for _, cells in rows)
        and any(cells[-1].strip() for _, cells in rows)
    ):
        headers = ["", *headers]
    rows = list(_body(name, rows, separator, headers, text.endswith("\n")))
    columns = [[cells[index] for _, cells in rows] for index in range(len(headers))]
    places = [f"line {line}" for line, _ in rows]
    # Spreadsheets use semicolons in just the countries that have a decimal comma.
    return ResultTable(headers, columns, places, name, separator != ";")


def decoded(name: str, content: bytes, words: Collection[str]) -> str:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise AskTellValueError(f"{name} is {kind}; save it as CSV, or read it with pandas")
    encoding = marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise AskTellValueError(f"{name} is damaged, or is not text: {error}") from None
    # Code pages differ only in letters beyond ASCII, and those matter only in words that we know.
    wanted = [word.casefold() for word in words if not word.isascii()]

    def matches(code_page: str) -> int:
        text = content.decode(code_page, errors="replace").casefold() if wanted else ""
        return sum(word in text for word in wanted)

    return content.decode(max(_CODE_PAGES, key=matches), errors="replace")


def _rows(name: str, text: str, separator: str, is_final: bool) -> Iterator[Row]:
    """Yield the rows that are not empty. A fault in the file is an error only if `is_final`."""
    lines = io.StringIO(text)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(map(tidy, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if is_final:
            raise AskTellValueError(
                f"{name}, line {line}: {error}; is a quote left open?"
            ) from None


def _has_row_name(cells: list[str], headers: list[str]) -> bool:
    return len(cells) == len(headers) + 1 and cells[0].isdigit() and bool(tidy(headers[-1]))


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether an unclosed quote seems to have pulled whole rows into this cell.

    A note may span lines too, but does not have a row's worth of cells with numbers in them.
    """
    pieces = re.split(f"[{separator}\n]", cell) if "\n" in cell else []
    return len(pieces) > width and any(re.fullmatch(r"-?[0-9][0-9.,e-]*", p) for p in pieces)


def _has_split_number(cells: list[str]) -> bool:
    pairs = itertools.pairwise(cell.strip() for cell in cells)
    return any(re.fullmatch(r"[+-]?[0-9]+", a) and b[:1].isdigit() for a, b in pairs)


def _body(
    name: str, rows: list[Row], separator: str, headers: list[str], is_whole: bool
) -> Iterator[Row]:
    named = max(index + 1 for index, header in enumerate(headers) if tidy(header))
    width, last = len(headers), folded(headers[named - 1])
    # Some programs leave out the empty cells at the end of a row, but then from every row.
    keeps_empty_ends = any(len(cells) == named and not cells[-1] for _, cells in rows)
    # Some end every row with a separator. In just one row, it may be that an empty cell has moved.
    usual = max(width, min((len(cells) for _, cells in rows if len(cells) >= named), default=0))
    for line, cells in rows:
        is_header = len(cells) == width and folded(cells[named - 1]) == last
        if is_header and list(map(folded, cells)) == list(map(folded, headers)):
            continue  # two files were joined
        first = cells[0].lstrip()
        if first.startswith(("# ", "```")) or (first.startswith("#") and not any(cells[1:])):
            continue
        problem = None
        if any(_swallows_rows(cell, separator, named - 1) for cell in cells):
            problem = "has a quote that is not closed on that line"
        elif any(map(tidy, cells[width:])) or (len(cells) > usual and _has_split_number(cells)):
            problem = (
                f"has more cells than the header's {width}; a cell that holds {separator!r}, "
                "such as 1,024 or a number with a decimal comma, needs quotes"
            )
        elif len(cells) < named and (keeps_empty_ends or (line == rows[-1][0] and not is_whole)):
            problem = f"has {len(cells)} of {named} cells; it seems to be cut short"
        if problem:
            raise AskTellValueError(f"{name}, line {line} {problem}")
        yield line, cells + [""] * (width - len(cells))
