"""Points whose trials were pruned. The optimizer may give one again, so that it can finish."""

from functools import partial
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from ._results import was_stopped
from ._shape import Shape, Values


class StoppedPoints:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._stopped: set[frozenset[Any]] = set()
        self._complete: set[frozenset[Any]] = set()

    def add(self, trial: FrozenTrial, offered: Values | None) -> None:
        """The optimizer knows a finished trial by the point `offered`, or else by its values."""
        if trial.intermediate_values and trial.state != TrialState.FAIL:
            points = self._stopped if was_stopped(trial) else self._complete
            fill = partial(self.shape.filler, trial.number)
            ran = self.shape.point((offered or {}) | self.shape.values(trial), fill)
            points.update(frozenset(point.items()) for point in (ran, offered or ran))

    def __contains__(self, point: Values) -> bool:
        key = frozenset(point.items())
        return key in self._stopped and key not in self._complete
