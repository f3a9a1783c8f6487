"""What every population method shares: its size, restarts and compactness."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...optimizer import Optimizer
from ...space.encoding import Encoding
from ...strategy import Settings, Strategy, option
from ...support import checks
from ...support.arrays import MAX_CELLS, Array
from ...support.signatures import options_from

MAX_POPULATION = 10**6
# In a range that includes 0, the mean counts as at least this share of the range, which keeps
# compactness finite.
_LEAST_MEAN = 0.01


@dataclass(frozen=True, kw_only=True)
class PopulationSettings(Settings):
    population: int | None = option(None, checks.integer)
    restart: bool = option(True, checks.flag)
    min_compactness: float | None = option(None, checks.positive)

    @property
    def may_restart(self) -> bool:
        """A restart would hide the convergence that `min_compactness` is there to report."""
        return self.restart and self.min_compactness is None

    @property
    def can_end_a_run(self) -> bool:
        return self.min_compactness is not None or super().can_end_a_run

    def check_population(self, dim: int, smallest: int) -> None:
        if self.population is not None:
            largest = min(MAX_POPULATION, MAX_CELLS // max(dim, 1))
            checks.integer("population", self.population, smallest, largest)


def compactness(encoding: Encoding, points: Array) -> float:
    """The mean coefficient of variation of the points, in user units (Tani et al. 2021, eq. 9).

    A choice contributes the share of points that differ from its most common option.
    """
    values, low, high = encoding.axis_values(points), encoding.low, encoding.high
    floor = np.where(low * np.sign(high) <= 0, _LEAST_MEAN * (high - low), 0)
    spread = values.std(axis=0, ddof=1) / np.maximum(np.abs(values.mean(axis=0)), floor)
    for axis in encoding.choices:
        spread[axis] = 1 - np.bincount(values[:, axis].astype(int)).max() / len(values)
    return float(spread.mean()) if len(spread) else 0.0


def compactness_reason(strategy: Strategy, least: float | None) -> str | None:
    if least is None or len(members := strategy.members()) < 2:
        return None
    return "compactness" if compactness(strategy.encoding, members) < least else None


class PopulationOptimizer(Optimizer):
    """The base of PSO, GA, DE, ACO, CMAES and EnKF.

    Args:
        population: Members. By default, sized from the dimension and, except in CMAES, the budget.
        restart: Start afresh when the population has collapsed. Schedules over the budget then
            start again, over what is left of it.
        min_compactness: Give the `stop_reason` "compactness" below this value. It turns
            restarts off.
    """

    @options_from(PopulationSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)

    @property
    def population(self) -> Array:
        """The current members, in the format of `ask_array`."""
        with self._lock:
            return self._strategy.encoding.decode(self._strategy.members())

    @property
    def compactness(self) -> float | None:
        """The population's mean coefficient of variation, or None before it has results."""
        with self._lock:
            members = self._strategy.members()
            return compactness(self._strategy.encoding, members) if len(members) > 1 else None

    @property
    def restarts(self) -> int:
        """How often the search has started afresh."""
        return int(self._strategy.state.restarts)
