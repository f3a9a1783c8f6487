"""Requirements in a study whose parameters come to light one suggestion at a time.

Once the space is known, the optimizer proposes only valid points. Before that, or where a range
depends on the trial, each value is checked as it is handed out.
"""

import contextlib
import difflib
import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from optuna import TrialPruned
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    distribution_to_json,
    json_to_distribution,
)
from optuna.trial import FrozenTrial, TrialState

import asktell
from asktell.errors import NoValidPointError

from . import _host
from ._axes import Numbers, Options
from ._ranges import Numeric, nearest, off_the_bounds
from ._shape import Shape, Values

_DEAD_END = "asktell:dead_end"  # the suggestion that had no valid value
# An invalid proposal is replaced by the nearest of this many valid random values.
_DRAWS = 64
# After this many trials, a name that none has suggested is more likely a typo than a rare branch.
_PATIENCE = 10


class Requirements:
    def __init__(self, require: Any) -> None:
        self._names = asktell.Space.names_in(require)
        self.rules = list(self._names)

    def _within(self, names: Iterable[str | None]) -> list[str]:
        known = set(names)
        return [rule for rule, named in self._names.items() if known.issuperset(named)]

    def applied_to(self, space: asktell.Space) -> asktell.Space:
        """The space, with each rule whose parameters it has. All of them must have meanings."""
        return asktell.Space(space, require=self._within(n for n, _ in space.meanings.values()))

    def concern(self, name: str) -> bool:
        return any(name in named for named in self._names.values())

    @property
    def names(self) -> set[str]:
        return {name for named in self._names.values() for name in named}

    def _linked_to(self, name: str) -> set[str]:
        """The names that share a rule with this one, or with one of those."""
        linked, size = {name}, 0
        while len(linked) > size:
            size = len(linked)
            linked.update(*(named for named in self._names.values() if linked & set(named)))
        return linked

    def are_met_by(
        self, space: asktell.Space, shape: Shape, point: Values, trial: FrozenTrial, name: str
    ) -> bool:
        """Whether, in all that concerns `name`, the trial follows a point that was checked."""
        linked = self._linked_to(name)
        return (
            set(self._within(linked)) <= set(space.require)
            and linked.isdisjoint(_host.fixed_params(trial))
            and all(shape.leads_to(point, n, trial) for n in linked & trial.params.keys())
            and space.allows(point)
        )

    def warn_if_broken(self, trial: FrozenTrial) -> None:
        """Warn of a broken rule. Constants, and values that a wrapper sets, skip the sampler."""
        constants = {name: asktell.Choice([value]) for name, value in trial.params.items()}
        rules = [r for r in self._within(constants) if self._is_open(r, _host.fixed_params(trial))]
        try:
            asktell.Space(constants, require=rules)
        except asktell.AskTellValueError as error:
            cause = f"trial {trial.number} has values that the sampler did not choose"
            problem = (
                f"it breaks {error.rule!r}." if isinstance(error, NoValidPointError) else error
            )
            warnings.warn(f"{cause}, so {problem}", stacklevel=1)

    def valid_value(
        self,
        view: _host.StudyView,
        shape: Shape,
        trial: FrozenTrial,
        name: str,
        asked: Any,
        value: Any,
    ) -> Any:
        """`value`, or the nearest to it that leaves a way to meet the rules."""
        settled, linked = _host.fixed_params(trial) | trial.params, self._linked_to(name)
        given = {n: asktell.Choice([v]) for n, v in settled.items() if n in linked}
        given[name] = _parameter(asked)
        wanted = linked - given.keys() - shape.switched_off(trial)
        later = {n: _parameter(each) for n, each in _last_distributions(view, wanted).items()}
        # First guess that unseen parameters have this one's range, as weights do; then that they
        # never come.
        guessed = dict.fromkeys(sorted(wanted), given[name]) | later
        for parameters in (guessed | given, later | given, given):
            rules = [rule for rule in self._within(parameters) if self._is_open(rule, settled)]
            try:
                space = asktell.Space(parameters, require=rules)
            except asktell.AskTellValueError as error:
                if parameters is given and not isinstance(error, NoValidPointError):
                    raise
            else:
                return _nearest_valid(space, name, asked, value, repr((trial.number, name)))
        if all(each.state != TrialState.COMPLETE for each in view.trials.values()):
            ranges = {n: _parameter(d) for n, d in trial.distributions.items() if n in given}
            whole = later | given | ranges
            asktell.Space(whole, require=self._within(whole))  # raises if no trial can do better
        view.write(trial, _DEAD_END, [name, distribution_to_json(asked)])
        raise TrialPruned(f"after {settled}, no value of {name!r} meets the requirements")

    def _is_open(self, rule: str, settled: Mapping[str, Any]) -> bool:
        """Whether a rule still has a value to be chosen. Otherwise the sampler cannot affect it."""
        return any(name not in settled for name in self._names[rule])


def warn_of_unknown_names(
    subject: str, names: set[str], shape: Shape, view: _host.StudyView
) -> None:
    """Warn of names that no trial has suggested, since a typo in one would go unnoticed."""
    unknown = names - shape.axes.keys()
    if not unknown or len(view.trials) > 2 * _PATIENCE:
        return
    states = [trial.state for trial in view.trials.values()]
    # Under a pruner few trials are complete, so those that have trained count too.
    trained = sum(
        bool(t.intermediate_values) for t in view.trials.values() if t.state == TrialState.PRUNED
    )
    evidence = states.count(TrialState.COMPLETE) + (trained if TrialState.COMPLETE in states else 0)
    has_branches = any(axis.levels for axis in shape.axes.values())
    for name in sorted(unknown):
        near = difflib.get_close_matches(name, shape.axes, 1, cutoff=0.8)
        if evidence >= (_PATIENCE if has_branches and not near else 1):
            hint = f"; did you mean {near[0]!r}?" if near else ""
            message = f"{subject} names {name!r}, which no trial has suggested{hint}"
            warnings.warn(message, stacklevel=1)


def on_the_bounds_if_need_be(
    space: asktell.Space, shape: Shape, point: Values, name: str, value: Any
) -> Any:
    """Values are kept a hair off their bounds, but in a corner even that can break a rule."""
    as_run = {other: shape.axes[other].as_run(internal) for other, internal in point.items()}
    return (
        point[name] if isinstance(shape.axes[name], Numbers) and not space.allows(as_run) else value
    )


def _parameter(distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return asktell.Choice(Options(distribution, by_size=False).options)
    try:
        return Numbers(distribution).parameter(None)
    except asktell.AskTellError:  # it has too many steps
        return asktell.Float(distribution.low, distribution.high, log=distribution.log)


def _last_distributions(view: _host.StudyView, names: set[str]) -> dict[str, BaseDistribution]:
    found: dict[str, BaseDistribution] = {}
    for number in range(len(view.trials) - 1, max(len(view.trials) - 200, 0) - 1, -1):
        if len(found) == len(names):
            break
        trial = view.trials[number]
        seen = dict(trial.distributions)
        if dead_end := trial.system_attrs.get(_DEAD_END):
            seen[dead_end[0]] = json_to_distribution(dead_end[1])
        found = {name: seen[name] for name in sorted(names & seen.keys())} | found
    return found


def _nearest_valid(space: asktell.Space, name: str, asked: Any, value: Any, seed: str) -> Any:
    def is_valid(candidate: Any) -> bool:
        with contextlib.suppress(asktell.AskTellError):
            return bool(
                asktell.Space({**space, name: asktell.Choice([candidate])}, require=space.require)
            )
        return False

    if is_valid(value):
        return value
    search = asktell.RandomSearch(space, seed=zlib.crc32(seed.encode()), allow_repeats=True)
    values = [trial.params[name] for trial in search.ask(_DRAWS)]
    if not isinstance(asked, Numeric):
        return values[0]
    found = nearest(asked, min(values, key=lambda each: abs(each - value)))
    return inner if is_valid(inner := off_the_bounds(asked, found)) else found
