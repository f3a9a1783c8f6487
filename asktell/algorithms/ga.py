"""A real-coded genetic algorithm (Tani et al. 2021, section 3).

Tournaments pick two parents, crossover makes one child, and Gaussian noise mutates it. Member i
lives in subpopulation i mod S, and a child belongs to the subpopulation of the member in its memo.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import AskTellValueError
from ..strategy import Context, Proposal, Results, option
from ..support import checks
from ..support.arrays import Array, clip_unit, empty_field
from ..support.signatures import options_from
from ..trials.ranking import best_first, ranks
from .shared.choices import mutate_choices
from .shared.evolution import (
    Evolution,
    EvolutionSettings,
    EvolutionState,
    PopulationSizing,
    with_preset,
)
from .shared.population import MAX_POPULATION, PopulationOptimizer

_BLEND = (-1.25, 1.25)  # where a child may lie, from the better parent (0) to the worse (1)
_ROTATED = 0.9  # the share of generations that blend along principal axes
# By default this many genes of a child mutate on average: few, since blending explores already.
_MUTATIONS = 0.2
# These settings are from the authors' code of 2020, not from the paper's tables.
_PRESETS = {
    "paper": {
        "population": 70,
        "tournament": 5,
        "p_tournament": 0.4,
        "crossover": "k-point",
        "mutation_rate": 0.2,
        "elite": 7,
        "cull": 40,
        "subpopulations": 5,
    }
}


@dataclass(frozen=True, kw_only=True)
class GeneticSettings(EvolutionSettings):
    tournament: int = option(2, checks.integer, 1, 1000)
    p_tournament: float = option(1.0, checks.positive, 1)
    crossover: str = option("blend", checks.one_of, ("blend", "k-point"))
    cut_points: int = option(2, checks.integer, 1)
    mutation_rate: float | None = option(None, checks.real, 0, 1)
    mutation_width: float = option(0.25, checks.real, 0, 1)
    elite: int | None = option(None, checks.integer, 0, MAX_POPULATION)
    cull: int = option(0, checks.integer, 0, MAX_POPULATION)
    subpopulations: int = option(1, checks.integer, 1, 10**4)
    merge_at: float = option(0.9, checks.real, 0, 1)
    jitter: float = option(0.07, checks.real, 0, 1)
    preset: str | None = option(None, checks.one_of, _PRESETS)


@dataclass
class GeneticState(EvolutionState):
    births: Array = empty_field()  # the generation in which each member joined


class Genetic(Evolution):
    settings: GeneticSettings
    state: GeneticState
    several_objectives = True
    sizing = PopulationSizing(smallest=14, per_root_trial=0.7, cap=20, cap_per_axis=12)

    def __init__(self, context: Context, settings: GeneticSettings) -> None:
        super().__init__(context, settings)
        rate, groups = settings.mutation_rate, settings.subpopulations
        self.mutation_rate = _MUTATIONS / max(self.dim, 2) if rate is None else rate
        fewest = groups * (math.ceil((settings.elite or 0) / groups) + settings.cull // groups + 2)
        if settings.population is not None and settings.population < fewest:
            raise AskTellValueError(
                f"population must be at least {fewest} to leave each subpopulation two "
                "members beside its elite and its culled"
            )
        self.sizing = self.sizing._replace(smallest=max(self.sizing.smallest, fewest))
        self.start(GeneticState())

    def begin_epoch(self, spent: int) -> None:
        super().begin_epoch(spent)
        self.state.births = np.zeros(len(self.state.points), dtype=int)

    def _groups(self) -> tuple[int, int | None, int]:
        """The number of subpopulations now, and the elite and cull of each."""
        settings = self.settings
        groups = settings.subpopulations if self.progress() < settings.merge_at else 1
        elite = None if settings.elite is None else math.ceil(settings.elite / groups)
        return groups, elite, settings.cull // groups

    def breed(self, count: int) -> Proposal:
        state, (groups, elite, cull) = self.state, self._groups()
        broods, labels = [], []
        for group in range(groups):
            members = state.points[group::groups]
            ranked = members.take(best_first(state.standings[group::groups]), axis=0)
            if elite is None:
                births = max(cull + 1, len(members) // 2, count // groups)
            else:
                births = len(members) - elite
            broods.append(self._children(ranked[: len(ranked) - cull], births - cull))
            if cull:
                broods.append(self.rng.random((cull, self.dim)))
            labels.append(np.full(births, state.labels[group]))
        return Proposal(np.concatenate(broods), {"member": np.concatenate(labels)})

    def _winners(self, size: int, count: int) -> Array:
        """Places, in a population of `size` sorted best first, of `count` tournaments' winners."""
        tournament, chance = self.settings.tournament, self.settings.p_tournament
        entrants = (self.rng.random((tournament, count)) * size).astype(int)
        if chance == 1:
            winners: Array = entrants.min(axis=0)
            return winners
        passed = (self.rng.geometric(chance, count) - 1) % tournament
        return np.sort(entrants, axis=0)[passed, np.arange(count)]

    def _children(self, ranked: Array, count: int) -> Array:
        rng, choices = self.rng, self.encoding.choices
        first, second = self._winners(len(ranked), 2 * count).reshape(2, count)
        second = np.where(first == second, (second + 1) % len(ranked), second)
        mothers = ranked.take(np.minimum(first, second), axis=0)
        fathers = ranked.take(np.maximum(first, second), axis=0)
        if self.settings.crossover == "k-point":
            children = np.where(self._segments(count), fathers, mothers)
            inherited = children[:, choices]
        else:
            children = self._blend(mothers, fathers)
            inherited = mothers[:, choices]
            if len(choices):
                paternal = rng.random(inherited.shape) < 0.5
                inherited = np.where(paternal, fathers[:, choices], inherited)
        genes = np.flatnonzero(rng.random(children.size) < self.mutation_rate)
        width = self.settings.mutation_width * (1 - self.progress())
        children.flat[genes] += width * rng.standard_normal(len(genes))
        self.add_jitter(children)
        if len(choices):
            children[:, choices] = inherited
            if self.mutation_rate:
                mutate_choices(self.encoding, rng, children, self.settings.mutation_rate)
        return clip_unit(children)

    def _segments(self, count: int) -> Array:
        """Which genes come from the second parent: each segment between cuts picks one."""
        cuts = min(self.settings.cut_points, self.dim - 1)
        starts = np.zeros((count, self.dim), dtype=int)
        starts[:, 1:] = self.rng.random((count, self.dim - 1)).argsort(axis=1) < cuts
        sides = self.rng.random((count, cuts + 1)) < 0.5
        return np.take_along_axis(sides, starts.cumsum(axis=1), axis=1)

    def _blend(self, mothers: Array, fathers: Array) -> Array:
        """Like BLX (Eshelman and Schaffer 1993), but centred on the better parent."""
        mix = self.rng.uniform(*_BLEND, mothers.shape)
        axes = self.principal_axes() if self.rng.random() < _ROTATED else None
        gaps = fathers - mothers
        children: Array = mothers + (mix * gaps if axes is None else (mix * (gaps @ axes)) @ axes.T)
        return children

    def select(self, slots: Array, results: Results) -> None:
        groups, elite, _ = self._groups()
        for group in range(groups):
            children = results.rows(slots % groups == group) if groups > 1 else results
            home = slice(group, None, groups)
            if elite is None:
                self.adopt(children.points, children.standings, home)
            else:
                self._succeed(children, home, elite)

    def _succeed(self, children: Results, home: slice, elite: int) -> None:
        """Children replace the oldest members outside the elite, the worst of them first."""
        state = self.state
        members, standings, births = state.points[home], state.standings[home], state.births[home]
        places, vacant = ranks(standings), standings[:, 1] == np.inf
        doomed = np.lexsort((-places, births, ~vacant))
        doomed = doomed[((places >= elite) | vacant)[doomed]][: len(children.ids)]
        kept = best_first(children.standings)[: len(doomed)]
        members[doomed], standings[doomed] = children.points[kept], children.standings[kept]
        births[doomed] = state.generation


class GA(PopulationOptimizer, strategy=Genetic):
    """A genetic algorithm. With several objectives it ranks as NSGA-II does.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        tournament: Members drawn for each tournament.
        p_tournament: The chance that the best one left in a tournament wins it.
        crossover: "blend" draws around the better parent; "k-point" splices them.
        cut_points: The k of k-point crossover; blending has none.
        mutation_rate: The chance that a gene mutates; a choice is then drawn anew. By default it
            suits the dimension.
        mutation_width: The noise's first deviation, as a share of each range. It falls
            linearly to 0 over the budget.
        elite: The best members, which outlive each generation while children replace the rest.
            None keeps the best of parents and children together.
        cull: The worst members, which may not breed and are replaced by random points.
        subpopulations: Groups that breed apart. They share `elite`, rounded up, and `cull`,
            rounded down.
        merge_at: The share of the budget after which the groups mix.
        jitter: As in `PSO`.
        preset: "paper" makes the settings of Tani et al. (2021) the defaults.
    """

    @options_from(GeneticSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **with_preset(options, _PRESETS))
