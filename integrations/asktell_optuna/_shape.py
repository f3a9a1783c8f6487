"""The search space of a define-by-run study, inferred from the trials that ran."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from optuna.distributions import (
    BaseDistribution,
    IntDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host
from ._distributions import hull, levels, to_internal, to_parameter

Values = dict[str, Any]  # internal values by name
_MAX_PARENT_LEVELS = 64
_SETTLED = 10  # trials after which a range that kept changing counts as fixed again


@dataclass
class Shape:
    distributions: dict[str, BaseDistribution] = field(default_factory=dict)  # parents first
    conditions: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    late: list[str] = field(default_factory=list)  # added to the objective during the study
    optional: list[str] = field(default_factory=list)  # sometimes absent, for no known reason
    varying: list[str] = field(default_factory=list)  # their range differs from trial to trial
    constraints: list[str] = field(default_factory=list)

    @classmethod
    def infer(cls, trials: Sequence[FrozenTrial]) -> Self:
        shape, uses = cls(), dict[str, list[BaseDistribution]]()
        for trial in trials:
            for name, distribution in trial.distributions.items():
                uses.setdefault(name, []).append(distribution)
        for name in sorted(uses, key=lambda name: (-len(uses[name]), name)):
            runs = [len(list(run)) for _, run in itertools.groupby(uses[name])]
            if len(runs) > 2 and runs[-1] < _SETTLED + len(runs):
                shape.varying.append(name)
            shape.distributions[name] = (
                hull(uses[name]) if name in shape.varying else uses[name][-1]
            )
        rows = [shape.values(trial.params) for trial in trials]
        # Only a complete trial shows that a parameter is absent; others may have ended before it.
        complete = [i for i, trial in enumerate(trials) if trial.state == TrialState.COMPLETE]
        for name in shape.distributions:
            if not (absent := [i for i in complete if name not in rows[i]]):
                continue
            present = [row for row in rows if name in row]
            if conditions := shape._explain(present, [rows[i] for i in absent]):
                shape.conditions[name] = conditions
            elif not any(name in row for row in rows[: absent[-1]]):
                shape.late.append(name)
            else:
                shape.optional.append(name)
        shape.constraints = sorted({key for trial in trials for key in _host.constraints_of(trial)})
        for names in (shape.late, shape.optional, shape.varying):
            names.sort()
        return shape

    def _explain(self, present: list[Values], absent: list[Values]) -> dict[str, list[int]]:
        """Few conditions that hold in all of `present` and none of `absent`; or none at all."""
        candidates = {}
        for parent, distribution in self.distributions.items():
            values = levels(distribution, _MAX_PARENT_LEVELS)
            if not values or not all(parent in row for row in present):
                continue
            seen = {row[parent] for row in present}
            barred = {row[parent] for row in absent if parent in row} - seen
            if isinstance(distribution, IntDistribution):  # a threshold, as in a count of layers
                below = max((v for v in barred if v < min(seen)), default=values[0] - 1)
                above = min((v for v in barred if v > max(seen)), default=values[-1] + 1)
                barred = {v for v in values if not below < v < above}
            if barred:
                candidates[parent] = [v for v in values if v not in barred]
        chosen = {}
        while absent:
            left = {p: [row for row in absent if row.get(p) in ok] for p, ok in candidates.items()}
            if all(len(rows) == len(absent) for rows in left.values()):
                return {}
            parent = min(left, key=lambda p: len(left[p]))
            chosen[parent], absent = candidates[parent], left[parent]
        return chosen

    def space(self) -> asktell.Space:
        return asktell.Space(
            {
                name: to_parameter(distribution, self.conditions.get(name))
                for name, distribution in sorted(self.distributions.items())
            }
        )

    def values(self, params: Mapping[str, Any]) -> Values:
        pairs = (
            (name, to_internal(self.distributions[name], value))
            for name, value in params.items()
            if name in self.distributions
        )
        return {name: value for name, value in pairs if value is not None}

    def _is_active(self, name: str, values: Values) -> bool:
        conditions = self.conditions.get(name)
        return not conditions or all(values.get(p) in ok for p, ok in conditions.items())

    def point(self, values: Values, fill: Callable[[str], Any]) -> Values:
        """A whole point of the space: `values`, and `fill` for what they lack."""
        point: Values = {}
        for name in self.distributions:
            if self._is_active(name, point):
                point[name] = values[name] if name in values else fill(name)
        return point

    def explains(self, trial: FrozenTrial) -> bool:
        """Whether the trial is as this shape expects."""
        for name, used in trial.distributions.items():
            known = self.distributions.get(name)
            if known != used and not (
                known and name in self.varying and hull([used, known]) == known
            ):
                return False
        values = self.values(trial.params) if self.conditions else trial.params
        for name in self.distributions:
            if name in values:
                if not self._is_active(name, values):
                    return False
            elif trial.state == TrialState.COMPLETE and name not in self.optional:  # noqa: SIM102
                if self._is_active(name, values):
                    return False
        return _host.constraints_of(trial).keys() <= set(self.constraints)

    def is_outdated(self, trial: FrozenTrial, values: Values) -> bool:
        """Whether the trial's result came from a point that this space does not have."""
        return any(name not in values for name in self.late) or any(
            trial.params[name]
            != value
            != self.distributions[name].to_internal_repr(trial.params[name])
            for name, value in values.items()
        )

    def dump(self) -> dict[str, Any]:
        pairs = [[name, distribution_to_json(d)] for name, d in self.distributions.items()]
        return vars(self) | {"distributions": pairs}

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Self:
        parsed = {name: json_to_distribution(text) for name, text in stored["distributions"]}
        return cls(parsed, **{k: v for k, v in stored.items() if k != "distributions"})
