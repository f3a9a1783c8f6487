"""Ant colony optimization for mixed spaces.

Choices and short integer ranges follow MAX-MIN pheromones in the hypercube form (Blum and Dorigo
2004): tau' = tau + evaporation (deposit - tau), kept within bounds. The other parameters are
sampled around an archive of good points, as in ACO_R (Socha and Dorigo 2008).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError, NotFoundError
from ..space.parameters import Int
from ..strategy.interface import Proposal
from ..support import checks
from ..support.arrays import Array, clip_unit
from ..trials.ranking import best_first
from .shared.choices import OptionTable
from .shared.evolution import EvolutionaryOptimizer
from .shared.population import PopulationOptions

_DEPOSITS = ("mixed", "iteration-best", "best-so-far", "all")


class ACO(EvolutionaryOptimizer):
    """Ant colony optimization. `population` is the size of the archive.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        ants: Trials between updates. By default about a third of the archive.
        evaporation: How far the pheromones move toward each deposit.
        deposit: Who lays pheromone: the "iteration-best" ant, the "best-so-far", "all" in
            proportion to 1/cost, or "mixed", which shifts from the first to the second as the
            colony converges.
        min_pheromone: The lower bound; the upper is 1 minus this. By default it suits the space.
        heuristics: Prior weights by parameter name, one for each option or integer value.
        pheromone_power: The exponent of the pheromones in the odds of an option.
        heuristic_power: The exponent of the heuristic weights.
        small_range: Integers with at most this many values use pheromones.
        locality: ACO_R's q. Small values draw guides from the top of the archive only.
        spread: ACO_R's xi. Scales the sampling deviation.
        rotate: The share of iterations that sample along the archive's principal axes.
        jitter: As in `PSO`.
    """

    _STATE = ("pheromones", "trail_points", "trail_costs")

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        ants: int | None = None,
        evaporation: float = 0.2,
        deposit: str = "mixed",
        min_pheromone: float | None = None,
        heuristics: Mapping[str, Sequence[float]] | None = None,
        pheromone_power: float = 1.0,
        heuristic_power: float = 1.0,
        small_range: int = 4,
        locality: float = 0.15,
        spread: float = 0.7,
        rotate: float = 0.7,
        jitter: float = 0.06,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        self._ants = None if ants is None else checks.integer("ants", ants, 1, 10**6)
        self._evaporation = checks.positive("evaporation", evaporation, 1)
        self._deposit = checks.one_of("deposit", deposit, _DEPOSITS)
        self._power = checks.real("pheromone_power", pheromone_power, 0, 10)
        self._locality = checks.positive("locality", locality)
        self._spread = checks.positive("spread", spread, 100)
        self._rotate = checks.real("rotate", rotate, 0, 1)
        self._jitter = checks.real("jitter", jitter, 0, 1)
        small_range = checks.integer("small_range", small_range, 0, 10**4)
        names = [self._space._names[column] for column in self._space._free]
        short = [isinstance(self._space[name], Int) for name in names]
        listed = np.flatnonzero(np.array(short, dtype=bool) & (self._space._levels <= small_range))
        self._table = OptionTable(self._space, np.union1d(self._space._choices, listed))
        self._floor = 1 / (self._table.counts[:, None] * (self._dim + 2.0))
        if min_pheromone is not None:
            self._floor[:] = checks.positive("min_pheromone", min_pheromone, 0.49)
        self._prior = self._heuristic_weights(
            heuristics or {}, [names[axis] for axis in self._table.axes]
        ) ** checks.positive("heuristic_power", heuristic_power, 10)
        if heuristics:  # in a form that can be saved
            self._settings["heuristics"] = {k: list(map(float, v)) for k, v in heuristics.items()}
        self._begin()

    def _heuristic_weights(self, heuristics: Mapping[str, Any], names: list[str]) -> Array:
        if not isinstance(heuristics, Mapping):
            raise AskTellTypeError(f"heuristics must map names to weights, not {heuristics!r}")
        table: Array = self._table.valid.astype(float)
        for name, given in heuristics.items():
            if name not in names:
                raise NotFoundError(f"heuristics names {name!r}; only {names} use pheromones")
            row = names.index(name)
            count, weights = self._table.counts[row], checks.float_array("heuristics", given)
            if weights.shape != (count,) or not (np.isfinite(weights) & (weights > 0)).all():
                raise AskTellValueError(f"heuristics for {name!r} needs {count} positive weights")
            table[row, :count] = weights / weights.max()
        return table

    def _default_population(self, trials: int) -> int:
        return round(max(14, min(0.7 * math.sqrt(trials), 20 + 10 * self._dim)))

    def _start_epoch(self) -> None:
        self._pheromones = 0.5 * self._table.valid
        self._trail_points, self._trail_costs = self._points[:0].copy(), self._costs[:0].copy()

    @property
    def _colony(self) -> int:
        return self._ants or max(2, round(0.3 * len(self._points)))

    @property
    def convergence_factor(self) -> float:
        """0 while all pheromones are level, and 1 when each is at one of its bounds."""
        tau, floor = self._pheromones, self._floor
        reach = np.maximum(1 - floor - tau, tau - floor) / (1 - 2 * floor)
        return float(2 * reach[self._table.valid].mean() - 1) if len(tau) else 0.0

    def _collapsed(self) -> bool:
        stuck = self._absorbed - self._record_time > 20 * len(self._points)
        only_pheromones = len(self._table.axes) == self._dim
        collapsed = super()._collapsed()
        return collapsed or (only_pheromones and stuck and self.convergence_factor > 0.9)

    def _breed(self, count: int) -> Proposal:
        rng, count = self._rng, max(count, self._colony)
        known = best_first(self._costs)[: np.count_nonzero(self._known())]
        archive = self._points.take(known, axis=0)
        size = len(archive)
        odds = np.exp(-0.5 * (np.arange(size) / (self._locality * size)) ** 2).cumsum()
        guides = odds[:-1].searchsorted(rng.random(count) * odds[-1])
        axes = self._principal_axes() if rng.random() < self._rotate else None
        distances = _distance_sums(archive if axes is None else archive @ axes).take(guides, axis=0)
        steps = self._spread / max(size - 1, 1) * distances * rng.standard_normal(distances.shape)
        points = archive.take(guides, axis=0) + (steps if axes is None else steps @ axes.T)
        if noise := self._jitter * self._youth:
            points += noise * rng.standard_normal(points.shape)
        if len(self._table.axes):
            self._table.draw(self._pheromones**self._power * self._prior, rng, points)
        return Proposal(clip_unit(points), np.full((count, 1), self._labels[0]))

    def _select(self, slots: Array, points: Array, costs: Array, memos: Array) -> None:
        self._adopt(points, costs)

    def _adopt(self, points: Array, costs: Array, home: slice = slice(None)) -> Array:
        slots = super()._adopt(points, costs)
        if len(self._table.axes):
            self._trail_points = np.concatenate([self._trail_points, points])
            self._trail_costs = np.concatenate([self._trail_costs, costs])
            if len(self._trail_costs) >= self._colony:
                sound = self._trail_costs[:, 1] < np.inf
                if sound.any():
                    self._lay(self._trail_points[sound], self._trail_costs[sound])
                self._trail_points, self._trail_costs = points[:0], costs[:0]
        return slots

    def _lay(self, points: Array, costs: Array) -> None:
        """Evaporate and deposit, for one iteration's ants."""
        order = best_first(costs)
        if self._deposit != "all":
            shares = {"iteration-best": 0.0, "best-so-far": 1.0}
            share = shares.get(self._deposit, 0.2 + 0.6 * self.convergence_factor)
            points = np.array([points[order[0]], self._points[best_first(self._costs)[0]]])
            weights = np.array([1 - share, share])
        elif costs[:, 1].min() > 0 and not costs[:, 0].any():
            weights = costs[:, 1].min() / costs[:, 1]
        else:  # 1/cost means nothing here, so the rank stands in for the cost
            weights = 1 / (1.0 + order.argsort())
        tau = self._pheromones
        tau = tau + self._evaporation * (self._table.shares(points, weights, tau) - tau)
        self._pheromones = np.clip(tau, self._floor, 1 - self._floor) * self._table.valid


def _distance_sums(points: Array) -> Array:
    """For each point and axis, the sum of its distances to all points, in n log n time."""
    size, axes = len(points), np.ascontiguousarray(points.T)
    order = axes.argsort(axis=1) + size * np.arange(len(axes))[:, None]
    ordered = axes.take(order)
    ordered = ordered - ordered[:, size // 2, None]  # keeps the precision of a tight archive
    below = ordered.cumsum(axis=1)
    sums = np.empty(axes.size)
    sums[order] = np.arange(2.0 - size, size + 1, 2) * ordered - 2 * below + below[:, -1:]
    return sums.reshape(axes.shape).T
