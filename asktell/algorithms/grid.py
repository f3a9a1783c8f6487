"""Every combination of values, computed from its number when asked for."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..optimizer import Optimizer
from ..space import Choice, Float, Int
from ..space.codes import code_at, level_count
from ..space.lattice import Lattice
from ..strategy import Context, Proposal, Settings, Strategy, option
from ..support import checks
from ..support.arrays import Array
from ..support.signatures import options_from

_BLOCK = 8  # points made at a time; more would only bloat checkpoints
_SCAN = 64  # points that are tested against the requirements at a time
_MOST_SKIPPED = 20_000  # invalid points in a row, after which one random valid point is given
# A continuous parameter has this many values by default, and at most `_MAX_POINTS`, since they are
# held in a list.
_USUAL_POINTS, _MAX_POINTS = 10, 10**7


@dataclass(frozen=True, kw_only=True)
class GridSettings(Settings):
    points: int | None = option(None, checks.integer, 2, _MAX_POINTS)
    shuffle: bool = option(True, checks.flag)
    can_end_a_run = True


@dataclass
class GridState:
    """Step k of the walk visits the point numbered offset + k * stride."""

    offset: int = 0
    visited: int = 0
    returned: list[int] = field(default_factory=list)  # cancelled, so still to be visited


class GridWalk(Strategy):
    settings: GridSettings
    state: GridState
    memo_names = ("step",)
    several_objectives = True

    def __init__(self, context: Context, settings: GridSettings) -> None:
        super().__init__(context, settings)
        self.state, self.stride = GridState(), 1
        self.grid = self._lattice()
        if settings.shuffle:
            size = self.grid.size
            self.state.offset = int(self.rng.integers(min(size, 2**62)))
            self.stride = (math.isqrt(5 * size * size) - size) // 2  # size / golden ratio
            while math.gcd(self.stride, size) != 1:
                self.stride += 1

    def _lattice(self) -> Lattice:
        points, budget = self.settings.points, self.settings.budget
        numbers = {
            column: parameter
            for column, parameter in enumerate(self.encoding.parameters)
            if not isinstance(parameter, Choice)
        }
        spaced = {c: p for c, p in numbers.items() if level_count(p) == math.inf}
        if spaced and budget and points is None:
            # A wide integer range is thinned too, or it would leave the others only their ends.
            parents = {parent for rules in self.encoding.conditions.rules for parent in rules}
            spaced = {c: p for c, p in numbers.items() if c not in parents}
            points = self._points_to_fill(budget, spaced)
        axes = {c: _spaced_values(p, points or _USUAL_POINTS) for c, p in spaced.items()}
        return Lattice(self.encoding, axes)

    def _points_to_fill(self, budget: int, spaced: Mapping[int, Float | Int]) -> int:
        def size_with(points: int) -> int:
            counts = {c: range(int(min(points, level_count(p)))) for c, p in spaced.items()}
            return Lattice(self.encoding, counts).size

        if region := self.ledger.region:  # only this share of the grid will be visited
            budget = math.ceil(budget / region.share)
        if size_with(2) > budget and self.settings.shuffle:
            return _USUAL_POINTS  # no grid can be finished, and strides sample a finer one as well
        return 2 + bisect_left(range(2, min(budget, _MAX_POINTS)), budget, key=size_with)

    def replan(self, before: "GridWalk") -> None:
        if before.grid.size != self.grid.size:  # points that both grids have are skipped
            self.state.visited, self.state.returned = 0, []

    def _codes_of(self, steps: Sequence[int]) -> Array:
        return self.grid.codes(self.state.offset + step * self.stride for step in steps)

    def propose(self, count: int) -> Proposal:
        state, region = self.state, self.ledger.region
        last = state.visited + (_MOST_SKIPPED if region else self.grid.size)
        while state.returned or state.visited < min(self.grid.size, last):
            if state.returned:
                steps, state.returned = state.returned, []
            else:
                end = min(state.visited + max(count, _BLOCK), self.grid.size)
                steps, state.visited = list(range(state.visited, end)), end
            codes = self._codes_of(steps)
            new = self.ledger.are_new(codes) | self.settings.allow_repeats
            if region:
                new &= region.allows(codes)
            if new.any():
                memos = {"step": np.array(steps, dtype=float)[new]}
                return Proposal(self.encoding.encode(codes[new]), memos, codes[new])
        return Proposal(self.random_points(count))

    def forget(self, point: Array, memo: dict[str, float]) -> None:
        if not math.isnan(memo["step"]):
            self.state.returned.append(int(memo["step"]))

    def stop_reason(self) -> str | None:
        state = self.state
        owed = state.returned and self.ledger.are_new(self._codes_of(state.returned)).any()
        has_more = self._has_valid_from(state.visited) or not self._has_valid_points
        return None if owed or has_more else "exhausted"

    @cached_property
    def _has_valid_points(self) -> bool:
        """Whether any grid point is valid. If none is, the search goes on with random points."""
        return self._has_valid_from(0)

    def _has_valid_from(self, start: int) -> bool:
        size, region = self.grid.size, self.ledger.region
        if region is None or size - start > _MOST_SKIPPED:
            return start < size
        blocks = (range(at, min(at + _SCAN, size)) for at in range(start, size, _SCAN))
        return any(region.allows(self._codes_of(steps)).any() for steps in blocks)


def _spaced_values(parameter: Float | Int, points: int) -> list[float]:
    """Values evenly spaced on the parameter's scale, and rounded to distinct steps."""
    levels, spacing = level_count(parameter), np.geomspace if parameter.log else np.linspace
    values = spacing(parameter.low, parameter.high, int(min(points, levels)))
    if levels == math.inf:
        return list(values.clip(parameter.low, parameter.high).tolist())
    order = np.arange(len(values))
    nearest = np.rint((values - parameter.low) / (parameter.step or 1))
    apart = np.minimum(np.maximum.accumulate(nearest - order), levels - len(values)) + order
    return [code_at(parameter, int(level)) for level in apart]


class GridSearch(Optimizer, strategy=GridWalk):
    """Visits each point of a grid once, then draws at random.

    Args:
        points: Values for each continuous parameter, evenly spaced with both ends included.
            One with steps is not continuous, and keeps all of them.
            By default, the fewest that fill the budget; integers beside them then get no more
            values than that. Without a budget, or if even 2 would overfill it, there are 10.
        shuffle: Stride through the grid, so that a run cut short is still spread over it.
            Otherwise the last parameter varies fastest.
    """

    @options_from(GridSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)
