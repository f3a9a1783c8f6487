"""Differential evolution (Storn and Price 1997), by default as L-SHADE (Tanabe and Fukunaga 2014).

    mutant = base + F (sum of differences between other members)

The trial takes some coordinates from the mutant and the rest from its parent, and replaces the
parent unless it is worse. Its controls, F and the crossover rate, are remembered if it wins.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import warn
from ..strategy import Context, Proposal, Results, option
from ..support import checks
from ..support.arrays import TINY, Array, clip_unit, empty_field
from ..support.signatures import options_from
from ..trials.ranking import beats, best_first
from .shared.choices import mutate_choices
from .shared.evolution import Evolution, EvolutionSettings, EvolutionState, PopulationSizing
from .shared.population import PopulationOptimizer
from .shared.stability import critical_f

_BASES = ("current-to-pbest", "current-to-best", "best", "rand")
_MEMORY = 5  # generations whose successful controls are kept
_FIRST_CONTROLS = (0.5, 0.8)  # a high rate, since parameters tend to interact
_CONTROL_SPREAD = 0.1  # around a remembered value, as in L-SHADE


@dataclass(frozen=True, kw_only=True)
class DifferentialSettings(EvolutionSettings):
    strategy: str = option("current-to-pbest", checks.one_of, _BASES)
    differences: int = option(1, checks.integer, 1, 2)
    f: float | None = option(None, checks.positive, 2)
    crossover: str = option("binomial", checks.one_of, ("binomial", "exponential"))
    crossover_rate: float | None = option(None, checks.real, 0, 1)
    p_best: float = option(0.15, checks.positive, 1)
    archive: bool = option(True, checks.flag)
    final_population: int | None = option(None, checks.integer)
    rotate: float = option(0.75, checks.real, 0, 1)


@dataclass
class DifferentialState(EvolutionState):
    memory: Array = empty_field()  # rows of controls
    memory_slot: int = 0
    archive: Array = empty_field()  # replaced parents
    initial_size: int = 0


class Differential(Evolution):
    settings: DifferentialSettings
    state: DifferentialState
    memo_names = ("member", "f", "crossover_rate")
    several_objectives = True
    sizing = PopulationSizing(smallest=12, per_root_trial=0.65, cap=0, cap_per_axis=18)
    fewest_parents = 3

    def __init__(self, context: Context, settings: DifferentialSettings) -> None:
        super().__init__(context, settings)
        fewest, self.final_size = 2 * settings.differences + 2, settings.final_population
        if self.final_size is not None:
            checks.integer("final_population", self.final_size, fewest)
        elif settings.population is None and self.ledger.objectives == 1:
            self.final_size = fewest
        self.start(DifferentialState(), fewest)
        rate = settings.crossover_rate
        critical = critical_f(len(self.state.points), 0.5 if rate is None else rate)
        if settings.f is not None and settings.f < critical:
            warn(
                f"f={settings.f} is below the critical value {critical:.3g}: the population will "
                "lose its spread even without selection"
            )

    def begin_epoch(self, spent: int) -> None:
        super().begin_epoch(spent)
        state = self.state
        state.memory, state.memory_slot = np.tile(_FIRST_CONTROLS, (_MEMORY, 1)), 0
        state.archive, state.initial_size = np.empty((0, self.dim)), len(state.points)

    def breed(self, count: int) -> Proposal:
        self._shrink()
        state, size = self.state, len(self.state.points)
        slots = np.arange(size) if count < 2 * size else np.tile(np.arange(size), count // size)
        parents = state.points.take(slots, axis=0)
        f, rates = self._draw_controls(len(slots))
        # Repeated, since broadcasting is slow along short rows.
        mutants = self._mutants(slots, parents, f[:, None].repeat(self.dim, axis=1))
        taken = self._crossover_mask(rates)
        axes = self.principal_axes() if self.rng.random() < self.settings.rotate else None
        if axes is None:
            trials = np.where(taken, mutants, parents)
        else:
            trials = parents + (((mutants - parents) @ axes) * taken) @ axes.T
        self.add_jitter(trials)
        if len(choices := self.encoding.choices):
            trials[:, choices] = np.where(taken, mutants, parents)[:, choices]
            mutate_choices(self.encoding, self.rng, trials)
        # Halfway from the parent to the bound that was crossed, as in L-SHADE.
        inside = clip_unit(trials)
        if np.count_nonzero(outside := inside != trials):
            trials = np.where(outside, (inside + parents) / 2, trials)
        return Proposal(trials, {"member": state.labels[slots], "f": f, "crossover_rate": rates})

    def _shrink(self) -> None:
        if self.final_size is None:
            return
        state = self.state
        size = round(state.initial_size + (self.final_size - state.initial_size) * self.progress())
        if size < len(state.points):
            kept = np.sort(best_first(state.standings)[:size])
            state.points, state.standings = state.points[kept], state.standings[kept]
            state.labels = state.labels[kept]

    def _draw_controls(self, count: int) -> tuple[Array, Array]:
        settings, (picks, quantiles) = self.settings, self.rng.random((2, count))
        f, rates = self.state.memory.T.take((picks * _MEMORY).astype(int), axis=1)
        if settings.f is None:  # Cauchy, conditioned on being positive
            lowest = np.arctan(-1 / _CONTROL_SPREAD * f)
            angles = np.pi / 2 + (lowest - np.pi / 2) * quantiles
            f = clip_unit(f + _CONTROL_SPREAD * np.tan(angles))
        else:
            f.fill(settings.f)
        if settings.crossover_rate is None:
            return f, clip_unit(rates + _CONTROL_SPREAD * self.rng.standard_normal(count))
        return f, np.full(count, settings.crossover_rate)

    def _others(self, slots: Array, pool_sizes: list[int]) -> list[Array]:
        """Uniform indices into pools of growing size, unlike each other and the slot."""
        drawn, uniforms = [slots], self.rng.random((len(pool_sizes), len(slots)))
        for size, uniform in zip(pool_sizes, uniforms, strict=True):
            index = (uniform * (size - len(drawn))).astype(int)
            pair = (np.minimum(*drawn), np.maximum(*drawn)) if len(drawn) == 2 else drawn
            for taken in np.sort(drawn, axis=0) if len(drawn) > 2 else pair:
                index += index >= taken
            drawn.append(index)
        return drawn[1:]

    def _mutants(self, slots: Array, parents: Array, f: Array) -> Array:
        state, settings = self.state, self.settings
        size, kind = len(state.points), settings.strategy
        pool = np.concatenate([state.points, state.archive])
        needed = 2 * settings.differences + (kind == "rand")
        others = self._others(slots, [size] * (needed - 1) + [len(pool)])
        donors = [pool.take(indices, axis=0) for indices in others]
        if kind == "rand":
            guide = base = donors.pop(0)
        else:
            top = max(2, round(settings.p_best * size)) if kind == "current-to-pbest" else 1
            if self.ledger.objectives > 1:  # a front has no best: any of its members may lead
                top = size // 2
            places = (self.rng.random(len(slots)) * top).astype(int)
            guide = state.points.take(best_first(state.standings)[places], axis=0)
            base = guide if kind == "best" else parents + f * (guide - parents)
        difference = donors[0] - donors[1]
        if settings.differences == 2:
            difference += donors[2] - donors[3]
        mutants: Array = base + f * difference
        if len(axes := self.encoding.choices):
            # The guide's option; where the donors disagree, sometimes the first donor's.
            first, second = (self.encoding.axis_values(donor)[:, axes] for donor in donors[:2])
            swap = (first != second) & (self.rng.random(first.shape) < f[:, axes])
            mutants[:, axes] = np.where(swap, donors[0][:, axes], guide[:, axes])
        return mutants

    def _crossover_mask(self, rates: Array) -> Array:
        count, dim = len(rates), self.dim
        taken: Array = self.rng.random((count, dim)) < rates[:, None]
        start = (self.rng.random(count) * dim).astype(int)
        if self.settings.crossover == "binomial":
            taken[np.arange(count), start] = True
            return taken
        length = 1 + taken[:, 1:].cumprod(axis=1).sum(axis=1)
        block: Array = (np.arange(dim) - start[:, None]) % dim < length[:, None]
        return block

    def select(self, slots: Array, results: Results) -> None:
        state, standings, f = self.state, results.standings, results.memos["f"]
        parents = state.standings.take(slots, axis=0)
        wins, holds = beats(standings, parents), ~beats(parents, standings)
        if len(bred := (wins & (f > 0) & (parents[:, 1] < np.inf)).nonzero()[0]):
            controls = np.array([f[bred], results.memos["crossover_rate"][bred]]).T
            self._remember(controls, parents.take(bred, axis=0) - standings.take(bred, axis=0))
            if self.settings.archive and self.settings.strategy == "current-to-pbest":
                grown = np.concatenate([state.archive, state.points.take(slots[bred], axis=0)])
                state.archive = grown[-len(state.points) :]
        if self.ledger.objectives == 1:
            self.replace(slots, results, holds)
        else:  # a trial that neither beats its parent nor loses to it competes with everyone
            self.replace(slots, results, wins)
            if (undecided := holds & ~wins).any():
                self.adopt(results.points[undecided], standings[undecided])

    def _remember(self, controls: Array, gains: Array) -> None:
        """Store the Lehmer means of the successful controls, weighted by the rank of their gain.

        Ranks rather than sizes keep one diverged parent from deciding the mean.
        """
        state = self.state
        ranked = controls.take((np.abs(gains) @ np.ones(gains.shape[1])).argsort(), axis=0)
        weights = np.arange(1.0, len(ranked) + 1) ** 2
        state.memory[state.memory_slot] = weights @ ranked**2 / (weights @ ranked + TINY)
        state.memory_slot = (state.memory_slot + 1) % _MEMORY


class DE(PopulationOptimizer, strategy=Differential):
    """Differential evolution. With several objectives it selects as GDE3 does.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        strategy: The mutant's base: "rand", "best", "current-to-best" or "current-to-pbest".
        differences: 1 or 2 difference vectors.
        f: The differences' weight. None learns it from successful trials.
        crossover: "binomial" or "exponential".
        crossover_rate: None learns it from successful trials.
        p_best: The best share of the population, from which "current-to-pbest" draws. With
            several objectives, the better half always counts as the best.
        archive: With "current-to-pbest", let replaced parents take part in differences.
        final_population: Shrink linearly to this size over the budget. By default 4, unless
            `population` is given, which then stays fixed. It never grows, and is at least 6 with
            two differences. With several objectives, the size is fixed unless you give this.
        rotate: The share of generations that cross over along the population's principal axes.
            It takes 1.5 members a parameter and 4 more.
        jitter: As in `PSO`.
    """

    @options_from(DifferentialSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)
