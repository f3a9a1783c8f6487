"""A table of cells, from any of the forms in which users hold one."""

import ast
import contextlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from ..support import checks

MAX_ROWS, MAX_CELLS = 200_000, 15_000_000
MOST_TITLE_ROWS = 100
# Columns that hold a dict for each row, and the prefix of the columns made from their keys:
# scikit-learn's; Ray's and W&B's; and W&B's and others' results.
_PACKED = {"params": "param_", "config": "config/", "summary": "metrics.", "metrics": "metrics."}


class ResultTable(NamedTuple):
    headers: list[str]
    columns: list[list[Any]]
    places: list[str]  # where the user would look each row up, such as "line 7"
    name: str = "the table"
    assumes_point: bool = True  # whether to assume a decimal point if no number shows the mark


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(type(source), "read")


def table_of(source: Any) -> ResultTable:
    """Make a table from a DataFrame, a dict of columns or a list of dicts."""
    labels = None
    if hasattr(source, "iloc") and hasattr(source, "columns"):  # pandas
        _check_length(len(source))
        labels, pairs = source.index.tolist(), list(source.items())
        index = [name for name in source.index.names if name and name not in source.columns]
        pairs += [(name, source.index.get_level_values(name)) for name in index]
    elif hasattr(source, "to_pydict"):  # Arrow
        pairs = list(source.to_pydict().items())
    elif hasattr(source, "get_columns"):  # Polars
        pairs = [(column.name, column) for column in source.get_columns()]
    elif isinstance(source, Mapping):
        pairs = list(source.items())
    elif isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        names = dict.fromkeys(name for row in source for name in row)
        _check_cells(len(names) * len(source))
        pairs = [(name, [row.get(name) for row in source]) for name in names]
    else:
        raise AskTellTypeError(
            "a table is a DataFrame, a file's path, a dict of columns or a list of dicts, "
            f"not {source!r:.80}"
        )
    columns = [_cells(name, column) for name, column in pairs]
    if len(lengths := set(map(len, columns))) > 1:
        raise AskTellValueError(f"the table's columns differ in length: {sorted(lengths)}")
    places = [f"row {label}" for label in labels or range(max(lengths, default=0))]
    return unpacked(ResultTable([_header(name) for name, _ in pairs], columns, places))


def header_among(
    rows: list[tuple[int, list[str]]], known: Callable[[list[str]], int]
) -> tuple[int, int, list[str]]:
    """Find the likeliest header row. Returns its count of known names, its number and its cells."""
    candidates = [(known(cells), number, cells) for number, cells in rows]
    for (_, upper), (number, lower) in itertools.pairwise(rows):
        if "params" in upper and known(joined := _joined_headers(upper, lower)) > known(upper):
            # The extra 1 ranks the joined header ahead of its lower row alone.
            candidates.append((known(joined) + 1, number, joined))
    return max(candidates, key=lambda each: rank_of_header(*each))


def rank_of_header(count: int, number: int, cells: list[str]) -> tuple[int, ...]:
    return count, len(cells) > 1, count and -number, len(cells), -number


def _joined_headers(upper: list[str], lower: list[str]) -> list[str]:
    """Join the two header rows of Optuna's `multi_index`. A group spans the blanks to its right."""
    joined, group = [], ""
    for above, below in itertools.zip_longest(upper, lower, fillvalue=""):
        group = above or (group if below else "")
        joined.append(_header((group, below)))
    return joined


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise AskTellValueError(f"a table may have at most {MAX_ROWS} rows, not {rows}")


def _check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise AskTellValueError(f"a table may have at most {MAX_CELLS} cells, not {cells}")


def _header(name: Any) -> str:
    return (
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)
    )


def _cells(name: Any, column: Any) -> list[Any]:
    is_scalar = isinstance(column, str | Mapping) or getattr(column, "ndim", 1) == 0
    if is_scalar or not isinstance(column, Iterable):
        raise AskTellTypeError(f"column {name!r} must hold a value for each row: {column!r:.80}")
    if isinstance(column, Sized):
        _check_length(len(column))
    if str(getattr(column, "dtype", "")).lower() == "float32":
        column = [None if checks.is_blank(cell) else np.float32(cell) for cell in column]
    return list(map(_cell, column))


def _cell(cell: Any) -> Any:
    if isinstance(cell, np.float32) and not float(cell).is_integer():
        cell = float(str(cell))  # 0.1, and not 0.10000000149
    return None if checks.is_blank(cell) else checks.plain(cell)


def unpacked(table: ResultTable) -> ResultTable:
    """The table with a column added for each key of the columns that hold dicts.

    scikit-learn's dicts have the true values, where its own columns would turn 1 into 1.0.
    """
    found: dict[str, list[Any]] = {}
    for header, cells in zip(table.headers, table.columns, strict=True):
        is_doubled = header == "params" and any(h.startswith("param_") for h in table.headers)
        if header in _PACKED:
            dicts = [_as_dict(cell, may_be_text=not is_doubled) for cell in cells]
            rows = [dict(_flattened(_PACKED[header], row)) for row in dicts if row is not None]
            keys = (
                dict.fromkeys(key for row in rows for key in row) if len(rows) == len(cells) else {}
            )
            _check_cells(len(keys) * len(rows))
            found |= {key: [_cell(row.get(key)) for row in rows] for key in keys}
    columns = [found.pop(h, column) for h, column in zip(table.headers, table.columns, strict=True)]
    return table._replace(headers=[*table.headers, *found], columns=[*columns, *found.values()])


def _as_dict(cell: Any, may_be_text: bool) -> Mapping[Any, Any] | None:
    """The cell as a dict, or None. In a file, a dict is JSON or is as Python prints it."""
    if cell is None or (isinstance(cell, str) and not cell.strip()):
        return {}
    if may_be_text and isinstance(cell, str) and cell.startswith("{"):
        with contextlib.suppress(MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            try:
                cell = json.loads(cell)
            except ValueError:
                cell = ast.literal_eval(re.sub(r"(?<=': )-?(nan|inf)(?=[,}])", "None", cell))
    return cell if isinstance(cell, Mapping) else None


def _flattened(prefix: str, row: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Yield every key with its path. A nested dict comes whole too, as it may be an option."""
    for key, value in row.items():
        yield f"{prefix}{key}", value
        if isinstance(value, Mapping):
            yield from _flattened(f"{prefix}{key}/", value)
