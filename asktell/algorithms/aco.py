"""Ant colony optimization for mixed spaces.

Choices and short integer ranges follow MAX-MIN pheromones in the hypercube form (Blum and Dorigo
2004): tau' = tau + evaporation (deposit - tau), kept within bounds. The other parameters are
sampled around an archive of good points, as in ACO_R (Socha and Dorigo 2008).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError, NotFoundError
from ..space import Float
from ..strategy import Context, Proposal, Results, option
from ..support import checks
from ..support.arrays import TINY, Array, clip_unit, empty_field
from ..support.signatures import options_from
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE, FAILED, PRUNED
from .shared.choices import OptionTable
from .shared.evolution import Evolution, EvolutionSettings, EvolutionState, PopulationSizing
from .shared.population import MAX_POPULATION, PopulationOptimizer

_DEPOSITS = ("mixed", "iteration-best", "best-so-far", "all")
# By default the ants are this share of the archive: few, so that it is updated often.
_ANTS = 0.3
# In a mixed deposit, the best-so-far's share starts at `_MIXED_FIRST`, and rises by up to
# `_MIXED_RISE` as the colony converges.
_MIXED_FIRST, _MIXED_RISE = 0.2, 0.6
# A colony that uses only pheromones restarts once its convergence factor is above `_CONVERGED` and
# it has been idle for `_STUCK` generations.
_CONVERGED, _STUCK = 0.9, 20


def _check_heuristics(name: str, given: Any) -> dict[str, list[float]]:
    if not isinstance(given := given or {}, Mapping):
        raise AskTellTypeError(f"{name} must map names to weights, not {given!r}")
    return {key: checks.float_array(name, weights).tolist() for key, weights in given.items()}


@dataclass(frozen=True, kw_only=True)
class ColonySettings(EvolutionSettings):
    ants: int | None = option(None, checks.integer, 1, MAX_POPULATION)
    evaporation: float = option(0.2, checks.positive, 1)
    pheromone_variance: float | None = option(None, checks.positive, 1)
    restart_from: str = option("level", checks.one_of, ("level", "desirability", "frequency"))
    deposit: str = option("mixed", checks.one_of, _DEPOSITS)
    min_pheromone: float | None = option(None, checks.positive, 0.49)
    heuristics: Mapping[str, Sequence[float]] | None = option(None, _check_heuristics)
    pheromone_power: float = option(1.0, checks.real, 0, 10)
    heuristic_power: float = option(1.0, checks.positive, 10)
    small_range: int = option(4, checks.integer, 0, 10**4)
    locality: float = option(0.15, checks.positive)
    spread: float = option(0.7, checks.positive, 100)
    rotate: float = option(0.7, checks.real, 0, 1)
    jitter: float = option(0.06, checks.real, 0, 1)


@dataclass
class ColonyState(EvolutionState):
    pheromones: Array = empty_field()
    trail_points: Array = empty_field()  # the results since pheromone was last laid
    trail_standings: Array = empty_field()


class Colony(Evolution):
    settings: ColonySettings
    state: ColonyState
    sizing = PopulationSizing(smallest=14, per_root_trial=0.7, cap=20, cap_per_axis=10)

    def __init__(self, context: Context, settings: ColonySettings) -> None:
        super().__init__(context, settings)
        encoding = self.encoding
        whole = np.array(
            [not isinstance(encoding.parameters[c], Float) for c in encoding.free], bool
        )
        short = np.flatnonzero(whole & (encoding.levels <= settings.small_range))
        self.table = OptionTable(encoding, np.union1d(encoding.choices, short))
        self.floor = 1 / (self.table.counts[:, None] * (self.dim + 2.0))  # as for other choices
        if settings.min_pheromone is not None:
            self.floor[:] = settings.min_pheromone
        self.prior = self._heuristic_weights() ** settings.heuristic_power
        self.start(ColonyState())

    def _heuristic_weights(self) -> Array:
        names = [self.encoding.names[column] for column in self.encoding.free[self.table.axes]]
        table: Array = self.table.valid.astype(float)
        for name, given in (self.settings.heuristics or {}).items():
            if name not in names:
                raise NotFoundError(f"heuristics names {name!r}; only {names} use pheromones")
            row = names.index(name)
            count, weights = self.table.counts[row], np.array(given)
            if weights.shape != (count,) or not (np.isfinite(weights) & (weights > 0)).all():
                raise AskTellValueError(f"heuristics for {name!r} needs {count} positive weights")
            table[row, :count] = weights / weights.max()
        return table

    def begin_epoch(self, spent: int) -> None:
        super().begin_epoch(spent)
        state = self.state
        state.pheromones = 0.5 * self.table.valid
        state.trail_points, state.trail_standings = state.points[:0], state.standings[:0]
        if state.restarts and self.settings.restart_from != "level" and len(self.table.axes):
            state.pheromones = self._pheromones_from_history()
            self._draw_options(state.points)
        elif self.settings.heuristics:
            self._draw_options(state.points)

    def _pheromones_from_history(self) -> Array:
        """Each option's best 1/loss so far, or the inverse of how many ants have taken it."""
        ids = self.ledger.ids_in(COMPLETE, FAILED, PRUNED)
        ants, cells = self.table.cells(self.ledger.points(ids))
        merits = np.zeros(self.table.valid.shape)
        if self.settings.restart_from == "desirability":
            np.maximum.at(merits, cells, _qualities(self.ledger.standings(ids))[ants])
        else:
            np.add.at(merits, cells, 1)
            merits = self.table.valid / (1 + merits)
        shares = merits / (merits.max(axis=1, keepdims=True) + TINY)
        pheromones: Array = (self.floor + (1 - 2 * self.floor) * shares) * self.table.valid
        return pheromones

    def _draw_options(self, points: Array) -> None:
        odds = self.state.pheromones**self.settings.pheromone_power * self.prior
        self.table.draw(odds, self.rng, points)

    def _ants(self) -> int:
        return self.settings.ants or max(2, round(_ANTS * len(self.state.points)))

    def convergence_factor(self) -> float:
        tau, floor = self.state.pheromones, self.floor
        reach = np.maximum(1 - floor - tau, tau - floor) / (1 - 2 * floor)
        return float(2 * reach[self.table.valid].mean() - 1) if len(tau) else 0.0

    def has_collapsed(self) -> bool:
        stuck = self.state.absorbed - self.state.record_time > _STUCK * len(self.state.points)
        if super().has_collapsed():
            return True
        return stuck and len(self.table.axes) == self.dim and self.convergence_factor() > _CONVERGED

    def breed(self, count: int) -> Proposal:
        state, settings, rng, count = self.state, self.settings, self.rng, max(count, self._ants())
        size = np.count_nonzero(self.filled())
        archive = state.points.take(best_first(state.standings)[:size], axis=0)
        odds = np.exp(-0.5 * (np.arange(size) / (settings.locality * size)) ** 2).cumsum()
        guides = odds[:-1].searchsorted(rng.random(count) * odds[-1])
        axes = self.principal_axes() if rng.random() < settings.rotate else None
        distances = _distance_sums(archive if axes is None else archive @ axes).take(guides, axis=0)
        steps = settings.spread / (size - 1) * distances * rng.standard_normal(distances.shape)
        points = archive.take(guides, axis=0) + (steps if axes is None else steps @ axes.T)
        self.add_jitter(points)
        if len(self.table.axes):
            self._draw_options(points)
        return Proposal(clip_unit(points), {"member": state.labels[0]})

    def select(self, slots: Array, results: Results) -> None:
        self.adopt(results.points, results.standings)

    def adopt(self, points: Array, standings: Array, home: slice = slice(None)) -> Array:
        state, slots = self.state, super().adopt(points, standings)
        if len(self.table.axes):
            state.trail_points = np.concatenate([state.trail_points, points])
            state.trail_standings = np.concatenate([state.trail_standings, standings])
            if len(state.trail_standings) >= self._ants():
                sound = state.trail_standings[:, 1] < np.inf
                if sound.any():
                    self._lay(state.trail_points[sound], state.trail_standings[sound])
                state.trail_points, state.trail_standings = points[:0], standings[:0]
        return slots

    def _lay(self, points: Array, standings: Array) -> None:
        """Evaporate and deposit, for one iteration's ants."""
        state, order = self.state, best_first(standings)
        if self.settings.deposit != "all":
            mixed = _MIXED_FIRST + _MIXED_RISE * self.convergence_factor()
            share = {"iteration-best": 0.0, "best-so-far": 1.0}.get(self.settings.deposit, mixed)
            points = np.array([points[order[0]], state.points[best_first(state.standings)[0]]])
            weights = np.array([1 - share, share])
        else:
            weights = _qualities(standings)
        tau = state.pheromones
        pull = self.table.shares(points, weights, tau) - tau
        tau = tau + self._evaporation(tau[self.table.valid], pull[self.table.valid]) * pull
        state.pheromones = np.clip(tau, self.floor, 1 - self.floor) * self.table.valid

    def _evaporation(self, tau: Array, pull: Array) -> float:
        """With `pheromone_variance`, the largest e for which tau + e pull has that variance."""
        if (share := self.settings.pheromone_variance) is None:
            return self.settings.evaporation
        taken = len(self.table.axes) / len(tau)  # the mean of a colony that has converged
        wanted = share * taken * (1 - taken)
        curvature, slope = pull.var() + TINY, np.mean((tau - tau.mean()) * pull)
        room = max(slope**2 + curvature * (wanted - tau.var()), 0)  # 0 gets as close as it can
        return float(np.clip((np.sqrt(room) - slope) / curvature, 0, 1))


def _qualities(standings: Array) -> Array:
    """Weights in proportion to 1/loss or, where that means nothing, to 1/rank."""
    violations, losses = standings.T
    if 0 < losses.min() < np.inf and not violations[losses < np.inf].any():
        return np.array(losses.min() / losses)
    return np.array(1 / (1.0 + best_first(standings).argsort()))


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


class ACO(PopulationOptimizer, strategy=Colony):
    """Ant colony optimization. `population` is the size of the archive.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        ants: Trials between updates. By default about a third of the archive.
        evaporation: How far the pheromones move toward each deposit.
        pheromone_variance: Adapt the evaporation at each deposit, so that the variance of the
            pheromones stays at this share of a converged colony's. Try 0.2.
        restart_from: The pheromones after a restart: "level"; by "desirability", each option's
            best result so far; or against "frequency", which favours options seldom tried.
        deposit: Who lays pheromone: the "iteration-best" ant, the "best-so-far", "all" in
            proportion to 1/loss, or "mixed", which shifts from the first to the second as the
            colony converges.
        min_pheromone: The lower bound; the upper is 1 minus this. By default it suits the space.
        heuristics: Prior weights by parameter name, one for each option or integer value.
        pheromone_power: The exponent of the pheromones in the odds of an option.
        heuristic_power: The exponent of the heuristic weights.
        small_range: Integers with at most this many values use pheromones.
        locality: ACO_R's q. Small values draw guides from the top of the archive only.
        spread: ACO_R's xi. Scales the sampling deviation.
        rotate: The share of iterations that sample along the archive's principal axes. It takes
            an archive of 1.5 members a parameter and 4 more.
        jitter: As in `PSO`.
    """

    _strategy: Colony

    @options_from(ColonySettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)

    @property
    def convergence_factor(self) -> float:
        """0 while all pheromones are level, and 1 when each is at one of its bounds."""
        return self._strategy.convergence_factor()
