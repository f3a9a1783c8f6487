"""Turning the columns of an ordinary DataFrame into those that a booster takes.

pandas is imported only once a DataFrame has been seen.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import asktell

_REFUSED_IN_NAMES = {"lightgbm": r'[\[\]{}":,\x00-\x1f]', "xgboost": r"[\[\]<\x00]", None: r"\x00"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.+Z-]*)?")
_CALENDAR = ("month", "day_of_week", "hour")  # trees cannot find a cycle in a count of days
_DAY = 86_400
# Settings with an entry for each column, which added columns would put out of step.
BY_COLUMN = {
    *("monotone_constraints", "interaction_constraints", "monotonic_cst", "interaction_cst"),
    *("feature_contri", "feature_types", "feature_weights", "feature_name", "max_bin_by_feature"),
}
_NAME_COLUMNS = {*BY_COLUMN, "categorical_feature", "categorical_features"}


def is_frame(X: Any) -> bool:
    return "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].DataFrame)


@dataclass
class _Column:
    kind: str  # "number", "duration", "date", "category" or "nothing"
    is_ready: bool  # whether a booster takes it unchanged
    levels: Any = None  # of a category; any other value counts as missing
    ordered: bool = False
    cycles: tuple[str, ...] = ()
    names: Any = None  # the booster's names for the levels; if None, it gets their numbers


@dataclass
class Abilities:
    """The kinds of columns that a model can take."""

    library: str | None  # None for scikit-learn
    most_levels: int | None = None  # in a column of categories
    takes_categories: bool = True  # if not, it gets the levels' numbers
    may_add: bool = True  # whether columns may be added for a date's month, weekday and hour
    is_ranker: bool = False  # it reads its queries from a column "qid", and only in `fit`


class ColumnEncoder:
    """Text becomes categories, dates become numbers, and odd names become plain ones."""

    def __init__(self, frame: Any, abilities: Abilities) -> None:
        self.columns, self._abilities = list(frame.columns), abilities
        self._plans = [_plan(column, abilities) for _, column in frame.items()]
        cycles = [(at, cycle) for at, plan in enumerate(self._plans) for cycle in plan.cycles]
        self.sources = [*range(len(self.columns)), *(at for at, _ in cycles)]
        added = [f"{self.columns[at]}_{cycle}" for at, cycle in cycles]
        self.names = list(_plain_names([*self.columns, *added], abilities.library))
        has_levels = any(plan.kind == "category" for plan in self._plans)
        self.has_categories = has_levels and abilities.takes_categories
        self.new_names = {
            old: new for old, new in zip(self.columns, self.names, strict=False) if str(old) != new
        }
        is_ready = all(plan.is_ready for plan in self._plans) and has_levels == self.has_categories
        is_ready &= not any(isinstance(name, tuple) for name in self.columns)  # a MultiIndex
        self.is_needed = not is_ready or self.names != [str(name) for name in self.columns]

    def renamed(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Those of the settings that name columns, with the names that the booster sees."""

        def rename(value: Any) -> Any:
            if isinstance(value, dict):
                return {rename(key): each for key, each in value.items()}
            if isinstance(value, list | tuple | set):
                return type(value)(map(rename, value))
            return self.new_names.get(value, value) if isinstance(value, str) else value

        affected = _NAME_COLUMNS & settings.keys() if self.new_names else ()
        return {name: rename(settings[name]) for name in affected}

    def transform(self, X: Any) -> Any:
        import pandas as pd

        if (frame := self._aligned(X)) is None:
            return X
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
                elif plan.kind == "category":
                    columns.append(_coded(column, plan, self._abilities.takes_categories))
                else:
                    columns.append(_numbers(column))
            except (TypeError, ValueError) as error:
                raise asktell.AskTellValueError(
                    f"column {name!r} held a {plan.kind} in each row during fit: {error}"
                ) from error
        return pd.DataFrame(dict(zip(self.names, columns + added, strict=True)), copy=False)

    def _aligned(self, X: Any) -> Any:
        import pandas as pd

        frame = X if is_frame(X) else pd.DataFrame(X)
        if self._abilities.is_ranker and "qid" in self.columns and is_frame(X) and "qid" not in X:
            frame = frame.assign(qid=0)
        given = list(frame.columns)
        if is_frame(X) and given != self.columns and set(given) & set(self.columns):
            if not (missing := [name for name in self.columns if name not in given]):
                frame = frame[self.columns]
            elif self.is_needed or len(given) != len(self.columns):
                raise asktell.AskTellValueError(f"X lacks the columns {missing}, which fit had")
            else:  # the booster decides what to do about other names
                return None
        if frame.shape[1] != len(self.columns):
            raise asktell.AskTellValueError(
                f"X has {frame.shape[1]} features, but fit had {len(self.columns)}"
            )
        if list(frame.columns) != self.columns and _are_names(given) and _are_names(self.columns):
            warnings.warn(
                f"X has none of the column names that fit had, such as {self.columns[0]!r}, so "
                "its columns are matched by their order",
                stacklevel=1,
            )
        return frame


def _are_names(labels: list[Any]) -> bool:
    return [str(label) for label in labels] != [str(place) for place in range(len(labels))]


def _plain_names(names: list[Any], library: str | None) -> Iterator[str]:
    taken: set[str] = set()
    for name in names:
        plain = re.sub(_REFUSED_IN_NAMES[library], "_", str(name)) or "_"
        while (key := plain.replace(" ", "_") if library == "lightgbm" else plain) in taken:
            plain += "_"
        taken.add(key)
        yield plain


def _plan(column: Any, abilities: Abilities) -> _Column:
    import pandas as pd

    most_levels, may_add = abilities.most_levels, abilities.may_add
    if (most_levels or column.dtype.kind != "f") and column.isna().all():
        return _Column("nothing", False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        is_ready = levels.inferred_type == "string" or (
            isinstance(levels.dtype, np.dtype) and levels.dtype.kind in "iu"
        )
        if most_levels and len(levels) > most_levels:
            levels, is_ready = pd.Index(column.value_counts().index[:most_levels].tolist()), False
        names = _level_names(levels, abilities.library)
        is_ready &= names == levels.tolist()
        return _Column("category", is_ready, levels, column.cat.ordered, names=names)
    if column.dtype.kind in "biuf":
        return _Column(
            "number", abilities.library != "lightgbm" or not isinstance(column.dtype, pd.ArrowDtype)
        )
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
            names = _level_names(pd.Index(levels), abilities.library)
            return _Column("category" if levels else "nothing", False, levels, names=names)
    dates = _dates(column).dt
    cycles = tuple(cycle for cycle in _CALENDAR if may_add and getattr(dates, cycle).nunique() > 1)
    return _Column("date", False, cycles=cycles)


def _level_names(levels: Any, library: str | None) -> Any:
    """Names for the levels that the library accepts, or None if they would not be distinct.

    Where possible they are the levels themselves, so that the booster can also be used directly.
    """
    kinds = ["integer"] if library == "xgboost" else ["integer", "floating", "boolean"]
    if levels.inferred_type in kinds:
        return levels.tolist()
    texts = list(map(_text, levels))
    if library == "xgboost" and not all(text.isascii() and "\0" not in text for text in texts):
        # XGBoost 3.1 and 3.2 cut such names apart at the wrong bytes, and then mix them up.
        texts = [text.encode("unicode_escape").decode() for text in texts]
    return texts if len(set(texts)) == len(texts) else None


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
    return column.astype(object).map(_text, na_action="ignore")


def _text(value: Any) -> str:
    """A value as text. 1.0 gives "1", since a missing value turns a column's integers to floats."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _coded(column: Any, plan: _Column, as_category: bool) -> Any:
    import pandas as pd

    levels = pd.Index(plan.levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories.to_series()
    else:
        codes, values = pd.factorize(_texts(column) if levels.inferred_type == "string" else column)
    values = _texts(pd.Series(values)) if levels.inferred_type == "string" else values
    places = levels.get_indexer(values)
    is_retyped = levels.inferred_type == "string" and column.dtype.kind in "iuf"
    if is_retyped and len(places) and (places < 0).mean() > 0.5:  # as when a CSV turns "01" into 1
        warnings.warn(
            f"column {column.name!r} held text during fit, and now holds numbers that match "
            f"little of it, such as {values[places < 0].iloc[0]}. Those count as missing",
            stacklevel=1,
        )
    codes = np.append(places, -1)[codes]
    if not as_category:
        return np.where(codes < 0, np.nan, codes)
    names = levels if plan.is_ready else plan.names or np.arange(len(levels))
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
