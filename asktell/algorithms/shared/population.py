"""What every population method shares: its size, restarts and compactness."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import numpy as np

from ...optimizer import MAX_CELLS, CommonOptions, Optimizer
from ...space.space import Space
from ...support import checks
from ...support.arrays import Array


class PopulationOptions(CommonOptions, total=False):
    population: int | None
    restart: bool
    min_compactness: float | None


def compactness(space: Space, points: Array) -> float:
    """The mean coefficient of variation of the points, in user units (Tani et al. 2021, eq. 9).

    Where a range includes 0, the divisor is at least 1% of the range, which keeps it finite.
    A choice contributes the share of points that differ from its most common option.
    """
    values = space._axis_values(points)
    floor = np.where(space._low * np.sign(space._high) <= 0, 0.01 * (space._high - space._low), 0)
    spread = values.std(axis=0, ddof=1) / np.maximum(np.abs(values.mean(axis=0)), floor)
    for axis in space._choices:
        spread[axis] = 1 - np.bincount(values[:, axis].astype(int)).max() / len(values)
    return float(spread.mean()) if len(spread) else 0.0


class PopulationOptimizer(Optimizer):
    """The base of PSO, GA, DE, ACO, CMAES and EnKF.

    Args:
        population: Members. By default, sized from the dimension and the budget.
        restart: Start afresh when the population has collapsed.
        min_compactness: Give the `stop_reason` "compactness" below this value.
    """

    _SMALLEST: ClassVar[int] = 2
    _STATE: ClassVar[tuple[str, ...]] = ("restarts",)

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        population: int | None = None,
        restart: bool = True,
        min_compactness: float | None = None,
        **common: Unpack[CommonOptions],
    ) -> None:
        super().__init__(space, **common)
        if population is not None:
            limit = min(10**6, MAX_CELLS // max(self._dim, 1))
            population = checks.integer("population", population, self._SMALLEST, limit)
        if min_compactness is not None:
            min_compactness = checks.positive("min_compactness", min_compactness)
        self._given_population, self._min_compactness = population, min_compactness
        # A restart would hide the convergence that min_compactness is there to report.
        self._may_restart = checks.flag("restart", restart) and min_compactness is None
        self._restarts = 0

    @abstractmethod
    def _members(self) -> Array:
        """The current population in the unit cube, as far as it has been evaluated."""

    @property
    def population(self) -> Array:
        """The current members, in the format of `ask_array`."""
        with self._lock:
            return self._space._decode(self._members())

    @property
    def compactness(self) -> float | None:
        """The population's mean coefficient of variation, or None before it has results."""
        with self._lock:
            members = self._members()
            return compactness(self._space, members) if len(members) > 1 else None

    @property
    def restarts(self) -> int:
        """How often the search has started afresh."""
        return self._restarts

    def _finished_reason(self) -> str | None:
        if self._min_compactness is None or (measured := self.compactness) is None:
            return None
        return "compactness" if measured < self._min_compactness else None

    def _has_own_end(self) -> bool:
        return self._min_compactness is not None or super()._has_own_end()
