"""Every combination of values, computed from its number when asked for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ..optimizer import CommonOptions, Optimizer
from ..space.lattice import Lattice
from ..space.parameters import Float
from ..space.space import Space
from ..strategy.interface import Proposal
from ..support import checks
from ..support.arrays import Array

_BLOCK = 8


class GridSearch(Optimizer):
    """Visits each point of a grid once, then draws at random.

    Args:
        points: Values for each continuous parameter, evenly spaced with both ends included.
            By default, the fewest that fill the budget, or 10 without one.
        shuffle: Stride through the grid, so that a run cut short is still spread over it.
            Otherwise the last parameter varies fastest.
    """

    _STATE = ("visited", "offset", "returned")
    _SEVERAL_OBJECTIVES = True

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        points: int | None = None,
        shuffle: bool = True,
        **common: Unpack[CommonOptions],
    ) -> None:
        super().__init__(space, **common)
        if points is None:
            points = self._points_for_budget() if self._budget else 10
        self._grid = _lattice(self._space, checks.integer("points", points, 2, 10**7))
        self._visited, self._offset, self._stride = 0, 0, 1
        self._returned: list[int] = []  # cancelled, so still to be visited
        if checks.flag("shuffle", shuffle):
            size = self._grid.size
            self._offset = int(self._rng.integers(min(size, 2**62)))
            self._stride = (math.isqrt(5 * size * size) - size) // 2  # size / golden ratio
            while math.gcd(self._stride, size) != 1:
                self._stride += 1

    def _points_for_budget(self) -> int:
        low, high = 2, min(max(self._budget or 0, 2), 10**7)
        while low < high:
            middle = (low + high) // 2
            size = Lattice(self._space, dict.fromkeys(_continuous(self._space), range(middle))).size
            low, high = (low, middle) if size >= (self._budget or 0) else (middle + 1, high)
        return low

    def _codes_of(self, steps: Sequence[int]) -> Array:
        return self._grid.codes(self._offset + step * self._stride for step in steps)

    def _propose(self, count: int) -> Proposal:
        while self._returned or self._visited < self._grid.size:
            if self._returned:
                steps, self._returned = self._returned, []
            else:
                end = min(self._visited + max(count, _BLOCK), self._grid.size)
                steps, self._visited = list(range(self._visited, end)), end
            codes = self._codes_of(steps)
            new = self._seen.are_new(codes) | self._allow_repeats
            if new.any():
                memos = np.array(steps, dtype=float)[new, None]
                return Proposal(self._space._encode(codes[new]), memos, codes[new])
        return Proposal(self._rng.random((count, self._dim)))

    def _forget(self, point: Array, memo: Array) -> None:
        if memo[0] >= 0:
            self._returned.append(int(memo[0]))

    def _finished_reason(self) -> str | None:
        if self._visited < self._grid.size or self._dispatcher.has_waiting_proposals():
            return None
        if self._returned and self._seen.are_new(self._codes_of(self._returned)).any():
            return None
        return "exhausted"

    def _has_own_end(self) -> bool:
        return True


def _continuous(space: Space) -> dict[int, Float]:
    return {
        column: parameter
        for column, parameter in enumerate(space.values())
        if isinstance(parameter, Float) and parameter._levels == math.inf
    }


def _lattice(space: Space, points: int) -> Lattice:
    axes = {}
    for column, parameter in _continuous(space).items():
        spaced = np.geomspace if parameter.log else np.linspace
        values = spaced(parameter.low, parameter.high, points)
        axes[column] = values.clip(parameter.low, parameter.high).tolist()
    return Lattice(space, axes)
