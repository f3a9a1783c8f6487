"""Differential evolution (Storn and Price 1997), by default as L-SHADE (Tanabe and Fukunaga 2014).

    mutant = base + F (sum of differences between other members)

The trial takes some coordinates from the mutant and the rest from its parent, and replaces the
parent unless it is worse. A memo is [label, F, crossover rate].
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..strategy.interface import Proposal
from ..support import checks
from ..support.arrays import Array, clip_unit
from ..trials.ranking import beats, best_first
from .shared.choices import mutate_choices
from .shared.evolution import EvolutionaryOptimizer
from .shared.population import PopulationOptions
from .shared.stability import critical_f

_STRATEGIES = ("current-to-pbest", "current-to-best", "best", "rand")
_MEMORY = 5


class DE(EvolutionaryOptimizer):
    """Differential evolution. With several objectives it selects as GDE3 does.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        strategy: The mutant's base: "rand", "best", "current-to-best" or "current-to-pbest".
        differences: 1 or 2 difference vectors.
        f: The differences' weight. None learns it from successful trials.
        crossover: "binomial" or "exponential".
        crossover_rate: None learns it from successful trials.
        p_best: The best share of the population, from which "current-to-pbest" draws.
        archive: With "current-to-pbest", let replaced parents take part in differences.
        final_population: Shrink linearly to this size over the budget. By default 4, unless
            `population` is given, which then stays fixed.
        rotate: The share of generations that cross over along the population's principal axes.
        jitter: As in `PSO`.
    """

    _STATE = ("memory", "memory_slot", "archive", "initial_size")
    _SEVERAL_OBJECTIVES = True
    _SMALLEST = 4

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        strategy: str = "current-to-pbest",
        differences: int = 1,
        f: float | None = None,
        crossover: str = "binomial",
        crossover_rate: float | None = None,
        p_best: float = 0.15,
        archive: bool = True,
        final_population: int | None = None,
        rotate: float = 0.75,
        jitter: float = 0.05,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        self._strategy = checks.one_of("strategy", strategy, _STRATEGIES)
        self._differences = checks.integer("differences", differences, 1, 2)
        self._f = None if f is None else checks.positive("f", f, 2)
        self._crossover = checks.one_of("crossover", crossover, ("binomial", "exponential"))
        self._rate = None
        if crossover_rate is not None:
            self._rate = checks.real("crossover_rate", crossover_rate, 0, 1)
        self._p_best = checks.positive("p_best", p_best, 1)
        self._uses_archive = checks.flag("archive", archive) and strategy == "current-to-pbest"
        self._rotate = checks.real("rotate", rotate, 0, 1)
        self._jitter = checks.real("jitter", jitter, 0, 1)
        self._fewest = 2 * self._differences + 2
        if self._given_population:
            checks.integer("population", self._given_population, self._fewest)
        self._final_size = None
        if final_population is not None:
            self._final_size = checks.integer("final_population", final_population, self._fewest)
        elif self._given_population is None and len(self._history.signs) == 1:
            self._final_size = self._fewest
        self._begin()
        critical = critical_f(len(self._points), 0.5 if self._rate is None else self._rate)
        if self._f is not None and self._f < critical:
            warnings.warn(
                f"f={self._f} is below the critical value {critical:.3g}: the population will "
                "lose its spread even without selection",
                stacklevel=2,
            )

    def _default_population(self, trials: int) -> int:
        return round(max(12, min(0.65 * math.sqrt(trials), 18 * self._dim)))

    def _start_epoch(self) -> None:
        self._memory = np.tile([0.5, 0.8], (_MEMORY, 1))
        self._memory_slot, self._initial_size = 0, len(self._points)
        self._archive = np.empty((0, self._dim))

    def _breed(self, count: int) -> Proposal:
        self._shrink()
        rng, size = self._rng, len(self._points)
        slots = np.arange(size) if count < 2 * size else np.tile(np.arange(size), count // size)
        parents = self._points.take(slots, axis=0)
        memos = np.empty((len(slots), 3))
        memos[:, 0], memos[:, 1:] = self._labels[slots], self._draw_settings(len(slots))
        f = memos[:, 1:2].repeat(self._dim, axis=1)  # broadcasting is slow along short rows
        mutants = self._mutants(slots, parents, f)
        taken = self._crossover_mask(memos[:, 2:])
        axes = self._principal_axes() if rng.random() < self._rotate else None
        if axes is None:
            trials = np.where(taken, mutants, parents)
        else:
            trials = parents + (((mutants - parents) @ axes) * taken) @ axes.T
        choices = self._space._choices
        if noise := self._jitter * self._youth:
            trials += noise * rng.standard_normal(trials.shape)
        if len(choices):
            trials[:, choices] = np.where(taken, mutants, parents)[:, choices]
            mutate_choices(self._space, rng, trials)
        # Halfway from the parent to the bound that was crossed, as in L-SHADE.
        inside = clip_unit(trials)
        if np.count_nonzero(outside := inside != trials):
            trials = np.where(outside, (inside + parents) / 2, trials)
        return Proposal(trials, memos)

    def _shrink(self) -> None:
        if self._final_size is None:
            return
        size = round(self._initial_size + (self._final_size - self._initial_size) * self._progress)
        if size < len(self._points):
            kept = np.sort(best_first(self._costs)[:size])
            self._points, self._costs = self._points[kept], self._costs[kept]
            self._labels = self._labels[kept]

    def _draw_settings(self, count: int) -> Array:
        draws = self._rng.random((2, count))
        settings: Array = self._memory.take((draws[0] * _MEMORY).astype(int), axis=0)
        if self._f is None:  # Cauchy with scale 0.1, conditioned on being positive
            lowest = np.arctan(-10 * settings[:, 0])
            settings[:, 0] += 0.1 * np.tan(np.pi / 2 + (lowest - np.pi / 2) * draws[1])
        if self._rate is None:
            settings[:, 1] += 0.1 * self._rng.standard_normal(count)
        settings = clip_unit(settings)
        if self._f is not None:
            settings[:, 0] = self._f
        if self._rate is not None:
            settings[:, 1] = self._rate
        return settings

    def _others(self, slots: Array, pool_sizes: list[int]) -> list[Array]:
        """Uniform indices into pools of growing size, unlike each other and the slot."""
        drawn = [slots]
        for size, uniform in zip(
            pool_sizes, self._rng.random((len(pool_sizes), len(slots))), strict=True
        ):
            index = (uniform * (size - len(drawn))).astype(int)
            pair = (np.minimum(*drawn), np.maximum(*drawn)) if len(drawn) == 2 else drawn
            for taken in np.sort(drawn, axis=0) if len(drawn) > 2 else pair:
                index += index >= taken
            drawn.append(index)
        return drawn[1:]

    def _mutants(self, slots: Array, parents: Array, f: Array) -> Array:
        size, strategy = len(self._points), self._strategy
        pool = np.concatenate([self._points, self._archive])
        needed = 2 * self._differences + (strategy == "rand")
        others = self._others(slots, [size] * (needed - 1) + [len(pool)])
        donors = [pool.take(indices, axis=0) for indices in others]
        if strategy == "rand":
            guide = base = donors.pop(0)
        else:
            top = max(2, round(self._p_best * size)) if strategy == "current-to-pbest" else 1
            if self._costs.shape[1] > 2:  # a front has no best: any of its members may lead
                top = size // 2
            places = (self._rng.random(len(slots)) * top).astype(int)
            guide = self._points.take(best_first(self._costs)[places], axis=0)
            base = guide if strategy == "best" else parents + f * (guide - parents)
        difference = donors[0] - donors[1]
        if self._differences == 2:
            difference += donors[2] - donors[3]
        mutants: Array = base + f * difference
        if len(axes := self._space._choices):
            # The guide's option; where the donors disagree, sometimes the first donor's.
            first, second = (self._space._axis_values(donor)[:, axes] for donor in donors[:2])
            swap = (first != second) & (self._rng.random(first.shape) < f[:, axes])
            mutants[:, axes] = np.where(swap, donors[0][:, axes], guide[:, axes])
        return mutants

    def _crossover_mask(self, rates: Array) -> Array:
        count, dim = len(rates), self._dim
        taken: Array = self._rng.random((count, dim)) < rates
        start = (self._rng.random(count) * dim).astype(int)
        if self._crossover == "binomial":
            taken[np.arange(count), start] = True
            return taken
        length = 1 + taken[:, 1:].cumprod(axis=1).sum(axis=1)
        block: Array = (np.arange(dim) - start[:, None]) % dim < length[:, None]
        return block

    def _select(self, slots: Array, points: Array, costs: Array, memos: Array) -> None:
        parents = self._costs.take(slots, axis=0)
        wins, holds = beats(costs, parents), ~beats(parents, costs)
        if len(bred := (wins & (memos[:, 1] > 0) & (parents[:, 1] < np.inf)).nonzero()[0]):
            gains = parents.take(bred, axis=0) - costs.take(bred, axis=0)
            self._remember(memos.take(bred, axis=0)[:, 1:], gains)
            if self._uses_archive:
                grown = np.concatenate([self._archive, self._points.take(slots[bred], axis=0)])
                self._archive = grown[-len(self._points) :]
        if costs.shape[1] == 2:
            self._replace(slots, points, costs, holds)
        else:  # a trial that neither beats its parent nor loses to it competes with everyone
            self._replace(slots, points, costs, wins)
            if (undecided := holds & ~wins).any():
                self._adopt(points[undecided], costs[undecided])

    def _remember(self, settings: Array, gains: Array) -> None:
        """Store the Lehmer means of the successful settings, weighted by the rank of their gain.

        Ranks rather than sizes keep one diverged parent from deciding the mean.
        """
        ranked = settings.take((np.abs(gains) @ np.ones(gains.shape[1])).argsort(), axis=0)
        weights = np.arange(1.0, len(ranked) + 1) ** 2
        self._memory[self._memory_slot] = weights @ ranked**2 / (weights @ ranked + 1e-300)
        self._memory_slot = (self._memory_slot + 1) % _MEMORY
