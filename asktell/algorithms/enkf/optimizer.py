"""EnKF: several ensembles, sorted into pools, merged and refilled (WO 2015/184729).

A memo is [ensemble].
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ...errors import AskTellValueError
from ...strategy.interface import Proposal, Results
from ...support import checks
from ...support.arrays import Array
from ...trials.ranking import best_first
from ..shared.choices import OptionTable
from ..shared.population import PopulationOptimizer, PopulationOptions
from .ensemble import Ensemble, Settings

_MAX_STORED = 2**24  # predictions that an ensemble remembers, beyond one generation's


class EnKF(PopulationOptimizer):
    """Ensemble Kalman tuning, which learns from a prediction for every validation row.

    Give `targets=` here and `predictions=` to `tell`; it then minimizes their squared error.
    Without them it follows the ranks of the scores. It also takes the options of `Optimizer` and
    `PopulationOptimizer`; `population` is the size of one ensemble.

    Args:
        spread: The first deviation of the members, as a share of each range.
        redraw: Draw new members around the updated mean, with an adaptive spread. False moves
            the members themselves, as the source does, and they soon collapse.
        damping: A ridge on the update, relative to the variance of the predictions.
        memory: With `redraw`, how many recent results each update uses.
        observation_noise: Without `redraw`, the targets' perturbation, relative to the error.
        cutoff: Without `damping`, the relative size below which pivoted QR drops a direction.
        ensembles: With more than one, they are sorted into pools after each round.
        iterations: Updates of each ensemble in a round.
        rounds: Rounds before the fusion search.
        fusion_rounds: Rounds that merge the good ensembles. Then the cycle starts again.
        thresholds: The scores (good, bad) that sort ensembles. By default, the best quarter
            are good and the worst quarter bad.
    """

    _STATE = ("next_key", "round", "started", "turn")
    _SMALLEST = 3
    uses_predictions = True

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        spread: float = 0.15,
        redraw: bool = True,
        damping: float = 0.1,
        memory: int | None = None,
        observation_noise: float = 0.1,
        cutoff: float = 1e-6,
        ensembles: int = 1,
        iterations: int = 5,
        rounds: int = 3,
        fusion_rounds: int = 2,
        thresholds: Sequence[float] | None = None,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        dim = len(self._space._numeric)
        size = self._given_population or self._default_population()
        checks.integer("population", size, high=5000)
        if memory is None:
            rows = self._targets.values.size if self._targets else 1
            memory = min(round(1.5 * dim) + size, 500, _MAX_STORED // rows)
        # The spread should last for a few Newton steps of `dim` trials, or else for the budget.
        lifetime = max(min(dim, (self._budget or math.inf) / 5), 2)
        self._setup = Settings(
            size=size,
            memory=max(size, checks.integer("memory", memory, 0, 5000)) if redraw else size,
            spread=checks.positive("spread", spread, 1),
            redraw=checks.flag("redraw", redraw),
            damping=checks.real("damping", damping, 0),
            observation_noise=checks.real("observation_noise", observation_noise, 0, 1e6),
            cutoff=checks.positive("cutoff", cutoff, 1),
            pace=min(0.7 * size / lifetime, 0.6),
            table=OptionTable(self._space, self._space._choices),
        )
        self._ensembles = checks.integer("ensembles", ensembles, 1, 1000)
        self._iterations = checks.integer("iterations", iterations, 1)
        self._rounds = checks.integer("rounds", rounds, 1)
        self._fusion_rounds = checks.integer("fusion_rounds", fusion_rounds, 0)
        self._thresholds = None
        if thresholds is not None:
            self._thresholds = self._history.signs[0] * np.array(
                checks.schedule("thresholds", thresholds, -math.inf, math.inf)
            )
            if self._thresholds[0] > self._thresholds[1]:
                raise AskTellValueError(f"thresholds must be (good, bad), not {thresholds}")
        self._active: dict[int, Ensemble] = {}
        self._good: list[Ensemble] = []
        self._next_key = self._round = self._turn = 0
        self._started = False
        self._admit(Ensemble.around(np.full(dim, 0.5), self._setup))
        self._refill()

    def _default_population(self) -> int:
        return max(4, min(4 + int(math.log(self._dim + 1)), (self._budget or 10**6) // 6))

    def _admit(self, ensemble: Ensemble) -> None:
        self._active[self._next_key] = ensemble
        self._next_key += 1

    def _refill(self) -> None:
        while len(self._active) < self._ensembles:
            mean = self._rng.uniform(0.1, 0.9, len(self._space._numeric))
            self._admit(Ensemble.around(mean, self._setup))

    def _members(self) -> Array:
        size = self._setup.size
        latest = [each.points[-size:] for each in self._active.values() if len(each.points) >= size]
        return np.concatenate([np.empty((0, self._dim)), *latest])

    def _propose(self, count: int) -> Proposal:
        self._started = True
        self._turn += 1
        key = list(self._active)[self._turn % len(self._active)]
        ensemble = self._active[key]
        points = ensemble.draw(self._setup, self._rng, max(1, self._setup.size - ensemble.fresh))
        return Proposal(points, np.full((len(points), 1), key))

    def _absorb(self, results: Results) -> None:
        ids, points, memos, costs, told = results
        if (
            self._targets
            and not told
            and not self._history.spent - len(ids)
            and costs[:, 1].min() < np.inf
        ):
            warnings.warn("EnKF has targets, but was told no predictions", stacklevel=1)
        for key in np.unique(memos[:, 0]).astype(int).tolist():
            rows = np.flatnonzero(memos[:, 0] == key)
            if key < 0:
                ensemble = min(self._active.values(), key=lambda e: e.best_cost(self._setup))
                rows = rows[best_first(costs[rows])[::-1]]  # so that the best are remembered
                self._follow_outsider(ensemble, points[rows[-1]], costs[rows[-1]].tolist())
            elif key in self._active:
                ensemble = self._active[key]
            else:  # its ensemble has been merged or dropped
                continue
            residuals = [told.get(trial_id) for trial_id in ids[rows].tolist()]
            ensemble.record(self._setup, points[rows], costs[rows], residuals)
            if not self._started:
                ensemble.fresh = 0
            elif ensemble.fresh >= self._setup.size:
                ensemble.update(self._setup, self._rng)
        self._evolve()

    def _follow_outsider(self, ensemble: Ensemble, point: Array, cost: list[float]) -> None:
        if cost < min(ensemble.costs.tolist(), default=[math.inf, math.inf]) and (
            len(ensemble.costs) or self._history.count > self._setup.size
        ):
            ensemble.mean = point[self._space._numeric]
            if not self._started and self._history.count > 10 * self._setup.size:
                ensemble.spread = self._setup.spread / 2

    def _evolve(self) -> None:
        if self._ensembles > 1:
            if all(each.updates >= self._iterations for each in self._active.values()):
                self._end_round()
        elif self._may_restart and len(self._space._numeric):
            (ensemble,) = self._active.values()
            finest = (0.02 / self._space._levels[self._space._numeric]).min()
            if ensemble.spread < max(1e-7, finest):
                self._active, self._restarts = {}, self._restarts + 1
                self._refill()

    def _sorted_into_pools(self) -> tuple[list[Ensemble], list[Ensemble]]:
        """The good and the general ensembles; the rest are bad."""
        ranked = sorted(self._active.values(), key=lambda each: each.best_cost(self._setup))
        if self._thresholds is None:
            quarter = max(1, len(ranked) // 4)
            return ranked[:quarter], ranked[quarter : len(ranked) - quarter]
        good, bad = ([0.0, threshold] for threshold in self._thresholds)
        return (
            [each for each in ranked if each.best_cost(self._setup) <= good],
            [each for each in ranked if good < each.best_cost(self._setup) < bad],
        )

    def _end_round(self) -> None:
        good, general = self._sorted_into_pools()
        pool = sorted(self._good + good, key=lambda each: each.best_cost(self._setup))
        self._good, self._active, self._round = pool[: self._ensembles], {}, self._round + 1
        for each in self._good:  # only one generation's predictions are needed for merging
            each.residuals[: -self._setup.size] = [None] * len(each.residuals[: -self._setup.size])
        if self._round < self._rounds:
            self._merge_in_pairs([general[i] for i in self._rng.permutation(len(general))])
        elif self._round < self._rounds + self._fusion_rounds and len(self._good) > 1:
            self._merge_in_pairs(self._good[: len(self._good) // 2 * 2])
            return
        else:  # the source ends here; go on with its winner among fresh ensembles
            self._merge_in_pairs(self._good[:1])
            self._good, self._round = [], 0
        self._refill()

    def _merge_in_pairs(self, ensembles: list[Ensemble]) -> None:
        for first, second in zip(ensembles[::2], ensembles[1::2], strict=False):
            self._admit(first.merged_with(second, self._setup))
        if len(ensembles) % 2:
            ensembles[-1].updates = 0
            self._admit(ensembles[-1])

    def _dump_algorithm(self) -> dict[str, Any]:
        return super()._dump_algorithm() | {
            "active": [[key, vars(each)] for key, each in self._active.items()],
            "good": [vars(each) for each in self._good],
        }

    def _restore_algorithm(self, stored: dict[str, Any]) -> None:
        super()._restore_algorithm(stored)
        self._active = {key: Ensemble(**fields) for key, fields in stored["active"]}
        self._good = [Ensemble(**fields) for fields in stored["good"]]
