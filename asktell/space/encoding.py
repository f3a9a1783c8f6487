"""The three forms of a point, and the ways between them.

params  a dict of user values, without the inactive parameters
codes   (n, parameters) floats in user units: choices by index, NaN where inactive
points  (n, dim) in the unit cube, which is all that algorithms see

A *column* is a parameter's place in codes. An *axis* is its place in points, which only the
parameters with more than one value have.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import AskTellError, AskTellTypeError, AskTellValueError
from ..support import checks
from ..support.arrays import Array, clip_unit
from .codes import code_at, code_of, decimal_scale, level_count
from .conditions import Conditions
from .parameters import Choice, Float, Int, Parameter

_SMALLEST = math.ulp(0.0)


class Encoding:
    def __init__(self, space: Mapping[str, Parameter]) -> None:
        self.space, self.conditions = space, Conditions(space)
        # By column:
        self.names, self.parameters = list(space), list(space.values())
        self.columns = {name: column for column, name in enumerate(space)}
        self.lowest_codes = np.array([code_at(each, 0) for each in self.parameters])
        # By axis: the column, the number of values, and the range and step of the codes.
        self.free = np.flatnonzero([level_count(each) > 1 for each in self.parameters])
        self.dim = len(self.free)
        free = [self.parameters[column] for column in self.free]
        self.levels = np.array([level_count(each) for each in free], dtype=float)
        table = np.array([_axis(each) for each in free]).reshape(-1, 6).T.copy()
        self.low, self.high, self.step, self._start, self._width, self._scale = table
        # The axes of each kind. Choices are stepped too, and ordered ones count as numbers.
        unordered = np.array([isinstance(each, Choice) and not each.ordered for each in free], bool)
        self.choices, self.numeric = np.flatnonzero(unordered), np.flatnonzero(~unordered)
        self.stepped = np.flatnonzero(self.step)
        self._log = np.flatnonzero([not isinstance(each, Choice) and each.log for each in free])
        self._decimal = np.flatnonzero(self._scale)
        self._not_plain_floats = [
            (name, each) for name, each in space.items() if each.when or not isinstance(each, Float)
        ]

    def values_at(self, points: Array) -> Array:
        """Invert `positions`. The values are neither rounded to steps nor kept in their ranges."""
        values: Array = points * self._width
        values += self._start
        if len(self._log):
            values[:, self._log] = np.exp(values[:, self._log])
        return values

    def axis_values(self, points: Array) -> Array:
        """The codes of the free parameters, active or not."""
        values = self.values_at(points)
        if len(axes := self.stepped):
            low, step = self.low[axes], self.step[axes]
            values[:, axes] = low + np.floor((values[:, axes] - low) / step + 0.5) * step
        if len(axes := self._decimal):
            values[:, axes] = np.rint(values[:, axes] * self._scale[axes]) / self._scale[axes]
        np.maximum(values, self.low, out=values)
        return np.minimum(values, self.high, out=values)

    def decode(self, points: Array, fixed: Array | None = None) -> Array:
        """Points to codes. Where the row `fixed` is not NaN, it overrides the points."""
        codes = self.axis_values(points)
        if self.dim < len(self.names):
            values, codes = codes, np.tile(self.lowest_codes, (len(points), 1))
            codes[:, self.free] = values
        if fixed is not None:
            codes = np.where(np.isnan(fixed), codes, fixed)
        for column in self.conditions.children:
            codes[~self.conditions.is_active(codes, column), column] = np.nan
        return codes

    def positions(self, codes: Array) -> Array:
        """As `encode`, but NaN stays NaN, and a code beyond its range lies outside the cube."""
        values: Array = codes[:, self.free].astype(float, copy=False)
        if len(self._log):
            values[:, self._log] = np.log(np.maximum(values[:, self._log], _SMALLEST))
        values -= self._start
        values /= self._width
        return values

    def encode(self, codes: Array, inactive: float | Array = 0.5) -> Array:
        """Codes to points; inactive parameters get the coordinate `inactive`."""
        points = clip_unit(self.positions(codes))
        return np.where(np.isnan(points), inactive, points) if self.conditions.children else points

    def params_of(self, row: Array) -> dict[str, Any]:
        params = dict(zip(self.names, row.tolist(), strict=True))
        for name, parameter in self._not_plain_floats:
            if math.isnan(params[name]):
                del params[name]
            elif isinstance(parameter, Choice):
                params[name] = parameter.options[int(params[name])]
            elif isinstance(parameter, Int):
                params[name] = int(params[name])
        return params

    def codes_of(self, params: Mapping[str, Any], *, partial: bool = False) -> Array:
        """One checked row of codes. With `partial`, what is left open is NaN."""
        if not isinstance(params, Mapping):
            raise AskTellTypeError(f"params must map names to values, not {params!r:.80}")
        row, conditions = np.full(len(self.names), np.nan), self.conditions
        # A table has blanks both for None and for inactive parameters, so their errors wait.
        blanks: dict[str, AskTellError] = {}
        for name, value in params.items():
            if name not in self.columns:
                raise AskTellValueError(f"parameter {name!r} is not in the space {self.names}")
            try:
                # Adding 0.0 turns -0.0 into 0.0.
                row[self.columns[name]] = code_of(name, self.space[name], value) + 0.0
            except AskTellError as error:
                if not checks.is_blank(value):
                    raise
                blanks[name] = error
        if partial:
            conditions.activate_given(row)
        for column in conditions.order:
            name, parameter = self.names[column], self.parameters[column]
            given = not math.isnan(row[column])
            if parameter.when and not conditions.is_active(row[None], column)[0]:
                if given:
                    raise AskTellValueError(f"parameter {name!r} exists only when {parameter.when}")
            elif name in blanks:
                if not any(option is None for option in getattr(parameter, "options", ())):
                    raise blanks[name]
                row[column] = code_of(name, parameter, None)
            elif not given and level_count(parameter) == 1:
                row[column] = self.lowest_codes[column]
            elif not given and not partial:
                raise AskTellValueError(f"parameter {name!r} is missing")
        return row


def _axis(parameter: Parameter) -> tuple[float, ...]:
    """Lowest and highest code, step, start and width of the searched range, decimal scale."""
    if isinstance(parameter, Choice):
        count = len(parameter.options)
        return 0, count - 1, 1, -0.5, count, 0
    low, step = parameter.low, parameter.step or 0
    high = code_at(parameter, int(level_count(parameter)) - 1) if step else parameter.high
    # Half a step beyond each end gives the end values a whole share.
    start, end = low - step / 2, high + step / 2
    if parameter.log:
        start, end = math.log(max(start, low / 2)), math.log(end)
    scale = decimal_scale(parameter) if isinstance(parameter, Float) and step else 0
    return low, high, step, start, max(end - start, math.ulp(start)), scale
