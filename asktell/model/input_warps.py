"""Each numeric axis's scale, as one number: its input warp.

An input warp b takes the coordinate u to log(1 + u (e^b - 1)) / b. At 0 that is u itself. At
log(high / low) it is just what `log=True` does. A negative one magnifies the upper end instead.
"""

import math
from typing import NamedTuple

import numpy as np

from ..space.encoding import Encoding
from ..space.parameters import Choice
from ..support.arrays import Array

_NO_WARP = 1e-5  # stands in for an input warp of 0, by which the formulas would divide
_MOST = 14.0  # magnifies an end a million times; a range that spans more may have more
_MOST_HINTED = 30.0  # beyond this, a float cannot resolve the magnified upper end
_MOST_ON_LOG = 4.0  # on top of a log scale, which is seldom far wrong
# The prior's spread is `_SPREAD`, plus `_SPREAD_PER_HINT` times the size of the range's hint. On a
# log scale it is `_LOG_SPREAD`.
_SPREAD, _SPREAD_PER_HINT, _LOG_SPREAD = 1.0, 0.5, 1.0
# If the best points lie within this share of the range from an end, the prior's spread grows to at
# least `_SLIVER_SPREAD`.
_SLIVER, _SLIVER_SPREAD = 0.03, 4.0
_FEWEST_LEVELS = 4  # with fewer values there is no scale to learn
# A range whose ends differ by this many powers of e, about 700 times, is as likely to want a log
# scale as a linear one.
_EVEN_ODDS = 6.5
_SMALL = 0.1  # how near 0 a range that starts there may still need resolving
_WITNESSES = 3  # best trials, whose place can disprove what a range hints at
_HINTED_PART = 0.3  # of a range; leaders farther from the end that it hints at disprove the hint


def _nonzero(input_warps: Array) -> Array:
    return np.where(np.abs(input_warps) < _NO_WARP, _NO_WARP, input_warps)


def warp_input(coordinates: Array, input_warps: Array) -> Array:
    warped = np.log1p(coordinates * np.expm1(safe := _nonzero(input_warps))) / safe
    return np.where(input_warps == 0, coordinates, warped)


def unwarp_input(warped: Array, input_warps: Array) -> Array:
    coordinates = np.expm1((safe := _nonzero(input_warps)) * warped) / np.expm1(safe)
    return np.where(input_warps == 0, warped, coordinates.clip(0, 1))


def slope_by_coordinate(coordinates: Array, input_warps: Array) -> Array:
    growth = np.expm1(safe := _nonzero(input_warps))
    slopes: Array = growth / (safe * (1 + coordinates * growth))
    return slopes


def slope_by_warp(coordinates: Array, warped: Array, input_warps: Array) -> Array:
    safe = _nonzero(input_warps)
    slopes = (coordinates * np.exp(safe) / (1 + coordinates * np.expm1(safe)) - warped) / safe
    at_zero = coordinates * (1 - coordinates) / 2  # where the formula cancels
    return np.array(np.where(np.abs(input_warps) < 1e-3, at_zero, slopes))


class Prior(NamedTuple):
    """What the ranges alone suggest: a Student's t for each numeric axis, within limits."""

    centre: Array
    spread: Array
    limit: Array  # 0 for an axis that stays unwarped

    def given(self, coordinates: Array, losses: list[Array]) -> "Prior":
        """The prior, adjusted to where the best points in each objective lie.

        They may contradict a hint; or lie in a sliver, which makes a strong input warp plausible.
        """
        leaders = coordinates[np.argsort(losses, kind="stable")[:, :_WITNESSES]]
        typical = np.median(np.nan_to_num(leaders, nan=0.5), axis=1)
        is_wrong = (np.where(self.centre > 0, typical, 1 - typical) > _HINTED_PART).all(axis=0)
        in_sliver = (np.minimum(typical, 1 - typical) < _SLIVER).any(axis=0)
        spread = np.where(in_sliver, np.maximum(self.spread, _SLIVER_SPREAD), self.spread)
        return self._replace(centre=np.where(is_wrong, 0.0, self.centre), spread=spread)


def prior_of(encoding: Encoding) -> Prior:
    rows = []
    for axis in encoding.numeric.tolist():
        parameter, levels = encoding.parameters[encoding.free[axis]], encoding.levels[axis]
        if levels < _FEWEST_LEVELS:
            rows.append((0.0, 1.0, 0.0))
        elif not isinstance(parameter, Choice) and parameter.log:
            rows.append((0.0, _LOG_SPREAD, min(_MOST_ON_LOG, math.log(levels))))
        else:
            hint = 0.0
            if not isinstance(parameter, Choice):
                hint = _hint(parameter.low, parameter.high, parameter.step or 0)
            limit = min(max(_MOST, abs(hint) + 1), math.log(levels) + 1)
            rows.append(
                (min(max(hint, -limit), limit), _SPREAD + _SPREAD_PER_HINT * abs(hint), limit)
            )
    return Prior(*np.reshape(rows, (-1, 3)).T)


def _hint(low: float, high: float, step: float) -> float:
    """A range from 0.0001 to 10 most likely wants a log scale, and 0.5 to 0.9999 its mirror."""
    if low < 0:
        return 0.0
    if low > 0:
        lower = math.log(high + step / 2) - math.log(max(low - step / 2, low / 2, math.ulp(0)))
    else:
        lower = math.log(high + _SMALL) - math.log(max(step / 2, _SMALL))
    upper = math.log((1 - low) / (1 - high)) if high < 1 else 0.0
    lower, upper = min(lower, _MOST_HINTED), min(upper, _MOST_HINTED)
    by_lower, by_upper = (1 / (1 + math.exp(_EVEN_ODDS - each)) for each in (lower, upper))
    # A range that stops just short of both 0 and 1 only avoids them.
    return lower * by_lower * (1 - by_upper) ** 2 - upper * by_upper * (1 - by_lower) ** 2
