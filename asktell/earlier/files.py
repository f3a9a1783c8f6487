"""A table from a file: CSV, JSON lines or a workbook, told apart by their content."""

import bisect
import io
import itertools
import json
import os
import re
import zipfile
from collections.abc import Callable, Collection
from typing import Any

from ..errors import AskTellValueError, warn
from ..state.files import read_bytes
from .csv_file import decoded, parse_csv
from .table import (
    MAX_CELLS,
    MAX_ROWS,
    MOST_TITLE_ROWS,
    ResultTable,
    header_among,
    table_of,
    unpacked,
)

MAX_BYTES = 64 * 2**20
_MAX_UNZIPPED = 4 * MAX_BYTES
_MAX_LINES = 10 * MAX_ROWS  # a spreadsheet may save a million empty lines
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
Known = Callable[[list[str]], int]  # how many of a row's cells could be headers


def read_table(source: Any, words: Collection[str], known: Known) -> ResultTable:
    """Read a table from a path or an open file. `words` help to guess its encoding."""
    name, content = _read_content(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return unpacked(_parse_workbook(name, content, known))
    text = content if isinstance(content, str) else decoded(name, content, words)
    is_json = _JSON.match(text := text.lstrip("\ufeff"))
    lines = max(text.count("\n"), text.count("\r"))
    if lines > _MAX_LINES or (is_json and text.count("{") > _MAX_LINES):
        raise AskTellValueError(f"{name} has more than {MAX_ROWS} rows, which is the limit")
    if max(map(text.count, ",;\t|")) > MAX_CELLS:
        raise AskTellValueError(f"{name} has more than {MAX_CELLS} cells, which is the limit")
    return _parse_json(name, text) if is_json else unpacked(parse_csv(name, text, known))


def _read_content(source: Any) -> tuple[str, bytes | str]:
    if isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), read_bytes(source, MAX_BYTES + 1)
    else:
        name = str(getattr(source, "name", "the file"))
        try:
            content = source.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:  # such as text in another encoding
            raise AskTellValueError(f"cannot read {name}: {error}; give its path") from None
    if len(content) > MAX_BYTES:
        raise AskTellValueError(
            f"{name} is larger than {MAX_BYTES // 2**20} MB, which is the limit"
        )
    return name, content


def _parse_json(name: str, text: str) -> ResultTable:
    """Read JSON that has an object on each line, or one list of objects."""
    is_list, rows, places = text.lstrip().startswith("["), list[Any](), list[str]()
    for number, line in enumerate([text] if is_list else text.split("\n"), 1):
        try:
            found = [] if not line.strip() else json.loads(line if is_list else f"[{line}]")
        except (RecursionError, ValueError) as error:
            where = name if is_list else f"{name}, line {number},"
            raise AskTellValueError(f"{where} is no whole row in JSON: {error}") from None
        rows += found
        places += (
            [f"row {n}" for n in range(len(found))] if is_list else [f"line {number}"] * len(found)
        )
        if len(rows) > MAX_ROWS:
            raise AskTellValueError(f"{name} has more than {MAX_ROWS} rows, which is the limit")
    for place, row in zip(places, rows, strict=True):
        if not isinstance(row, dict) or row.get("format") == "asktell":
            raise AskTellValueError(f"{name}, {place}, is no row of results: {row!r:.80}")
    return table_of(rows)._replace(name=name, places=places)


def _parse_workbook(name: str, content: bytes, known: Known) -> ResultTable:
    """Read the one sheet that has the most of the expected headers."""
    try:
        import openpyxl
    except ImportError:
        raise AskTellValueError(
            f"{name} is a workbook; save it as CSV, or install the extra asktell[xlsx]"
        ) from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in archive.infolist()) > _MAX_UNZIPPED:
            raise ValueError(f"unpacked, it is over the limit of {_MAX_UNZIPPED // 2**20} MB")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        found = [(_top_of(sheet, known), sheet) for sheet in book.worksheets]
        found.sort(key=lambda pair: -pair[0][0])
        ((count, top, headers), sheet), *others = found
        if others and others[0][0][0] == count > 0:
            raise ValueError(
                f"the sheets {sheet.title!r} and {others[0][1].title!r} both have results"
            )
        body = enumerate(sheet.iter_rows(top + 1, max_col=len(headers), values_only=True), top + 1)
        filled = (row for row in body if any(cell is not None for cell in row[1]))
        rows = list(itertools.islice(filled, MAX_ROWS + 1))
        # The reader that streams, and so keeps to the limits, shows no merges and no formulas.
        source = archive.read(sheet._worksheet_path)  # noqa: SLF001 - it has no public name
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise AskTellValueError(f"{name} is a workbook that cannot be read: {error}") from None
    if len(rows) > MAX_ROWS:
        raise AskTellValueError(f"{name} has more than {MAX_ROWS} rows, which is the limit")
    columns = [[cells[index] for _, cells in rows] for index in range(len(headers))]
    numbers = [number for number, _ in rows]
    # A cell that is merged over several rows, as pandas writes a group's key, is in each of them.
    for letters, first, last in _MERGED.findall(source):
        index = openpyxl.utils.column_index_from_string(letters.decode()) - 1
        start, end = bisect.bisect_left(numbers, int(first)), bisect.bisect(numbers, int(last))
        if index < len(columns) and start < end and numbers[start] == int(first):
            columns[index][start:end] = [columns[index][start]] * (end - start)
    if _UNCALCULATED.search(source):
        warn(f"{name} has formulas without a stored value, which are read as blanks")
    return ResultTable(headers, columns, [f"row {number}" for number in numbers], name)


def _top_of(sheet: Any, known: Known) -> tuple[int, int, list[str]]:
    sheet.reset_dimensions()  # some programs store wrong dimensions
    top = itertools.islice(sheet.iter_rows(values_only=True), MOST_TITLE_ROWS)
    rows = [(n, ["" if c is None else str(c) for c in row]) for n, row in enumerate(top, 1)]
    return header_among([row for row in rows if any(row[1])] or [(0, [""])], known)
