"""Turning the columns of an ordinary DataFrame into those that a booster takes.

pandas is imported only once a DataFrame has been seen.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import asktell

_REFUSED_IN_NAMES = re.compile(r'[\[\]{}<>":,\x00-\x1f]')  # by one library or the other
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.+Z-]*)?")
_CALENDAR = ("month", "dayofweek", "hour")  # trees cannot find a cycle in a count of days
_DAY = 86_400


def is_frame(X: Any) -> bool:
    return "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].DataFrame)


@dataclass
class _Column:
    kind: str  # "number", "duration", "date", "category" or "nothing"
    is_ready: bool  # whether a booster takes it unchanged
    levels: Any = None  # of a category; any other value counts as missing
    ordered: bool = False
    cycles: tuple[str, ...] = ()


class ColumnEncoder:
    """Text becomes categories, dates become numbers, and odd names become plain ones.

    Args:
        most_levels: The limit on a column's categories, if the model has one.
        may_add: Whether a date may add columns, at the end, for its month, weekday and hour.
    """

    def __init__(self, frame: Any, most_levels: int | None, may_add: bool) -> None:
        self.columns = list(frame.columns)
        self._plans = [_plan(column, most_levels, may_add) for _, column in frame.items()]
        cycles = [(at, cycle) for at, plan in enumerate(self._plans) for cycle in plan.cycles]
        self.sources = [*range(len(self.columns)), *(at for at, _ in cycles)]
        added = [f"{self.columns[at]}_{cycle}" for at, cycle in cycles]
        self.names = list(_plain_names([*self.columns, *added]))
        self.has_categories = any(plan.kind == "category" for plan in self._plans)
        self.is_needed = not all(plan.is_ready for plan in self._plans) or self.names != [
            str(name) for name in self.columns
        ]

    def transform(self, X: Any) -> Any:
        import pandas as pd

        frame = self._aligned(X)
        columns, added = [], []
        for plan, (name, column) in zip(self._plans, frame.items(), strict=True):
            try:
                if plan.kind == "date":
                    dates = _dates(column)
                    columns.append(_days(dates.dt.tz_localize(None) - pd.Timestamp(0)))
                    added += [_numbers(getattr(dates.dt, cycle)) for cycle in plan.cycles]
                elif plan.kind == "nothing":
                    columns.append(np.zeros(len(column)))
                elif plan.kind == "duration":
                    columns.append(_days(pd.to_timedelta(column)))
                else:
                    columns.append(
                        _numbers(column) if plan.levels is None else _coded(column, plan)
                    )
            except (TypeError, ValueError) as error:
                raise asktell.AskTellValueError(
                    f"column {name!r} held a {plan.kind} in each row during fit: {error}"
                ) from error
        return pd.DataFrame(dict(zip(self.names, columns + added, strict=True)), copy=False)

    def _aligned(self, X: Any) -> Any:
        import pandas as pd

        frame = X if is_frame(X) else pd.DataFrame(X)
        given = list(frame.columns)
        if is_frame(X) and given != self.columns and set(given) & set(self.columns):
            if missing := [name for name in self.columns if name not in given]:
                raise asktell.AskTellValueError(f"X lacks the columns {missing}, which fit had")
            frame = frame[self.columns]
        if frame.shape[1] != len(self.columns):
            raise asktell.AskTellValueError(
                f"X has {frame.shape[1]} features, but fit had {len(self.columns)}"
            )
        return frame


def _plain_names(names: list[Any]) -> Iterator[str]:
    taken: set[str] = set()
    for name in names:
        plain = _REFUSED_IN_NAMES.sub("_", str(name)) or "_"
        while plain.replace(" ", "_") in taken:  # LightGBM makes that replacement
            plain += "_"
        taken.add(plain.replace(" ", "_"))
        yield plain


def _plan(column: Any, most_levels: int | None, may_add: bool) -> _Column:
    import pandas as pd

    if (most_levels or column.dtype.kind != "f") and column.isna().all():
        return _Column("nothing", False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if most_levels and len(levels) > most_levels:
            return _Column("category", False, column.value_counts().index[:most_levels].tolist())
        is_ready = levels.inferred_type in ("string", "integer")
        return _Column("category", is_ready, levels, column.cat.ordered)
    if column.dtype.kind in "biuf":
        return _Column("number", True)
    found = pd.api.types.infer_dtype(column, skipna=True)
    if found in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return _Column("number", False)
    if found.startswith("timedelta"):
        return _Column("duration", False)
    if not found.startswith(("date", "period")):
        counts = _texts(column).value_counts()
        if not _are_dates(counts.index):
            # A text that occurs once, such as a name or a remark, can teach nothing.
            levels = sorted(counts[counts > 1].index[:most_levels])
            return _Column("category", False, levels) if levels else _Column("nothing", False)
    dates = _dates(column).dt
    cycles = tuple(cycle for cycle in _CALENDAR if may_add and getattr(dates, cycle).nunique() > 1)
    return _Column("date", False, cycles=cycles)


def _are_dates(texts: Any) -> bool:
    if not len(texts) or not all(_ISO_DATE.fullmatch(text) for text in texts):
        return False
    try:
        _dates(texts.to_series())
    except ValueError:
        return False
    return True


def _texts(column: Any) -> Any:
    import pandas as pd

    if pd.api.types.infer_dtype(column, skipna=True) == "string":
        return column
    return column.astype(object).map(str, na_action="ignore")


def _coded(column: Any, plan: _Column) -> Any:
    """Categories named by their numbers, since XGBoost takes few other kinds of names."""
    import pandas as pd

    levels = pd.Index(plan.levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories.to_series()
    else:
        codes, values = pd.factorize(_texts(column) if levels.inferred_type == "string" else column)
    values = _texts(pd.Series(values)) if levels.inferred_type == "string" else values
    codes = np.append(levels.get_indexer(values), -1)[codes]
    names = levels if plan.is_ready else np.arange(len(levels))
    return pd.Categorical.from_codes(codes, names, ordered=plan.ordered)


def _dates(column: Any) -> Any:
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    return pd.to_datetime(column, utc=True, format="ISO8601").astype("datetime64[us, UTC]")


def _days(durations: Any) -> Any:
    return _numbers(durations.dt.total_seconds()) / _DAY


def _numbers(column: Any) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)
