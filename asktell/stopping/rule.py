"""Whether a running trial should stop: predictive termination (Domhan et al. 2015), at rungs.

docs/steps.md tells the rule to users. `StoppingRule._loses` has the same parts.
"""

import math
from collections.abc import Callable, Sequence
from operator import le, lt

import numpy as np

from ..support.arrays import Array
from ..trials.curves import Curve
from .curve_forecast import CurveForecast
from .lengths import Length
from .rungs import FIRST_RUNG, Track

# No trial is stopped after this share of its length: that saves little, and a length may be a
# little off.
LATEST = 3 / 4

Race = Callable[[Track, int], bool]


class StoppingRule:
    """The rule for one trial, by what is known at one moment. A worker process can take it along.

    Args:
        signs: The factors that turn reports into losses.
        is_spared: The trial reruns a point, and is stopped only if it diverges.
    """

    def __init__(
        self,
        curve_forecast: CurveForecast | None,
        point: Array,
        length: Length,
        signs: Sequence[float],
        best_step: bool,
        is_spared: bool,
    ) -> None:
        self._curve_forecast, self._point, self._length = curve_forecast, point, length
        self._signs, self._best_step, self._is_spared = signs, best_step, is_spared
        # These two only save work. Before the step `_next_look`, nothing but NaN could stop the
        # trial. `_lost_at` is the report at which it was found to lose.
        self._next_look, self._lost_at = 0.0, -1

    def advises_stop(self, curve: Curve, race: Race | None = None) -> bool:
        """Whether to stop now. Until enough trials are complete, `race` ranks it among peers."""
        step, is_finite = curve.steps[-1], all(map(math.isfinite, curve.latest))
        if (is_finite and step < self._next_look) or len(curve.steps) == 1:
            return False
        track, curve_forecast = (
            Track(curve, self._length, self._signs, self._best_step),
            self._curve_forecast,
        )
        share = track.share(track.last) if self._length.is_sure else 0
        if share >= 1 or step >= self._length.last_step:
            return False
        if not is_finite:
            return self._has_diverged(curve, track, share)
        if self._is_spared or not 0 < share <= LATEST:
            self._next_look = math.inf
            return False
        rung = min(track.rung(track.last), FIRST_RUNG + 1)
        if rung <= FIRST_RUNG and (index := track.index_at(rung)):
            if curve_forecast is None or not curve_forecast.can_forecast:
                has_lost = race is not None and index == track.last and race(track, index)
                return has_lost and not self._beats_the_best(track)
            if self._lost_at == index or self._loses(curve_forecast, track, rung, index):
                self._lost_at = index
                return not self._beats_the_best(track)
        self._next_look = track.step_at(rung - 1)
        return False

    def _has_diverged(self, curve: Curve, track: Track, share: float) -> bool:
        """Whether the last two reports are not finite, after an earlier one was.

        A metric may also begin without a number. So a trial that has none yet may run for half its
        length, or for all of it if the best trial began that way too.
        """
        width = curve.width
        for objective in range(width):
            scores = curve.scores[objective::width]
            if not any(map(math.isfinite, scores[-2:])) and any(map(math.isfinite, scores)):
                return True
        best = self._curve_forecast.best if self._curve_forecast else None
        is_overdue = share >= 1 / 2 and any(map(math.isnan, track.reported(track.last - 1)))
        return is_overdue and best is not None and all(map(math.isfinite, best.reported(0)))

    def _beats_the_best(self, track: Track) -> bool:
        """Whether either of the last two reports is unbeaten by every complete, feasible trial."""
        if self._curve_forecast is None or not self._curve_forecast.front:
            return False
        latest = map(track.reported, (track.last, track.last - 1))
        return not all(map(self._curve_forecast.is_beaten, latest))

    def _loses(self, curve_forecast: CurveForecast, track: Track, rung: int, index: int) -> bool:
        assert curve_forecast.best is not None
        if not (curve_forecast.is_telling(rung) and is_behind(track, index, curve_forecast.best)):
            return False
        hopes = curve_forecast.hopes(rung, self._point[None], np.array([track.rung_score(index)]))
        return curve_forecast.is_beaten(hopes[0].tolist())


def is_behind(track: Track, index: int, rival: Track) -> bool:
    """Whether the rival leads at this report and the one before, so one odd report is harmless."""
    for each in (index, index - 1):
        own, other = track.losses(each), rival.losses_at(track.share(each))
        if not (all(map(le, other, own)) and any(map(lt, other, own))):
            return False
    return True
