"""The search space of a define-by-run study, inferred from the trials that ran."""

import itertools
import random
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host
from ._axes import Axis, Numbers, axis_for
from ._ranges import Numeric

Values = dict[str, Any]  # internal values by name
_SETTLED = 10  # trials after which a range that kept changing counts as fixed again
_EDITED = 5  # a range that lasted this many trials, and never came back, was edited away
_NEW_FOR_GOOD = 3  # trials in a row that show a new parameter to be more than a rare branch


@dataclass
class Shape:
    """The parameters and conditions that trials have shown. A change makes a new `Shape`."""

    axes: dict[str, Axis] = field(default_factory=dict)  # parents first
    sources: dict[str, int] = field(default_factory=dict)  # the trial that each was taken from
    conditions: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    late: list[str] = field(default_factory=list)  # added to the objective during the study
    optional: list[str] = field(default_factory=list)  # sometimes absent, for no known reason
    varying: list[str] = field(default_factory=list)  # their range differs from trial to trial
    constraints: list[str] = field(default_factory=list)
    is_tentative: bool = False  # the next trial may change it without contradicting it

    @classmethod
    def infer(cls, trials: Sequence[FrozenTrial], by_size: bool) -> Self:
        shape, users = cls(), dict[str, list[FrozenTrial]]()
        for trial in trials:
            for name in trial.distributions:
                users.setdefault(name, []).append(trial)
        for name in sorted(users, key=lambda name: (-len(users[name]), name)):
            latest = users[name][-1]
            if varies := _range_varies(name, users[name]):
                shape.varying.append(name)
            shape.axes[name] = axis_for(latest.distributions[name], varies=varies, by_size=by_size)
            shape.sources[name] = latest.number
        rows = [shape.values(trial) for trial in trials]
        # Only a complete trial shows that a parameter is absent; others may have ended before it.
        complete = [i for i, trial in enumerate(trials) if trial.state == TrialState.COMPLETE]
        for name in shape.axes:
            if not (absent := [i for i in complete if name not in trials[i].params]):
                continue
            present = [row for row, trial in zip(rows, trials, strict=True) if name in trial.params]
            if conditions := shape._explain(name, present, [rows[i] for i in absent]):
                shape.conditions[name] = conditions
                continue
            is_new = users[name][0].number > trials[absent[-1]].number
            is_proven = len(users[name]) >= _NEW_FOR_GOOD
            (shape.late if is_new and is_proven else shape.optional).append(name)
            shape.is_tentative |= is_new and not is_proven
        shape.constraints = sorted({key for trial in trials for key in _host.constraints_of(trial)})
        for names in (shape.late, shape.optional, shape.varying):
            names.sort()
        return shape

    def _explain(
        self, name: str, present: list[Values], absent: list[Values]
    ) -> dict[str, list[int]]:
        """A few conditions that hold in all of `present` and none of `absent`, or else {}."""
        candidates = {}
        for parent, axis in itertools.takewhile(lambda pair: pair[0] != name, self.axes.items()):
            if not axis.levels or not all(parent in row for row in present):
                continue
            seen = {row[parent] for row in present}
            barred = {row[parent] for row in absent if parent in row} - seen
            if isinstance(axis.distribution, Numeric):  # a threshold, as in a count of layers
                below = max((v for v in barred if v < min(seen)), default=axis.levels[0] - 1)
                above = min((v for v in barred if v > max(seen)), default=axis.levels[-1] + 1)
                barred = {v for v in axis.levels if not below < v < above}
            if barred:
                candidates[parent] = [v for v in axis.levels if v not in barred]
        chosen = {}
        while absent:
            left = {p: [row for row in absent if row.get(p) in ok] for p, ok in candidates.items()}
            if all(len(rows) == len(absent) for rows in left.values()):
                return {}
            parent = min(left, key=lambda p: len(left[p]))
            chosen[parent], absent = candidates[parent], left[parent]
        return chosen

    @cached_property
    def space(self) -> asktell.Space:
        names = sorted(self.axes)
        return asktell.Space({n: self.axes[n].parameter(self.conditions.get(n)) for n in names})

    def space_with_meanings(self) -> asktell.Space:
        return asktell.Space(self.space, meanings={n: self.axes[n].meaning(n) for n in self.space})

    @cached_property
    def key(self) -> int:
        """A hash that is equal for shapes whose internal values mean the same."""
        return zlib.crc32(repr([self.space, self.varying]).encode(errors="replace"))

    def is_like(self, other: Self) -> bool:
        """Whether an optimizer that was built for the other can go on."""
        if (self.key, self.late, self.constraints) != (other.key, other.late, other.constraints):
            return False
        return all(self._expects(name, axis.distribution) for name, axis in other.axes.items())

    def values(self, trial: FrozenTrial, params: Mapping[str, Any] | None = None) -> Values:
        """The internal values of the trial's params, or of `params` in their place."""
        pairs = (
            (name, self.axes[name].internal(value, trial.distributions.get(name)))
            for name, value in (trial.params if params is None else params).items()
            if name in self.axes
        )
        return {name: value for name, value in pairs if value is not None}

    def _is_active(self, name: str, values: Values) -> bool:
        conditions = self.conditions.get(name)
        return not conditions or all(values.get(p) in ok for p, ok in conditions.items())

    def switched_off(self, trial: FrozenTrial) -> set[str]:
        """The parameters that the trial's values so far have made inactive."""
        values, off = self.values(trial), set[str]()
        for name in self.axes:
            conditions = self.conditions.get(name, {}).items()
            if any(p in off or (p in values and values[p] not in ok) for p, ok in conditions):
                off.add(name)
        return off

    def point(self, values: Values, fill: Callable[[str], Any]) -> Values:
        """A whole point of the space: `values`, and `fill` for what they lack."""
        point: Values = {}
        for name in self.axes:
            if self._is_active(name, point):
                point[name] = values[name] if name in values else fill(name)
        return point

    def whole_point(self, trial: FrozenTrial) -> Values | None:
        """The trial's point, if it has a value for every parameter that is active there."""
        point = self.point(self.values(trial), lambda name: None)
        return None if None in point.values() else point

    def filler(self, number: int, name: str) -> Any:
        """A random value for a parameter that a trial lacks. Every process draws the same."""
        return self.axes[name].drawn(random.Random(repr((number, name))))

    def leads_to(self, point: Values, name: str, trial: FrozenTrial) -> bool:
        """Whether the trial has the value that `point` would have given it."""
        if name not in point:
            return False
        axis, value, used = self.axes[name], trial.params[name], trial.distributions[name]
        internal = value if isinstance(axis, Numbers) else axis.internal(value, used)
        if internal == point[name]:
            return True
        return isinstance(used, Numeric) and bool(axis.external(point[name], used) == value)

    def _expects(self, name: str, used: BaseDistribution) -> bool:
        if (axis := self.axes.get(name)) is None:
            return False
        if name in self.varying:
            return isinstance(used, Numeric)
        return bool(axis.distribution == used)

    def explains(self, trial: FrozenTrial) -> bool:
        """Whether the trial is as this shape expects."""
        if not all(itertools.starmap(self._expects, trial.distributions.items())):
            return False
        values = self.values(trial) if self.conditions else {}
        for name in self.axes:
            if name in trial.params:
                if not self._is_active(name, values):
                    return False
            elif trial.state == TrialState.COMPLETE and name not in self.optional:  # noqa: SIM102
                if self._is_active(name, values):
                    return False
        return _host.constraints_of(trial).keys() <= set(self.constraints)

    def is_outdated(self, trial: FrozenTrial) -> bool:
        """Whether the trial's result came from a point that this space does not have."""
        return any(name not in trial.params for name in self.late) or not all(
            self.axes[name].covers(value, trial.distributions[name])
            for name, value in trial.params.items()
        )

    def dump(self) -> dict[str, Any]:
        """The shape as JSON data. Distributions stay in the trials, as JSON would alter options."""
        names = ("conditions", "late", "optional", "varying", "constraints", "is_tentative")
        return {name: getattr(self, name) for name in names} | {"sources": [*self.sources.items()]}

    @classmethod
    def load(cls, stored: dict[str, Any], view: _host.StudyView, by_size: bool) -> Self:
        shape = cls(**stored)
        shape.sources = dict(stored["sources"])
        for name, number in shape.sources.items():
            distribution = view.trials[number].distributions[name]
            shape.axes[name] = axis_for(distribution, varies=name in shape.varying, by_size=by_size)
        return shape


def _range_varies(name: str, trials: list[FrozenTrial]) -> bool:
    """Whether the range depends on the trial, rather than having been edited now and then."""
    ranges = [trial.distributions[name] for trial in trials]
    runs = [len(list(run)) for _, run in itertools.groupby(ranges)]
    if len(runs) == 1 or not isinstance(ranges[-1], Numeric):
        return False
    if len(runs) > 2 and runs[-1] < _SETTLED + len(runs):
        came_back = ranges[-1] in ranges[: -runs[-1]]
        if came_back or min(runs[-3:-1]) < _EDITED:
            return True
    # A search that has settled on one value of a parent also shows one range for a long time.
    for parent in trials[-1].params.keys() - {name}:
        is_constant = trials[-1].distributions[parent].single()
        if not is_constant and all(parent in trial.params for trial in trials):
            values, range_at = [repr(trial.params[parent]) for trial in trials], dict[str, Any]()
            decides = all(
                range_at.setdefault(v, r) == r for v, r in zip(values, ranges, strict=True)
            )
            # A parent whose values seldom repeat would seem to decide any range.
            if decides and 2 * len(range_at) <= len(trials):
                return True
    return False
