"""Points that the optimizer may give again on purpose.

One whose trial was pruned comes again so that it can finish. In a noisy search, any leader may.
"""

from functools import partial
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from ._results import was_stopped
from ._shape import Shape, Values


class ReturningPoints:
    def __init__(self, shape: Shape, noisy: bool) -> None:
        self.shape, self._noisy = shape, noisy
        self._stopped: set[frozenset[Any]] = set()
        self._complete: set[frozenset[Any]] = set()

    def add(self, trial: FrozenTrial, offered: Values | None) -> None:
        """Note a finished trial, under both the point `offered` to it and the values it ran."""
        if (trial.intermediate_values or self._noisy) and trial.state != TrialState.FAIL:
            points = self._stopped if was_stopped(trial) else self._complete
            fill = partial(self.shape.filler, trial.number)
            ran = self.shape.point((offered or {}) | self.shape.values(trial), fill)
            points.update(frozenset(point.items()) for point in (ran, offered or ran))

    def __contains__(self, point: Values) -> bool:
        key = frozenset(point.items())
        return self._noisy if key in self._complete else key in self._stopped
