"""A search space, and the three forms of a point in it.

params  a dict of user values, without the inactive parameters
codes   (n, parameters) floats in user units: choices by index, NaN where inactive
points  (n, free parameters) in the unit cube, which is all that algorithms see
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import AskTellError, AskTellTypeError, AskTellValueError
from ..support import checks
from ..support.arrays import Array, clip_unit
from .parameters import Choice, Float, Parameter

Params = dict[str, Any]


class Space(Mapping[str, Parameter]):
    """A read-only mapping from names to `Float`, `Int` and `Choice`.

    Any other value is a constant, and is held as a `Choice` with one option.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping):
            raise AskTellTypeError(f"a space maps names to parameters; got {parameters!r:.80}")
        self._by_name = {name: _as_parameter(name, value) for name, value in parameters.items()}
        self._names = list(self._by_name)
        self._columns = {name: column for column, name in enumerate(self._names)}
        self._parameters = list(self._by_name.values())
        self._rules = [self._resolve(name) for name in self._names]
        self._order = self._parents_first()
        self._conditional = [column for column in self._order if self._rules[column]]
        self._special = [
            (name, p) for name, p in self._by_name.items() if p.when or not isinstance(p, Float)
        ]
        self._prepare_axes()

    def __getitem__(self, name: str) -> Parameter:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Space({self._by_name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self._by_name,)

    def indexed(self) -> Space:
        """The same space with each option replaced by its index, which can always be saved."""
        parameters: dict[str, Parameter] = {}
        for (name, parameter), rules in zip(self.items(), self._rules, strict=True):
            when = {self._names[parent]: codes for parent, codes in rules.items()}
            if isinstance(parameter, Choice):
                parameters[name] = Choice(range(len(parameter.options)), when=when)
            else:
                parameters[name] = dataclasses.replace(parameter, when=when)
        return Space(parameters)

    def _resolve(self, name: str) -> dict[int, list[float]]:
        """For each parent's column, the codes that make `name` active."""
        rules = {}
        for parent_name, wanted in (self[name].when or {}).items():
            where = f"the condition of {name!r}"
            if parent_name not in self._by_name:
                raise AskTellValueError(f"{where} names {parent_name!r}, which is not in the space")
            parent = self[parent_name]
            if parent._levels == math.inf:
                raise AskTellValueError(f"{where} needs a discrete parent, not {parent_name!r}")
            try:
                codes = _accepted_codes(parent_name, parent, wanted)
            except AskTellError as error:
                raise AskTellValueError(f"{where} can never hold: {error}") from None
            rules[self._columns[parent_name]] = codes
        return rules

    def _parents_first(self) -> list[int]:
        """Columns in an order where children follow their parents closely."""
        children: list[list[int]] = [[] for _ in self._names]
        for column, rules in enumerate(self._rules):
            for parent in rules:
                children[parent].append(column)
        missing = [len(rules) for rules in self._rules]
        ready = [column for column in reversed(range(len(self))) if not missing[column]]
        order = []
        while ready:
            order.append(ready.pop())
            for child in reversed(children[order[-1]]):
                missing[child] -= 1
                if not missing[child]:
                    ready.append(child)
        if stuck := [name for name, count in zip(self._names, missing, strict=True) if count]:
            raise AskTellValueError(f"the conditions of {stuck} form a cycle")
        return order

    def _prepare_axes(self) -> None:
        self._free = np.flatnonzero([p._levels > 1 for p in self._parameters])
        self._dim = len(self._free)
        self._fixed_codes = np.array([p._level_code(0) for p in self._parameters])
        free = [self._parameters[column] for column in self._free]
        table = np.array([_axis(p) for p in free]).reshape(-1, 6).T.copy()
        self._low, self._high, self._step, self._start, self._width, self._scale = table
        self._levels = np.array([p._levels for p in free], dtype=float)
        self._log = np.flatnonzero([not isinstance(p, Choice) and p.log for p in free])
        self._stepped = np.flatnonzero(self._step)
        self._decimal = np.flatnonzero(self._scale)
        self._choices = np.flatnonzero([isinstance(p, Choice) for p in free])
        self._numeric = np.flatnonzero([not isinstance(p, Choice) for p in free])

    def _axis_values(self, points: Array) -> Array:
        """The codes of the free parameters, active or not."""
        values: Array = points * self._width
        values += self._start
        if len(self._log):
            values[:, self._log] = np.exp(values[:, self._log])
        if len(axes := self._stepped):
            low, step = self._low[axes], self._step[axes]
            values[:, axes] = low + np.floor((values[:, axes] - low) / step + 0.5) * step
        if len(axes := self._decimal):
            values[:, axes] = np.rint(values[:, axes] * self._scale[axes]) / self._scale[axes]
        np.maximum(values, self._low, out=values)
        return np.minimum(values, self._high, out=values)

    def _decode(self, points: Array, fixed: Array | None = None) -> Array:
        """Points to codes. Where the row `fixed` is not NaN, it overrides the points."""
        codes = self._axis_values(points)
        if self._dim < len(self._names):
            values, codes = codes, np.tile(self._fixed_codes, (len(points), 1))
            codes[:, self._free] = values
        if fixed is not None:
            codes = np.where(np.isnan(fixed), codes, fixed)
        return self._hide_inactive(codes)

    def _hide_inactive(self, codes: Array) -> Array:
        for column in self._conditional:
            codes[~self._is_active(codes, column), column] = np.nan
        return codes

    def _is_active(self, codes: Array, column: int) -> Array:
        active = np.ones(len(codes), dtype=bool)
        for parent, accepted in self._rules[column].items():
            active &= (codes[:, parent, None] == accepted).any(axis=1)
        return active

    def _encode(self, codes: Array, inactive: float | Array = 0.5) -> Array:
        """Codes to points; inactive parameters get the coordinate `inactive`."""
        values = codes[:, self._free]
        if len(self._log):
            values[:, self._log] = np.log(values[:, self._log])
        points = clip_unit((values - self._start) / self._width)
        return np.where(np.isnan(points), inactive, points) if self._conditional else points

    def _params(self, row: Array) -> Params:
        params = dict(zip(self._names, row.tolist(), strict=True))
        for name, parameter in self._special:
            code = params[name]
            if code != code:
                del params[name]
            else:
                params[name] = parameter._value(code)
        return params

    def _codes(self, params: Mapping[str, Any], *, partial: bool = False) -> Array:
        """One checked row of codes. With `partial`, what is left open is NaN."""
        if not isinstance(params, Mapping):
            raise AskTellTypeError(f"params must map names to values, not {params!r:.80}")
        row = np.full(len(self), np.nan)
        for name, value in params.items():
            if name not in self._by_name:
                raise AskTellValueError(f"parameter {name!r} is not in the space {self._names}")
            row[self._columns[name]] = self[name]._code(name, value) + 0.0  # no -0.0
        if partial:
            self._activate_given(row)
        for column in self._order:
            name, given = self._names[column], not math.isnan(row[column])
            if self._rules[column] and not self._is_active(row[None], column)[0]:
                if given:
                    raise AskTellValueError(
                        f"parameter {name!r} exists only when {self[name].when}"
                    )
            elif not given and self._parameters[column]._levels == 1:
                row[column] = self._fixed_codes[column]
            elif not given and not partial:
                raise AskTellValueError(f"parameter {name!r} is missing")
        return row

    def _activate_given(self, row: Array) -> None:
        """Give open parents a value under which their given children exist."""
        wanted: dict[int, list[float]] = {}
        for column in reversed(self._order):
            if math.isnan(row[column]) and wanted.get(column):
                row[column] = wanted[column][0]
            if not math.isnan(row[column]):
                for parent, accepted in self._rules[column].items():
                    wanted[parent] = [c for c in wanted.get(parent, accepted) if c in accepted]

    def _is_whole(self, row: Array) -> bool:
        open_columns = np.flatnonzero(np.isnan(row))
        return not any(self._is_active(row[None], int(column))[0] for column in open_columns)


def _as_parameter(name: Any, value: Any) -> Parameter:
    if not isinstance(name, str):
        raise AskTellTypeError(f"parameter names must be strings, not {name!r}")
    if isinstance(value, Parameter):
        return value
    nested = value.values() if isinstance(value, Mapping) else ()
    foreign = type(value).__module__.startswith(("optuna.", "ray.tune.", "scipy.stats."))
    if foreign or any(isinstance(inner, Parameter) for inner in nested):
        raise AskTellTypeError(
            f"parameter {name!r} must be a Float, Int, Choice or constant, not {value!r:.80}; "
            "spaces are flat, and other libraries' distributions go through their adapters"
        )
    if isinstance(value, list | tuple | range):
        warnings.warn(
            f"parameter {name!r} is the constant {value!r:.80}. Use Choice, Int or Float to "
            "search over it, or Choice([value]) to keep it constant without this warning.",
            stacklevel=4,
        )
    return Choice([value])


def _accepted_codes(name: str, parent: Parameter, wanted: Any) -> list[float]:
    try:
        # A list can be one option as well as several values; the option wins.
        return [parent._code(name, wanted)]
    except AskTellError:
        several = isinstance(wanted, list | tuple | set | frozenset | range | np.ndarray)
        if not several or not len(wanted):
            raise
    return sorted({parent._code(name, checks.plain(value)) for value in wanted})


def _axis(parameter: Parameter) -> tuple[float, ...]:
    """Lowest and highest code, step, start and width of the searched range, decimal scale."""
    if isinstance(parameter, Choice):
        count = len(parameter.options)
        return 0, count - 1, 1, -0.5, count, 0
    low, step = parameter.low, parameter.step or 0
    high = parameter._level_code(int(parameter._levels) - 1) if step else parameter.high
    # Half a step beyond each end gives the end values a whole share.
    start, end = low - step / 2, high + step / 2
    if parameter.log:
        start, end = math.log(max(start, low / 2)), math.log(end)
    scale = parameter._decimal_scale if isinstance(parameter, Float) and step else 0
    return low, high, step, start, max(end - start, math.ulp(start)), scale
