"""A table of cells, from any of the forms in which users hold one."""

import os
from collections.abc import Iterable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from ..support import checks

MAX_ROWS = 200_000


class Table(NamedTuple):
    headers: list[str]
    columns: list[list[Any]]
    places: list[str]  # of each row, as the user would look it up: "line 7"
    name: str = "the table"
    assumes_point: bool = True  # where its numbers do not show their decimal mark


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(type(source), "read")


def table_of(source: Any) -> Table:
    """Of a DataFrame, a dict of columns or a list of dicts."""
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
        pairs = [(name, [row.get(name) for row in source]) for name in names]
    else:
        raise AskTellTypeError(
            "a table is a DataFrame, a CSV file's path, a dict of columns or a list of dicts, "
            f"not {source!r:.80}"
        )
    columns = [_cells(name, column) for name, column in pairs]
    if len(lengths := set(map(len, columns))) > 1:
        raise AskTellValueError(f"the table's columns differ in length: {sorted(lengths)}")
    places = [f"row {label}" for label in labels or range(max(lengths, default=0))]
    headers = [_header(name) for name, _ in pairs]
    unpacked = _unpacked(dict(zip(headers, columns, strict=True)))
    columns = [unpacked.pop(name, column) for name, column in zip(headers, columns, strict=True)]
    return Table([*headers, *unpacked], [*columns, *unpacked.values()], places)


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise AskTellValueError(f"a table may have at most {MAX_ROWS} rows, not {rows}")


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


def _unpacked(named: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Columns from those that hold a dict for each row: scikit-learn's, and Ray's.

    The former has the true values, where a column of its own would turn 1 into 1.0.
    """
    found: dict[str, list[Any]] = {}
    for name, prefix in (("params", "param_"), ("config", "config/")):
        rows: list[Any] = [{} if row is None else row for row in named.get(name, [])]
        if all(isinstance(row, Mapping) for row in rows):
            keys = dict.fromkeys(key for row in rows for key in row)
            found |= {f"{prefix}{key}": [_cell(row.get(key)) for row in rows] for key in keys}
    return found
