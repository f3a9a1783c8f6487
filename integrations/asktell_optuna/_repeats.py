"""Repeats that the optimizer cannot see: other workers' points, varying ranges, overrides."""

import random
from collections.abc import Iterable

from optuna.trial import FrozenTrial, TrialState

from ._shape import Shape, Values

# As shares of each range, tried in order, so that a repeat moves no further than it has to.
_NUDGES = [0.005 * 1.12**step for step in range(48)] + [1.0] * 48


class Taken:
    """Points that have been offered to other trials, and trials that have their params."""

    def __init__(
        self, shape: Shape, overridden: Values, points: list[Values], trials: Iterable[FrozenTrial]
    ) -> None:
        self._shape, self._overridden = shape, overridden
        self._points = [point | overridden for point in points]
        self._trials = [t for t in trials if t.params and t.params.keys() >= set(shape.late)]

    def holds(self, point: Values) -> bool:
        point = point | self._overridden
        return point in self._points or any(self._is_rerun(point, t) for t in self._trials)

    def _is_rerun(self, point: Values, trial: FrozenTrial) -> bool:
        # With the same values so far, an objective asks for the same range next. So the trial's
        # own ranges say where the point would lead.
        is_whole = trial.state == TrialState.COMPLETE or len(trial.params) >= len(point)
        return is_whole and all(self._shape.leads_to(point, name, trial) for name in trial.params)

    def nearest_free(self, point: Values, rng: random.Random) -> Values | None:
        axes = self._shape.axes
        for size in _NUDGES:
            values = {name: axes[name].nudged(point[name], size, rng) for name in sorted(point)}
            nudged = self._shape.point(values, lambda name: axes[name].drawn(rng))
            if not self.holds(nudged):
                return nudged
        return None
