"""The hooks that Optuna calls."""

import contextlib
import copy
import hashlib
import inspect
import json
import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host, _lengths
from ._axes import NO_LIKE
from ._export import to_optimizer
from ._log import Log, is_second_chance
from ._partners import Partner, is_ours, step_options, step_options_of
from ._related import overlapping, sources_of
from ._requirements import Requirements, on_the_bounds_if_need_be, warn_of_unknown_names
from ._results import cost_of, partly_measured
from ._shape import Shape, Values

Proposal = tuple[Shape, Values]
_PRUNED_REPEAT = (
    "the study's pruner stopped a repeat of a noisy search. If only the lucky repeats finish, "
    "estimates are too good; AskTellPruner lets them all finish"
)


class AskTellSampler(BaseSampler, Partner):
    """Samples with an asktell algorithm. All of its state is in the study's storage.

    Processes that use the same algorithm and options on one study share one search, and a new
    process continues it exactly.

    Args:
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        seed: Makes a new search repeatable. A search under way keeps the seed it began with.
        budget: How many trials the whole study is to have.
        constraints_func: Maps a finished trial to numbers that are all at most 0 if it is
            feasible; NaN is not. With Optuna 5, `trial.set_constraint` works as well. For a pruned
            trial, NaN, None or a failed look-up means that it was not measured.
        require: Rules that every trial must meet, as for `asktell.Space`.
        related: Earlier studies of similar problems: Optuna studies, and whatever
            `asktell.Optimizer` takes.
        **options: Passed to the algorithm. A `cost_budget` is in seconds of the trials' durations,
            unless they `report` costs of their own. `max_steps` and `best_step` are as for
            `AskTellPruner`, and default to those of the study's. With `noisy=True`, take
            `optimizer(study).recommend()`: the study's own best trial is the luckiest one.
    """

    # Defaults for a sampler that an earlier release pickled.
    _requirements = Requirements(None)
    _related: Sequence[Any] = ()

    def __init__(
        self,
        algorithm: str | type[asktell.Optimizer] = "auto",
        *,
        seed: int | None = None,
        budget: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        require: Sequence[str] | str | None = None,
        related: Any = None,
        **options: Any,
    ) -> None:
        if "direction" in options:
            raise asktell.AskTellTypeError("give the direction to optuna.create_study")
        self._algorithm = asktell.get_algorithm(algorithm)
        self._algorithm.check_options(seed=seed, budget=budget, **options)
        self._seed = None if seed is None else int(seed)
        self._budget = None if budget is None else int(budget)
        self._options, self._constraints_func = options, constraints_func
        self._requirements = Requirements(require)
        self._related = sources_of(related)
        self._forget_study()

    def _forget_study(self) -> None:
        self._lock = threading.Lock()
        self._log: Log | None = None
        self._proposals: dict[int, Proposal] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_log", "_proposals")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_study()

    def _step_options(self) -> dict[str, Any]:
        return step_options(self._options)

    def _options_in(self, study: Study) -> dict[str, Any]:
        """The sampler's options, plus the step options that only the study's pruner was given."""
        from_pruner = step_options_of(study.pruner)
        if not from_pruner or len(study.directions) > 1:  # Optuna prunes by one objective only
            return self._options
        options = self._options | from_pruner | self._step_options()
        taken = inspect.signature(self._algorithm.__init__).parameters
        if any(each.kind == each.VAR_KEYWORD for each in taken.values()):
            return options
        return {k: v for k, v in options.items() if k in taken}  # a user's own class may lack them

    def _build(
        self,
        direction: Any,
        options: dict[str, Any],
        space: asktell.Space,
        seed: int,
        done: Sequence[FrozenTrial],
    ) -> asktell.Optimizer:
        """Build an optimizer, with budgets reduced by the `done` trials that will be added."""
        options, left = dict(options), (self._budget or 0) - len(done)
        if options.get("cost_budget"):
            spent = math.fsum(cost_of(trial) or 0 for trial in done)
            options["cost_budget"] = max(options["cost_budget"] - spent, math.ulp(0))
        budget = left if left > 0 else None
        if space.meanings:  # it is the search's own, not a stand-in or a copy for the user
            if self._related and any(trial.state == TrialState.COMPLETE for trial in done):
                options["related"] = overlapping(self._related, space)
            space = self._requirements.applied_to(space)
        if "max_steps" in options:
            options["max_steps"] = _lengths.usable_in(space, options["max_steps"])
        return self._algorithm(space, direction=direction, seed=seed, budget=budget, **options)

    def _direction(self, study: Study) -> str | list[str]:
        names = [direction.name.lower() for direction in study.directions]
        return names[0] if len(names) == 1 else names

    def _log_of(self, study: Study, trial: FrozenTrial) -> Log:
        log, options = self._log, self._options_in(study)
        pruning = step_options(options), is_ours(study.pruner)
        is_current = log and (log.step_options, log.asks_again) == pruning
        if not (log and is_current and log.view.shows(study, trial)):
            direction = self._direction(study)
            # The constructor has checked all else.
            if isinstance(direction, list) or "thresholds" in self._options:
                self._algorithm.check_options(direction=direction, **self._options)
            # The pruner's options are left out, so that a worker without it joins the search.
            settings = [self._algorithm.__name__, direction, self._budget, self._options]
            if self._requirements.rules or self._related:
                settings += [self._requirements.rules, len(self._related)]
            text = json.dumps(settings, sort_keys=True, default=_as_json)
            search = hashlib.sha256(text.encode()).hexdigest()[:12]
            log = Log(study, search, partial(self._build, direction, options), self._seed, options)
            self._log, self._proposals = log, {}
        return log

    def _proposal(self, log: Log, trial: FrozenTrial) -> Proposal:
        """The trial's point. It is made at the first suggestion, where Optuna handles errors."""
        if trial.number not in self._proposals:
            try:
                proposal = log.propose(trial)
            except BaseException:
                self._log = None  # it may be half updated; the storage has all that it knew
                raise
            shape, in_length = log.replica.shape, _lengths.names_in(self._options.get("max_steps"))
            warn_of_unknown_names("a requirement", self._requirements.names, shape, log.view)
            warn_of_unknown_names("max_steps", in_length, shape, log.view)
            running = self._proposals.keys() & log.view.unfinished
            self._proposals = {n: self._proposals[n] for n in running} | {trial.number: proposal}
        return self._proposals[trial.number]

    def optimizer(self, study: Study) -> asktell.Optimizer:
        """A separate optimizer that holds the study so far, for `recommend()` and `asktell.plot`.

        Its params are the study's own values, and its trial ids are the trials' numbers.
        """
        options = self._options_in(study)
        build = partial(self._build, self._direction(study), options, seed=self._seed or 0, done=())
        return to_optimizer(study.get_trials(deepcopy=False), build, bool(options.get("best_step")))

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        # The point is chosen as a whole, but handed out one value at a time: only then is the
        # distribution that this trial asks for known.
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            self._log_of(study, trial)  # refuses a study that the algorithm cannot search
        values: dict[str, Any] = {}
        so_far = copy.copy(trial)  # first draws depend on the values before them
        for name, distribution in search_space.items():
            so_far.params, so_far.distributions = values, {n: search_space[n] for n in values}
            values[name] = self.sample_independent(study, so_far, name, distribution)
        return values

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        with self._lock:
            log = self._log_of(study, trial)
            shape, point = self._proposal(log, trial)
            axis = shape.axes[param_name] if param_name in point else None
            value = axis.external(point[param_name], param_distribution) if axis else NO_LIKE
            if value is NO_LIKE:
                seed = log.replica.seed
                value = log.first_draws.value(seed, trial, param_name, param_distribution)
            if not (rules := self._requirements).concern(param_name):
                return value
            optimizer = log.replica.optimizer if log.replica.shape is shape else None
            is_as_known = axis is not None and axis.distribution == param_distribution
            if (
                optimizer
                and is_as_known
                and rules.are_met_by(optimizer.space, shape, point, trial, param_name)
            ):
                return on_the_bounds_if_need_be(optimizer.space, shape, point, param_name, value)
            return rules.valid_value(log.view, shape, trial, param_name, param_distribution, value)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._requirements.rules and state == TrialState.COMPLETE:
            self._requirements.warn_if_broken(trial)
        is_cut_short = state == TrialState.PRUNED and not is_ours(study.pruner)
        if is_cut_short and self._options.get("noisy") and is_second_chance(trial):
            warnings.warn(_PRUNED_REPEAT, stacklevel=1)
        if self._constraints_func is None or state == TrialState.FAIL:
            return
        if state == TrialState.PRUNED:
            # The function may look for what the objective would have set after its training.
            with contextlib.suppress(LookupError, TypeError):
                if measured := partly_measured(_host.as_numbers(self._constraints_func(trial))):
                    _host.store_constraints(study, trial, measured)
        else:
            constraints = [math.inf]  # Optuna keeps the result even if the function raises
            try:
                constraints = _host.as_constraints(self._constraints_func(trial))
            finally:
                _host.store_constraints(study, trial, constraints)


def _as_json(value: Any) -> Any:
    """Convert an option for JSON, so that the options hash alike in every process."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "__array__") or isinstance(value, range):
        return np.asarray(value).tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)
