"""Optuna's numeric distributions: positions in them, and their union."""

import math
from typing import Any

from optuna.distributions import FloatDistribution, IntDistribution

Numeric = FloatDistribution | IntDistribution
# Objectives take logarithms of their parameters and divide by them, since Optuna's own samplers
# all but never give a bound itself. This share of a continuous range is left out at each end.
_MARGIN = 1e-8
# A value within this share of a step counts as on the grid, as it does in Optuna.
_GRID_TOLERANCE = 1e-8


def _span(numeric: Numeric) -> tuple[float, float]:
    """The range's ends on the searched scale, half a step wider so end values get a full share."""
    low, high = numeric.low - (numeric.step or 0) / 2, numeric.high + (numeric.step or 0) / 2
    return (math.log(low), math.log(high)) if numeric.log else (low, high)


def position_of(numeric: Numeric, value: float) -> float:
    """The position of a value in the range, from 0 at the lower end to 1 at the upper."""
    start, end = _span(numeric)
    value = min(max(value, numeric.low), numeric.high)
    scaled = math.log(value) if numeric.log else value
    width = end / 2 - start / 2  # halved, since the widest ranges overflow
    return min(max((scaled / 2 - start / 2) / width, 0.0), 1.0) if width else 0.5


def value_at(numeric: Numeric, position: float) -> Any:
    start, end = _span(numeric)
    position = min(max(position, _MARGIN), 1 - _MARGIN) if numeric.step is None else position
    scaled = (1 - position) * start + position * end
    return nearest(numeric, math.exp(scaled) if numeric.log else scaled, tolerance=0)


def nearest(numeric: Numeric, value: float, tolerance: float = _GRID_TOLERANCE) -> Any:
    value = min(max(value, numeric.low), numeric.high)
    if isinstance(numeric, IntDistribution):
        steps = (round(value) - numeric.low + numeric.step // 2) // numeric.step
        return min(numeric.low + steps * numeric.step, numeric.high)
    if numeric.step is None:
        return float(value)
    on_grid = numeric.low + round((value - numeric.low) / numeric.step) * numeric.step
    if abs(on_grid - value) < tolerance * numeric.step:
        return float(value)
    return min(max(float(f"{on_grid:.15g}"), numeric.low), numeric.high)


def off_the_bounds(numeric: Numeric, value: Any) -> Any:
    if (
        numeric.step is None
        and not _MARGIN < (position := position_of(numeric, value)) < 1 - _MARGIN
    ):
        return value_at(numeric, position)
    return value


def hull(ranges: list[Numeric]) -> Numeric:
    """The last range, widened to cover the others of its kind."""
    last = ranges[-1]
    alike = [each for each in ranges if type(each) is type(last)]
    low, high = min(each.low for each in alike), max(each.high for each in alike)
    log = last.log and low > 0
    shared_grid = last.step is not None and all(
        each.step == last.step
        and abs(math.remainder(each.low - low, last.step)) < _GRID_TOLERANCE * last.step
        for each in alike
    )
    if isinstance(last, IntDistribution):
        return IntDistribution(int(low), int(high), log=log, step=last.step if shared_grid else 1)
    return FloatDistribution(low, high, log=log, step=last.step if shared_grid else None)
