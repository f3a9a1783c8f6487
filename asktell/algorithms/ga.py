"""A real-coded genetic algorithm (Tani et al. 2021, section 3).

Tournaments pick two parents, crossover makes one child, and Gaussian noise mutates it. Member i
lives in subpopulation i mod S, and a child belongs to the subpopulation of the label in its memo.
"""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..errors import AskTellValueError
from ..strategy.interface import Proposal
from ..support import checks
from ..support.arrays import Array, clip_unit
from ..trials.ranking import best_first, ranks
from .shared.choices import mutate_choices
from .shared.evolution import EvolutionaryOptimizer
from .shared.population import PopulationOptions

_BLEND = (-1.25, 1.25)  # where a child may lie, from the better parent (0) to the worse (1)
_ROTATED = 0.9  # the share of generations that blend along principal axes


class GA(EvolutionaryOptimizer):
    """A genetic algorithm. With several objectives it ranks as NSGA-II does.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        tournament: Members drawn for each tournament.
        p_tournament: The chance that the best one left in a tournament wins it.
        crossover: "blend" draws around the better parent; "k-point" splices them.
        cut_points: The k of k-point crossover.
        mutation_rate: The chance that a gene mutates. By default it suits the dimension.
        mutation_width: The noise's first deviation, as a share of each range. It falls
            linearly to 0 over the budget.
        elite: The best members, which outlive each generation while children replace the rest.
            None keeps the best of parents and children together.
        cull: The worst members, which may not breed and are replaced by random points.
        subpopulations: Groups that breed apart. They share `elite` and `cull` equally.
        merge_at: The share of the budget after which the groups mix.
        jitter: As in `PSO`.
    """

    _STATE = ("births",)
    _SEVERAL_OBJECTIVES = True

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        tournament: int = 2,
        p_tournament: float = 1.0,
        crossover: str = "blend",
        cut_points: int = 2,
        mutation_rate: float | None = None,
        mutation_width: float = 0.25,
        elite: int | None = None,
        cull: int = 0,
        subpopulations: int = 1,
        merge_at: float = 0.9,
        jitter: float = 0.07,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        self._tournament = checks.integer("tournament", tournament, 1, 1000)
        self._p_tournament = checks.positive("p_tournament", p_tournament, 1)
        self._crossover = checks.one_of("crossover", crossover, ("blend", "k-point"))
        self._cut_points = checks.integer("cut_points", cut_points, 1)
        self._mutation_rate = 0.2 / max(self._dim, 2)
        if mutation_rate is not None:
            self._mutation_rate = checks.real("mutation_rate", mutation_rate, 0, 1)
        self._mutation_width = checks.real("mutation_width", mutation_width, 0, 1)
        self._elite = None if elite is None else checks.integer("elite", elite, 0, 10**6)
        self._cull = checks.integer("cull", cull, 0, 10**6)
        self._subpopulations = checks.integer("subpopulations", subpopulations, 1, 10**4)
        self._merge_at = checks.real("merge_at", merge_at, 0, 1)
        self._jitter = checks.real("jitter", jitter, 0, 1)
        groups = self._subpopulations
        self._fewest = groups * (math.ceil((self._elite or 0) / groups) + self._cull // groups + 2)
        if (self._given_population or self._fewest) < self._fewest:
            raise AskTellValueError(
                f"population must be at least {self._fewest} to leave each subpopulation two "
                "members beside its elite and its culled"
            )
        self._begin()

    def _default_population(self, trials: int) -> int:
        sized = min(0.7 * math.sqrt(trials), 20 + 12 * self._dim)
        return round(max(14, self._fewest, sized))

    def _start_epoch(self) -> None:
        self._births = np.zeros(len(self._points), dtype=int)

    def _groups(self) -> tuple[int, int | None, int]:
        """The number of subpopulations now, and the elite and cull of each."""
        groups = self._subpopulations if self._progress < self._merge_at else 1
        elite = None if self._elite is None else math.ceil(self._elite / groups)
        return groups, elite, self._cull // groups

    def _breed(self, count: int) -> Proposal:
        groups, elite, cull = self._groups()
        broods, labels = [], []
        for group in range(groups):
            members = self._points[group::groups]
            ranked = members.take(best_first(self._costs[group::groups]), axis=0)
            if elite is None:
                births = max(cull + 1, len(members) // 2, count // groups)
            else:
                births = len(members) - elite
            broods.append(self._children(ranked[: len(ranked) - cull], births - cull))
            if cull:
                broods.append(self._rng.random((cull, self._dim)))
            labels.append(np.full((births, 1), self._labels[group]))
        return Proposal(np.concatenate(broods), np.concatenate(labels))

    def _winners(self, size: int, count: int) -> Array:
        """Places, in a population of `size` sorted best first, of `count` tournaments' winners."""
        entrants = (self._rng.random((self._tournament, count)) * size).astype(int)
        if self._p_tournament == 1:
            winners: Array = entrants.min(axis=0)
            return winners
        passed = (self._rng.geometric(self._p_tournament, count) - 1) % self._tournament
        return np.sort(entrants, axis=0)[passed, np.arange(count)]

    def _children(self, ranked: Array, count: int) -> Array:
        rng, choices = self._rng, self._space._choices
        first, second = self._winners(len(ranked), 2 * count).reshape(2, count)
        second = np.where(first == second, (second + 1) % len(ranked), second)
        mothers = ranked.take(np.minimum(first, second), axis=0)
        fathers = ranked.take(np.maximum(first, second), axis=0)
        if self._crossover == "k-point":
            children = np.where(self._segments(count), fathers, mothers)
            inherited = children[:, choices]
        else:
            children = self._blend(mothers, fathers)
            inherited = mothers[:, choices]
            if len(choices):
                inherited = np.where(
                    rng.random(inherited.shape) < 0.5, fathers[:, choices], inherited
                )
        genes = np.flatnonzero(rng.random(children.size) < self._mutation_rate)
        width = self._mutation_width * (1 - self._progress)
        children.flat[genes] += width * rng.standard_normal(len(genes))
        if noise := self._jitter * self._youth:
            children += noise * rng.standard_normal(children.shape)
        if len(choices):
            children[:, choices] = inherited
            if self._mutation_rate:
                mutate_choices(self._space, rng, children)
        return clip_unit(children)

    def _segments(self, count: int) -> Array:
        """Which genes come from the second parent: each segment between cuts picks one."""
        cuts = min(self._cut_points, self._dim - 1)
        starts = np.zeros((count, self._dim), dtype=int)
        starts[:, 1:] = self._rng.random((count, self._dim - 1)).argsort(axis=1) < cuts
        sides = self._rng.random((count, cuts + 1)) < 0.5
        return np.take_along_axis(sides, starts.cumsum(axis=1), axis=1)

    def _blend(self, mothers: Array, fathers: Array) -> Array:
        """Like BLX (Eshelman and Schaffer 1993), but centred on the better parent."""
        mix = self._rng.uniform(*_BLEND, mothers.shape)
        axes = self._principal_axes() if self._rng.random() < _ROTATED else None
        gaps = fathers - mothers
        children: Array = mothers + (mix * gaps if axes is None else (mix * (gaps @ axes)) @ axes.T)
        return children

    def _select(self, slots: Array, points: Array, costs: Array, memos: Array) -> None:
        groups, elite, _ = self._groups()
        for group in range(groups):
            mine = slots % groups == group if groups > 1 else slice(None)
            home = slice(group, None, groups)
            if elite is None:
                self._adopt(points[mine], costs[mine], home)
            else:
                self._succeed(points[mine], costs[mine], home, elite)

    def _succeed(self, points: Array, costs: Array, home: slice, elite: int) -> None:
        """Children replace the oldest members outside the elite, the worst of them first."""
        members, member_costs, births = self._points[home], self._costs[home], self._births[home]
        places, empty = ranks(member_costs), member_costs[:, 1] == np.inf
        doomed = np.lexsort((-places, births, ~empty))
        doomed = doomed[((places >= elite) | empty)[doomed]][: len(costs)]
        kept = best_first(costs)[: len(doomed)]
        members[doomed], member_costs[doomed] = points[kept], costs[kept]
        births[doomed] = self._generation
