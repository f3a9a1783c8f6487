"""EnKF: several ensembles, sorted into pools, merged and refilled (WO 2015/184729)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import AskTellValueError, warn
from ...strategy import Context, Proposal, Results, Strategy
from ...support.arrays import Array
from ...support.blas import single_thread
from ...support.signatures import options_from
from ...trials.ranking import UNKNOWN, best_first
from ..shared.population import PopulationOptimizer, compactness_reason
from .ensemble import KalmanEnsemble
from .setup import KalmanSettings, Setup

_FRESH_RANGE = (0.1, 0.9)  # of a new ensemble's mean, which leaves its members room
_WELL_KNOWN = 10  # generations' worth of added results, after which the first spread is halved
# An ensemble has collapsed once its spread is below `_LEAST_SPREAD`, or below `_LEAST_IN_STEPS`
# steps of every numeric parameter.
_LEAST_SPREAD, _LEAST_IN_STEPS = 1e-7, 0.02
_OUTSIDE = -1  # stands for the ensemble of a point that none proposed


@dataclass
class KalmanState:
    active: dict[int, KalmanEnsemble] = field(default_factory=dict)
    good: list[KalmanEnsemble] = field(default_factory=list)  # the pool for the fusion rounds
    next_key: int = 0
    round: int = 0
    turn: int = 0
    restarts: int = 0
    started: bool = False


class Kalman(Strategy):
    settings: KalmanSettings
    state: KalmanState
    memo_names = ("ensemble",)
    uses_predictions = True

    def __init__(self, context: Context, settings: KalmanSettings) -> None:
        super().__init__(context, settings)
        self.setup, self.state = Setup(self.encoding, settings), KalmanState()
        self.thresholds = settings.thresholds and self.ledger.signs * np.array(settings.thresholds)
        if self.thresholds is not None and self.thresholds[0] > self.thresholds[1]:
            raise AskTellValueError(f"thresholds must be (good, bad), not {settings.thresholds}")
        self._admit(KalmanEnsemble.around(np.full(len(self.encoding.numeric), 0.5), self.setup))
        self._refill()

    def _admit(self, ensemble: KalmanEnsemble) -> None:
        self.state.active[self.state.next_key] = ensemble
        self.state.next_key += 1

    def _refill(self) -> None:
        while len(self.state.active) < self.settings.ensembles:
            mean = self.rng.uniform(*_FRESH_RANGE, len(self.encoding.numeric))
            self._admit(KalmanEnsemble.around(mean, self.setup))

    def _standing(self, ensemble: KalmanEnsemble) -> list[float]:
        """The best standing in the ensemble's last generation."""
        return min(ensemble.standings[-self.setup.size :].tolist(), default=UNKNOWN)

    def members(self) -> Array:
        size, active = self.setup.size, self.state.active.values()
        latest = [each.points[-size:] for each in active if len(each.points) >= size]
        return np.concatenate([np.empty((0, self.dim)), *latest])

    def stop_reason(self) -> str | None:
        return compactness_reason(self, self.settings.min_compactness)

    def propose(self, count: int) -> Proposal:
        state = self.state
        state.started, state.turn = True, state.turn + 1
        key, ensemble = list(state.active.items())[state.turn % len(state.active)]
        points = ensemble.draw(self.setup, self.rng, max(1, self.setup.size - ensemble.fresh))
        return Proposal(points, {"ensemble": key})

    @single_thread()
    def observe(self, results: Results) -> None:
        state, (ids, points, standings, memos, told) = self.state, results
        first_results = self.ledger.spent == len(ids) and standings[:, 1].min() < np.inf
        if first_results and self.settings.targets is not None and not told:
            warn("EnKF has targets, but was told no predictions")
        keys = np.where(np.isnan(memos["ensemble"]), _OUTSIDE, memos["ensemble"])
        for key in np.unique(keys).astype(int).tolist():
            rows = np.flatnonzero(keys == key)
            if key == _OUTSIDE:
                ensemble = min(state.active.values(), key=self._standing)
                rows = rows[best_first(standings[rows])[::-1]]  # so that the best are remembered
                self._follow_outsider(ensemble, points[rows[-1]], standings[rows[-1]].tolist())
            elif key in state.active:
                ensemble = state.active[key]
            else:  # its ensemble has been merged or dropped
                continue
            residuals = [told.get(trial_id) for trial_id in ids[rows].tolist()]
            ensemble.record(self.setup, points[rows], standings[rows], residuals)
            if not state.started:
                ensemble.fresh = 0
            elif ensemble.fresh >= self.setup.size:
                ensemble.update(self.setup, self.rng)
        self._evolve()

    def _follow_outsider(
        self, ensemble: KalmanEnsemble, point: Array, standing: list[float]
    ) -> None:
        has_rivals = len(ensemble.standings) or self.ledger.count > self.setup.size
        if has_rivals and standing < min(ensemble.standings.tolist(), default=UNKNOWN):
            ensemble.mean = point[self.encoding.numeric]
            if not self.state.started and self.ledger.count > _WELL_KNOWN * self.setup.size:
                ensemble.spread = self.settings.spread / 2

    def _evolve(self) -> None:
        state, settings, numeric = self.state, self.settings, self.encoding.numeric
        if settings.ensembles > 1:
            if all(each.updates >= settings.iterations for each in state.active.values()):
                self._end_round()
        elif settings.may_restart and len(numeric):
            (ensemble,) = state.active.values()
            finest = (_LEAST_IN_STEPS / self.encoding.levels[numeric]).min()
            if ensemble.spread < max(_LEAST_SPREAD, finest):
                state.active, state.restarts = {}, state.restarts + 1
                self._refill()

    def _sorted_into_pools(self) -> tuple[list[KalmanEnsemble], list[KalmanEnsemble]]:
        """The good and the general ensembles; the rest are bad."""
        ranked = sorted(self.state.active.values(), key=self._standing)
        threshold = self.settings.fusion_threshold
        if threshold is not None and self.state.round >= self.settings.rounds:
            bar = [0.0, self.ledger.signs[0] * threshold]
            return [each for each in ranked if self._standing(each) <= bar], []
        if self.thresholds is None:
            quarter = max(1, len(ranked) // 4)
            return ranked[:quarter], ranked[quarter : len(ranked) - quarter]
        good, bad = ([0.0, threshold] for threshold in self.thresholds)
        return (
            [each for each in ranked if self._standing(each) <= good],
            [each for each in ranked if good < self._standing(each) < bad],
        )

    def _end_round(self) -> None:
        state, settings, size = self.state, self.settings, self.setup.size
        good, general = self._sorted_into_pools()
        state.good = sorted(state.good + good, key=self._standing)[: settings.ensembles]
        state.active, state.round = {}, state.round + 1
        for each in state.good:  # only one generation's predictions are needed for merging
            each.residuals[:-size] = [None] * len(each.residuals[:-size])
        if state.round < settings.rounds:
            self._merge_in_pairs([general[i] for i in self.rng.permutation(len(general))])
        elif state.round < settings.rounds + settings.fusion_rounds and len(state.good) > 1:
            self._merge_in_pairs(state.good[: len(state.good) // 2 * 2])
            return
        else:  # the source ends here; go on with its winner among fresh ensembles
            self._merge_in_pairs(state.good[:1])
            state.good, state.round = [], 0
        self._refill()

    def _merge_in_pairs(self, ensembles: list[KalmanEnsemble]) -> None:
        for first, second in zip(ensembles[::2], ensembles[1::2], strict=False):
            self._admit(first.merged_with(second, self.setup))
        if len(ensembles) % 2:
            ensembles[-1].updates = 0
            self._admit(ensembles[-1])


class EnKF(PopulationOptimizer, strategy=Kalman):
    """Ensemble Kalman tuning, which learns from a prediction for every validation row.

    Give `targets=` here and `predictions=` to `tell`; it then minimizes their squared error.
    Without them it follows the ranks of the scores. It also takes the options of `Optimizer` and
    `PopulationOptimizer`; `population` is the size of one ensemble.

    Args:
        spread: The first and largest deviation of the members, as a share of each range.
        redraw: Draw new members around the updated mean, with an adaptive spread. False moves
            the members themselves, as the source does, and they soon collapse.
        damping: A ridge on the update, relative to the variance of the predictions.
        memory: With `redraw` and predictions, how many recent results each update uses.
        observation_noise: Without `redraw`, the targets' perturbation, relative to the error.
        cutoff: Without `damping`, the relative size below which pivoted QR drops a direction, in
            merging and in the update without `redraw`.
        ensembles: With more than one, they are sorted into pools after each round, which takes
            the place of `restart`. The next five options apply only then.
        iterations: Updates of each ensemble in a round.
        rounds: Rounds before the fusion search.
        fusion_rounds: Rounds that merge the good ensembles. Then the cycle starts again.
        thresholds: The scores (good, bad) that sort ensembles. By default, the best quarter
            are good and the worst quarter bad.
        fusion_threshold: The score that a merged ensemble must reach in the fusion search. By
            default it must be good, as in the other rounds.
        scales: Factors on `spread` by parameter name, for those that want smaller or larger steps.
    """

    @options_from(KalmanSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)
