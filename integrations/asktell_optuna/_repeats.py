"""Repeats that the optimizer cannot see, because different points can make the same trial.

Positions round to the same integer, a parameter goes unused or is overridden, or a value is
moved off its bound. And another worker may have chosen the point a moment ago.
"""

import random
from collections.abc import Callable, Collection
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from ._axes import Numbers, Positions
from ._shape import Shape, Values

# The sizes of a move, as shares of each range. Small ones come first, to keep a point near.
_NUDGES = [0.005 * 1.12**step for step in range(48)] + [1.0] * 48
# Of the trials that share their plain values, only the latest so many are compared with a point.
_GROUP = 1000


class Repeats:
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.overridden: Values = {}  # as in `Replica`
        self._plain = [
            name
            for name, axis in shape.axes.items()
            if name not in shape.optional and not isinstance(axis, Positions)
        ]
        self._groups: dict[tuple[Any, ...], list[FrozenTrial]] = {}  # by their plain values
        self._grouped: set[int] = set()

    def can_hide(self, point: Values) -> bool:
        """Whether the point may repeat a finished trial although the optimizer thinks it new."""
        if self.overridden or len(self._plain) < len(self.shape.axes):
            return True
        return any(
            isinstance(axis := self.shape.axes[name], Numbers) and axis.is_on_a_bound(value)
            for name, value in point.items()
        )

    def add_finished(self, trials: dict[int, FrozenTrial], numbers: Collection[int]) -> None:
        for number in sorted(set(numbers) - self._grouped):
            if self._is_whole(trials[number]):
                key = self._key(self.shape.values(trials[number]))
                self._groups.setdefault(key, []).append(trials[number])
        self._grouped.update(numbers)

    def _is_whole(self, trial: FrozenTrial) -> bool:
        if not trial.params or not trial.params.keys() >= set(self.shape.late):
            return False
        return trial.state == TrialState.COMPLETE or self.shape.whole_point(trial) is not None

    def _key(self, point: Values) -> tuple[Any, ...]:
        axes = self.shape.axes
        return tuple(
            axes[name].as_run(point[name]) if name in point else None for name in self._plain
        )

    def is_repeat(self, point: Values, offered: list[Values], others: list[FrozenTrial]) -> bool:
        """Whether the point repeats a finished trial, an `offered` point, or one of `others`."""
        point = point | self.overridden
        if not (self._groups or offered or others):
            return False
        group = self._groups.get(key := self._key(point), [])[-_GROUP:]
        # With the same values so far, an objective asks for the same range next. So a trial's
        # own ranges say where the point would lead.
        for trial in (*group, *filter(self._is_whole, others)):
            if all(self.shape.leads_to(point, name, trial) for name in trial.params):
                return True
        rivals = [rival for each in offered if self._key(rival := each | self.overridden) == key]
        return any(self._rest(rival, group) == self._rest(point, group) for rival in rivals)

    def _rest(self, point: Values, group: list[FrozenTrial]) -> list[Any]:
        """The values of the parameters that are not plain, in the ranges that the group used."""
        axes, rest = self.shape.axes, []
        for name in point.keys() - set(self._plain):
            if not group:
                rest.append((name, axes[name].external(point[name], axes[name].distribution)))
            elif used := group[-1].distributions.get(name):
                rest.append((name, axes[name].external(point[name], used)))
        return sorted(rest, key=lambda pair: pair[0])

    def nearest_free(
        self, point: Values, held: Collection[str], is_taken: Callable[[Values], bool], seed: Any
    ) -> Values | None:
        """A free point nearby that keeps the `held` values, or None if none is found."""
        axes, rng = self.shape.axes, random.Random(repr(seed))
        for size in _NUDGES:
            moved = {n: axes[n].nudged(point[n], size, rng) for n in sorted(point) if n not in held}
            nudged = self.shape.point(point | moved, lambda name: axes[name].drawn(rng))
            if not is_taken(nudged):
                return nudged
        return None
