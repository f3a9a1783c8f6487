"""The hooks that Ray Tune calls."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from ray.tune.result import DEFAULT_METRIC
from ray.tune.search import Searcher

import asktell
from asktell.errors import StateError

from . import _copies, _domains, _goal, _meanings, _recovery, _results, _saving, _steps, _wrappers
from ._steps import ITERATION, SECONDS, LastResult
from ._template import Node, Template, parse

logger = logging.getLogger("asktell")
_SAVED = ("metric", "mode", "running", "failed", "learned", "reports", "longest")


class AskTellSearcher(Searcher):
    """Suggests configs with an asktell algorithm.

    A trial may report "stderr", "predictions" and "constraints" beside its metric, and its "cost"
    so far, which is otherwise its seconds. Each `training_iteration` is a step.

    Args:
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        space: Tune domains or asktell parameters. By default, the Tuner's `param_space`.
        metric: The metric's name, or a list of names. By default, `TuneConfig`'s.
        mode: "min" or "max", or a list of these. By default, `TuneConfig`'s.
        points_to_evaluate: Configs, whole or partial, to try first.
        evaluated_rewards: Their scores, if they need not run again.
        require: Rules that every config must meet, as for `asktell.Space`. Nested names are joined
            by "/", and so go in backticks.
        **options: Passed to the algorithm. `budget` defaults to the suggestions that
            `num_samples` will take. `max_steps` may be text on the config, with names as in rules.
    """

    # Defaults for a searcher that an earlier release pickled.
    _stop: Mapping[str, float] = MappingProxyType({})
    # The params that points_to_evaluate set, by the optimizer's trial id. They run as given.
    _given: Mapping[int, list[str]] = MappingProxyType({})
    _queued: Sequence[dict[str, Any]] = ()  # the same, for those still to be suggested
    _samples: int | None = None
    _require: Sequence[str] = ()
    _own: Collection[str] = ()  # of "space", "metric" and "mode", those that the constructor got
    # The steps and scores of trials that run again after an error, and are added when they end.
    _rerun_curves: Mapping[str, list[list[Any]]] = MappingProxyType({})
    # Any other scheduler would stop a point again when it is given a second chance.
    _has_our_scheduler = False
    _config: Mapping[str, Any] | None = None  # the space as it was given
    _unsorted: tuple[Template, asktell.Space] | None = (
        None  # the space with its lists unsorted, as the first release's states have it
    )

    def __init__(
        self,
        algorithm: str | type[asktell.Optimizer] = "auto",
        space: Mapping[str, Any] | None = None,
        *,
        metric: str | list[str] | None = None,
        mode: str | list[str] | None = None,
        points_to_evaluate: Sequence[Mapping[str, Any]] | None = None,
        evaluated_rewards: Sequence[Any] | None = None,
        require: Sequence[str] | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if "direction" in options:
            raise asktell.AskTellTypeError('give the direction as mode="min" or mode="max"')
        self._algorithm, self._options = asktell.get_algorithm(algorithm), options
        self._require = list(asktell.Space.names_in(require))
        self._metric: Any = metric
        self._mode: Any = mode
        known = {"direction": _goal.direction_of(metric, mode)} if mode else {}
        self._algorithm.check_options(**known, **options)
        points = list(points_to_evaluate or [])
        if evaluated_rewards is not None and len(evaluated_rewards) != len(points):
            raise asktell.AskTellValueError(
                f"{len(points)} points_to_evaluate need as many evaluated_rewards, "
                f"not {len(evaluated_rewards)}"
            )
        # What came before the optimizer could be built: (config, score or None, pruned, *reports).
        rewards = [None] * len(points) if evaluated_rewards is None else evaluated_rewards
        self._early: list[tuple[Any, ...]] = [
            (point, reward, False) for point, reward in zip(points, rewards, strict=True)
        ]
        self._template: Template | None = None
        self._space: asktell.Space | None = None
        if space is not None:
            self._set_space(space)
        arguments = {"space": space, "metric": metric, "mode": mode}
        self._own = [name for name, value in arguments.items() if value is not None]
        self._optimizer: asktell.Optimizer | None = None
        self._running: dict[str, int] = {}  # Tune's trial id -> the optimizer's
        self._failed: dict[str, int] = {}
        self._learned: dict[str, int] = {}
        self._reports: dict[str, list[Any]] = {}  # each running trial's `LastResult`
        self._longest = 0  # the most iterations that any trial has reported
        if self._template and mode:
            self._start()  # to check the warm start now; Tune may yet supply the budget

    @property
    def metric(self) -> Any:
        """The metric's name, or Tune's default. A `Repeater` reads each result by this name."""
        return self._metric or DEFAULT_METRIC

    @property
    def optimizer(self) -> asktell.Optimizer:
        """A separate optimizer that holds the trials so far, for `recommend()` and `asktell.plot`.

        Its params are the config's own values, with nested names joined by "/".
        """
        source = self._optimizer or self._start()
        assert self._template is not None
        trials = []
        for trial in source.trials:
            if trial.is_outside:
                params = _copies.fitting(source.space, trial.params, whole=True)
                # With best_step, a stopped trial would count as a result.
                if params is None or trial.state == "cancelled" or self._options.get("best_step"):
                    continue
                trial.params = params
            trials.append(dataclasses.replace(trial, params=self._as_run(trial)))
        # The copy is only read, so it needs neither targets nor related studies.
        build = partial(self._build, targets=None, related=None)
        needs_meanings = isinstance(self._options.get("max_steps"), str)
        return _copies.in_users_terms(source.space, trials, self._template, build, needs_meanings)

    def _set_space(self, config: Mapping[str, Any]) -> None:
        # ACO's heuristics give a weight for each option, in the order in which they were listed.
        by_size = not self._options.get("heuristics")
        in_length = _steps.names_in(self._options.get("max_steps"))
        read, self._config = partial(_meanings.read_space, config, self._require, in_length), config
        self._template, self._space = read(by_size=by_size)
        self._unsorted = read(by_size=False)

    def _build(self, space: asktell.Space, **changes: Any) -> asktell.Optimizer:
        options = self._options | changes
        options["budget"] = options.get("budget") or self._samples
        related = _meanings.by_metric(options.pop("related", None), self._metric)
        direction = _goal.direction_of(self._metric, self._mode)
        return self._algorithm(space, direction=direction, **options, **related)

    def _start(self) -> asktell.Optimizer:
        if self._template is None or self._space is None:
            raise asktell.AskTellValueError(
                "there is no search space: give the Tuner a param_space, or the searcher a space"
            )
        optimizer, given, known = self._build(self._space), [], {}
        for config, score, pruned, *reports in self._early:
            params = self._template.params(config, strict=score is None)
            if score is None:
                optimizer.enqueue(params)
                given.append(params)
            else:
                added = optimizer.add(params, score, pruned=pruned, reports=dict(reports))
                known[added.id] = list(params)
        self._optimizer, self._queued, self._given = optimizer, given, known
        return optimizer

    @property
    def _under_way(self) -> bool:
        return bool(self._running or self._failed or self._learned)

    def set_search_properties(
        self, metric: str | None, mode: str | None, config: dict[str, Any], **spec: Any
    ) -> bool:
        stop = spec.get("stop")
        self._stop = {k: float(v) for k, v in stop.items()} if isinstance(stop, Mapping) else {}
        if 0 < spec.get("num_samples", 0) < 2**62:
            self._samples = max(spec["num_samples"] // _wrappers.repeats_of(self), 1)
        if self._under_way:  # restored, with a param_space given again
            _goal.check_same(None if "metric" in self._own else metric, self._metric)
            _goal.check_same(None if "mode" in self._own else mode, self._mode)
        else:
            self._metric, self._mode = self._metric or metric, self._mode or mode
        config, old = config or {}, self._template
        template, space = parse(config, by_size=False)
        if old is None or ("space" not in self._own and (len(space) or old.recognizes(config))):
            self._set_space(config)
            if old and self._under_way:
                self._continue_from(old.tree, old.labels())
        elif len(space) and not self._reads_as(template.tree, space):
            raise asktell.AskTellValueError(
                f"the searcher has its own space, so param_space may hold only constants, "
                f"not {list(space)}"
            )
        if not self._under_way:
            self._start()
        return True

    def _reads_as(self, tree: Node, space: asktell.Space) -> bool:
        """Whether this is the user's current space, with or without its lists sorted."""
        readings = [(self._template, self._space), self._unsorted or (None, None)]
        return any(t and (t.tree, dict(s or {})) == (tree, dict(space)) for t, s in readings)

    def _continue_from(self, tree: Node, labels: list[str]) -> None:
        """The optimizer has searched by `tree`. If the user's space is another, move there."""
        old, template, space = self._optimizer, self._template, self._space
        assert old is not None and template is not None and space is not None
        is_alike = labels == template.labels() and old.space.require == space.require
        if is_alike and self._reads_as(tree, old.space):
            self._template, self._space = Template(tree, template.objects), old.space
            return
        before = Template(tree, template.objects_for(labels))
        if names := _copies.reshuffled(before, template):
            logger.warning(
                "the options of %s have no names, so earlier trials are set aside", names
            )
        translate = partial(_copies.translated, before, template)
        budget, spent = self._budgets["budget"], len(self._failed) + len(self._learned)
        budget = budget and budget + spent * (budget <= spent)  # one that is used up begins again
        self._optimizer = moved = old.with_space(space, budget=budget, translate=translate)
        queued = [translate(None, params) for params in self._queued]
        self._queued = [
            each for each in queued if _copies.fitting(space, each, whole=False) == each
        ]
        for trial in moved.pending:
            if trial.is_outside:  # Tune would restart it with a config that no longer exists
                moved.cancel(trial)
        inside = (trial for trial in moved.trials if not trial.is_outside)
        self._longest = max((max(trial.reports, default=0) for trial in inside), default=0)
        self._running, self._failed = (
            {name: own for name, own in table.items() if not moved.trials[own].is_outside}
            for table in (self._running, self._failed)
        )

    @property
    def _budgets(self) -> dict[str, Any]:
        budget = self._options.get("budget") or self._samples
        return {"budget": budget, "cost_budget": self._options.get("cost_budget")}

    def suggest(self, trial_id: str) -> dict[str, Any]:
        optimizer = self._optimizer or self._start()
        assert self._template is not None
        _goal.check_rules(self._require, optimizer.space)
        if trial_id not in self._running:
            optimizer.asks_again = self._has_our_scheduler
            self._running[trial_id] = optimizer.ask().id
            if self._queued:
                self._given = {**self._given, self._running[trial_id]: list(self._queued[0])}
                self._queued = self._queued[1:]
        return self._template.config(self._as_run(optimizer.trials[self._running[trial_id]]))

    def _as_run(self, trial: asktell.Trial) -> dict[str, Any]:
        assert self._space is not None
        return _domains.as_run(self._space, trial.params, self._given.get(trial.id, ()))

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        if trial_id not in self._running and trial_id not in self._reports:
            _wrappers.expect_completion(self, trial_id)
        iteration = int(result.get(ITERATION, 0))
        self._longest = max(self._longest, iteration)
        if (score := _goal.score_in(result, self.metric)) is not None:
            self._reports[trial_id] = [iteration, score if np.isfinite(score).all() else None]
        if trial_id in self._reports:  # Tune passes no result with an error, so keep the cost too
            cost = _results.cost_in(result, self.metric)
            last_score = self._reports[trial_id][1]
            self._reports[trial_id] = [iteration, last_score, cost, result.get(SECONDS)]
        self._note_step(trial_id, result)

    def _length_of(self, trial_id: str, result: dict[str, Any]) -> int | None:
        max_steps: int | str | None = self._options.get("max_steps")
        if not isinstance(max_steps, str):
            return max_steps
        own_id = self._running.get(trial_id, self._failed.get(trial_id))
        if self._optimizer is None or own_id is None:
            return _steps.length_by_config(max_steps, result)
        return self._optimizer.trials[own_id].max_steps

    def _note_step(self, trial_id: str, result: dict[str, Any]) -> bool:
        own_id, step = self._running.get(trial_id), result.get(ITERATION)
        score = _goal.score_in(result, self.metric)
        if self._optimizer is None or trial_id in self._learned or step is None or score is None:
            return False
        if own_id is None:
            if np.isfinite(score).all():
                self._rerun_curves = {trial_id: [], **self._rerun_curves}
                self._rerun_curves[trial_id].append([int(step), score])
            return False
        length = self._length_of(trial_id, result)
        return _steps.report(self._optimizer, own_id, step, score, length)

    def _should_stop(self, trial_id: str, result: dict[str, Any]) -> bool:
        """Whether `AskTellScheduler` should stop the trial. It sees each result first."""
        self._has_our_scheduler = True
        is_new = trial_id in self._running and self._note_step(trial_id, result)
        step = result.get(ITERATION, 0)
        if step >= (self._length_of(trial_id, result) or math.inf):
            return True
        optimizer, own_id = self._optimizer, self._running.get(trial_id)
        if optimizer is None or own_id is None or not optimizer.should_stop(own_id):
            return False
        score = _goal.score_in(result, self.metric)
        if not is_new and _steps.is_catching_up(optimizer.trials[own_id], step, score):
            return False
        # Tune may save the searcher before it ends the trial, so this goes into the state.
        self._reports[trial_id] = [_steps.STOPPED, *self._reports.get(trial_id, [0, None])[1:]]
        return True

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        optimizer, score = self._optimizer, _goal.score_in(result, self.metric)
        has_reported = trial_id in self._reports
        last = LastResult(*self._reports.pop(trial_id, ()))
        if optimizer is None or trial_id in self._learned:
            return
        result = result or {}
        cost = _results.cost_in(result, self.metric) if result else last.cost
        iteration = int(result.get(ITERATION, self._longest))
        self._longest = max(self._longest, iteration)
        # Without a known length, only AskTellScheduler can show that the longest trial was stopped.
        longest = math.inf if last.iteration == _steps.STOPPED else self._longest
        pruned = iteration < (self._length_of(trial_id, result) or longest)
        pruned = pruned and not last.is_repeated_by(iteration, cost, result.get(SECONDS))
        pruned = pruned and not _results.meets_any(self._stop, result)
        if score is None and not error and last.score is not None:
            score, pruned = last.score, not result or pruned
        if score is None and not error and not result and not has_reported:
            if trial_id in self._running:  # stopped before it began
                optimizer.cancel(self._running.pop(trial_id))
            return
        self._note_step(trial_id, result)
        # Under a Repeater, `error` is only the last repeat's, so a score outweighs it.
        if score is None and error and trial_id in self._running:
            self._failed[trial_id] = self._running.pop(trial_id)
            # An error is a failure even with best_step, whatever the trial reported before.
            optimizer.fail(self._failed[trial_id], cost=cost)
        else:
            self._record(trial_id, math.nan if score is None else score, result, pruned, cost)

    def _record(
        self, trial_id: str, score: Any, result: dict[str, Any], pruned: bool, cost: float | None
    ) -> None:
        optimizer = self._optimizer
        assert optimizer is not None
        own_id, params = self._running.get(trial_id), None
        curve = self._rerun_curves.get(trial_id, [])
        self._rerun_curves = {k: v for k, v in self._rerun_curves.items() if k != trial_id}
        if own_id is None:  # run again after an error, under its old id or a new one
            if trial_id in self._failed:  # it went on from a checkpoint
                curve = [
                    *map(list, optimizer.trials[self._failed[trial_id]].reports.items()),
                    *curve,
                ]
            params = self._params_of_rerun(trial_id, result) if np.isfinite(score).all() else None
            if params is None:
                return

        def tell(score: Any, **extras: Any) -> int:
            extras["cost"] = cost
            if own_id is None:
                reports = _steps.within(curve, self._length_of(trial_id, result))
                with contextlib.suppress(asktell.AskTellValueError):  # its steps may not fit
                    return optimizer.add(params or {}, score, reports=reports, **extras).id
                return optimizer.add(params or {}, score, **extras).id
            optimizer.tell(own_id, score, **extras)
            return own_id

        told = _results.tell_result(tell, trial_id, score, result, pruned)
        self._running.pop(trial_id, None)
        self._failed.pop(trial_id, None)
        ended = self._failed if optimizer.trials[told].state == "failed" else self._learned
        ended[trial_id] = told

    def _params_of_rerun(self, trial_id: str, result: dict[str, Any]) -> dict[str, Any] | None:
        assert self._optimizer is not None and self._template is not None
        trials = self._optimizer.trials
        if trial_id in self._failed:
            return trials[self._failed[trial_id]].params
        failed = {old_id: trials[own_id].params for old_id, own_id in self._failed.items()}
        config = _results.under(result, "config")
        if old_id := _copies.failure_rerun(self._optimizer.space, self._template, failed, config):
            self._learned[old_id] = self._failed.pop(old_id)
            return failed[old_id]
        logger.warning("ignoring trial %s, which this searcher never suggested", trial_id)
        return None

    def on_pause(self, trial_id: str) -> None:
        """`HyperBandForBOHB` calls this. A paused trial simply stays pending."""

    def on_unpause(self, trial_id: str) -> None:
        """`HyperBandForBOHB` calls this too."""

    def add_evaluated_point(
        self,
        parameters: dict[str, Any],
        value: Any,
        error: bool = False,
        pruned: bool = False,
        intermediate_values: list[float] | None = None,
    ) -> None:
        if value is None and pruned and intermediate_values:
            value = intermediate_values[-1]
        score = math.nan if error or value is None else value
        reports = list(enumerate(intermediate_values or (), 1))
        if self._optimizer is not None and self._template is not None:
            params = self._template.params(parameters, strict=False)
            self._optimizer.add(params, score, pruned=pruned, reports=dict(reports))
        if not self._under_way:  # the optimizer may still be built anew
            self._early.append((parameters, score, pruned, *reports))

    def save(self, checkpoint_path: str) -> None:
        """Write an asktell checkpoint, with the searcher's own state as its metadata."""
        if self._optimizer is None and self._template is not None and self._mode:
            self._start()
        state = {name: getattr(self, f"_{name}") for name in _SAVED}
        state.update(stop=dict(self._stop), given=dict(self._given), queued=list(self._queued))
        state.update(rerun_curves=dict(self._rerun_curves), budgets=self._budgets)
        state.update(has_our_scheduler=self._has_our_scheduler)
        _saving.write(checkpoint_path, self._optimizer, self._template, state)

    def restore(self, checkpoint_path: str) -> None:
        """Continue from what `save` wrote."""
        if saved := _saving.read(checkpoint_path, self._template):
            self._take_state(*saved)

    def restore_from_dir(self, checkpoint_dir: str) -> None:
        """Continue from the newest state in an experiment's folder."""
        if _recovery.is_cut_short(checkpoint_dir):
            self._begin_anew(checkpoint_dir)
        else:
            super().restore_from_dir(checkpoint_dir)

    def _begin_anew(self, checkpoint_dir: str) -> None:
        problem = "the searcher's saved state is incomplete, as after a kill while Tune copied it"
        if self._template is None or not self._mode:
            raise StateError(f"{problem}. To go on without it, give Tuner.restore the param_space")
        logger.warning("%s. It begins anew; Tune's results still have every trial", problem)
        self._options = self._options | {"seed": None}  # the same one would repeat the trials
        self._running, self._failed, self._learned, self._reports = {}, {}, {}, {}
        given = self._options.get("related")
        try:
            self._options["related"] = _recovery.with_last_results(given, checkpoint_dir)
            self._start()
        except (asktell.AskTellError, ValueError) as error:
            logger.warning("the earlier trials cannot guide the search: %s", error)
            self._options["related"] = given
            self._start()

    def _take_state(self, optimizer: asktell.Optimizer, state: dict[str, Any]) -> None:
        _goal.check_same(state["metric"], self._metric)
        _goal.check_same(state["mode"], self._mode)
        vars(self).update({f"_{name}": state[name] for name in _SAVED})
        if type(optimizer) is not self._algorithm:  # the stored one goes on
            self._algorithm, self._options = type(optimizer), {}
        stored = optimizer.state_dict()["settings"] | state.get("budgets", {})
        for name in ("max_steps", "best_step", "cost_budget", "noisy", "thresholds"):
            given = self._options.get(name)
            if given is not None and not np.array_equal(given, stored[name]):
                logger.warning("going on with the checkpoint's %s=%s", name, stored[name])
            self._options = self._options | {name: stored[name]}
        if self._config is not None:  # that max_steps may name other constants
            self._set_space(self._config)
        self._optimizer, self._samples = optimizer, self._samples or stored["budget"]
        self._stop = self._stop or state.get("stop", {})
        self._given, self._queued = state.get("given", {}), state.get("queued", [])
        self._rerun_curves = state.get("rerun_curves", {})
        self._has_our_scheduler = state.get("has_our_scheduler", False)
        if self._template is None:
            self._template, self._space = Template(state["template"], []), optimizer.space
        else:  # states of the first release have no labels
            own = self._template.labels() + ["unknown"] * state["objects"]
            self._continue_from(state["template"], state.get("labels", own[: state["objects"]]))
