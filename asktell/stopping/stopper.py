"""Gives the stopping rule what it needs from the ledger, for the trials of one optimizer."""

import math
from functools import partial
from operator import le

import numpy as np

from ..errors import warn
from ..trials.ledger import Ledger
from ..trials.novelty import row_keys
from ..trials.trial import CANCELLED, COMPLETE, PENDING, PRUNED
from .curve_forecast import CurveForecast
from .forecaster import Forecaster
from .rule import StoppingRule, is_behind
from .rungs import Track

# A race looks at only this many of the latest trials, so that it takes a bounded time.
_RACERS = 64
# A race keeps this share of the trials at a rung, as in successive halving (Li et al. 2020).
_KEPT = 1 / 2
# The leaders that a race leaves. Only trials that finish can show that early steps mislead. With
# fewer, slow starters and noisy beginnings cost far more than the race gained on other curves.
_FINISHERS = 8


class Stopper:
    def __init__(self, ledger: Ledger, forecaster: Forecaster) -> None:
        self._ledger, self._forecaster = ledger, forecaster
        self._rules: dict[int, StoppingRule] = {}  # by running trial
        self._finished = -1  # how many trials had finished when those rules were made
        self._has_warned = False

    def forget(self) -> None:
        self._rules = {}

    def advises_stop(self, trial_id: int) -> bool:
        ledger = self._ledger
        if (curve := ledger.curves.get(trial_id)) is None:
            return False
        if self._finished != ledger.count - ledger.pending:
            self._finished, self._rules = ledger.count - ledger.pending, {}
        if trial_id not in self._rules:
            self._rules[trial_id] = self.rule_for(trial_id)
        return self._rules[trial_id].advises_stop(curve, partial(self._loses_race, trial_id))

    def rule_for(self, trial_id: int) -> StoppingRule:
        ledger, forecaster = self._ledger, self._forecaster
        curve_forecast, codes = forecaster.curve_forecast, ledger.codes[trial_id : trial_id + 1]
        self._warn_of_lengths()
        return StoppingRule(
            curve_forecast,
            ledger.encoding.encode(codes)[0],
            forecaster.lengths.of(codes)[0],
            [metric.sign for metric in curve_forecast.metrics]
            if curve_forecast
            else ledger.signs.tolist(),
            ledger.best_step,
            self._is_second_chance(trial_id),
        )

    def _warn_of_lengths(self) -> None:
        spans = self._forecaster.lengths.unexplained
        if spans and self._ledger.max_steps is None and not self._has_warned:
            self._has_warned = True
            warn(
                f"complete trials took from {spans[0]} to {spans[1]} steps, and no parameter "
                "explains that, so trials are compared step by step. If their steps do not line "
                'up, give each its length, as in max_steps="epochs"; if they do, give max_steps '
                "as a number"
            )

    def _is_second_chance(self, trial_id: int) -> bool:
        """Whether its point has run before, and was always stopped; or is a noisy search's repeat.

        If unlucky repeats were stopped, the mean of those that are left would flatter the point.

        The ledger shows that, so it holds for a loaded run and for every copy of a shared one.
        """
        ledger, codes = self._ledger, self._ledger.codes[: trial_id + 1]
        if not ledger.seen.is_repeated(row_keys(codes[-1:])[0]):
            return False
        is_same = (codes[:-1] == codes[-1]) | (np.isnan(codes[:-1]) & np.isnan(codes[-1]))
        states = set(ledger.states[:trial_id][is_same.all(axis=1)].tolist())
        return states - {CANCELLED} == {PRUNED} or (ledger.noisy and COMPLETE in states)

    def _loses_race(self, trial_id: int, track: Track, index: int) -> bool:
        """While too few trials are complete to forecast from, the reports themselves are ranked."""
        ledger, curve_forecast = self._ledger, self._forecaster.curve_forecast
        if ledger.count <= _FINISHERS or not _is_understood(curve_forecast):
            return False
        latest = range(max(ledger.count - _RACERS, 0), ledger.count)
        ids = np.array([each for each in latest if each != trial_id and each in ledger.curves], int)
        ids, share = ids[~ledger.breaks_constraints(ids)], track.share(index)
        peers, ahead = 0, []
        for each, rival in zip(ids.tolist(), self._forecaster.tracks(ids), strict=True):
            if rival.share(rival.last) >= share:
                peers += 1
                # A leader that has got worse would rather suggest the opposite direction.
                has_learned = all(map(le, rival.losses_at(share), rival.losses(0)))
                if has_learned and is_behind(track, index, rival):
                    ahead.append(ledger.states[each])
        alive = ahead.count(PENDING) + ahead.count(COMPLETE)
        # To be ahead, a rival must be so in every objective, which is that much rarer.
        kept = math.floor((peers + 1) * _KEPT ** len(ledger.signs))
        return alive >= _FINISHERS and len(ahead) >= kept


def _is_understood(curve_forecast: CurveForecast | None) -> bool:
    return curve_forecast is None or all(metric.is_understood for metric in curve_forecast.metrics)
