"""The hooks that Ray Tune calls."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ray.tune.result import DEFAULT_METRIC
from ray.tune.search import Searcher

import asktell

from ._template import Template, parse

logger = logging.getLogger("asktell")
_KEY = "asktell_ray"
VERSION = 1
_ITERATION = "training_iteration"
_DIRECTIONS = {"min": "minimize", "max": "maximize"}
# The extras of a result that a trial may report as they are.
_REPORTED = [
    field.name
    for field in dataclasses.fields(asktell.Result)
    if field.name not in ("score", "pruned", "constraints")
]
_SAVED = ("metric", "mode", "running", "failed", "learned", "reports", "longest")


class AskTellSearcher(Searcher):
    """Suggests configs with an asktell algorithm.

    A trial may report "stderr", "predictions" and "constraints" beside its metric.

    Args:
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        space: Tune domains or asktell parameters. By default, the Tuner's `param_space`.
        metric: The metric's name, or a list of names. By default, `TuneConfig`'s.
        mode: "min" or "max", or a list of these. By default, `TuneConfig`'s.
        points_to_evaluate: Configs, whole or partial, to try first.
        evaluated_rewards: Their scores, if they need not run again.
        **options: Passed to the algorithm. `budget` defaults to `num_samples`.
    """

    def __init__(
        self,
        algorithm: str | type[asktell.Optimizer] = "auto",
        space: Mapping[str, Any] | None = None,
        *,
        metric: str | list[str] | None = None,
        mode: str | list[str] | None = None,
        points_to_evaluate: Sequence[Mapping[str, Any]] | None = None,
        evaluated_rewards: Sequence[Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if "direction" in options:
            raise asktell.AskTellTypeError('give the direction as mode="min" or mode="max"')
        self._algorithm, self._options = asktell.get_algorithm(algorithm), options
        self._metric: Any = metric
        self._mode: Any = mode
        self._algorithm.check_options(
            direction=self._direction() if mode else "minimize", **options
        )
        points = list(points_to_evaluate or [])
        if evaluated_rewards is not None and len(evaluated_rewards) != len(points):
            raise asktell.AskTellValueError(
                f"{len(points)} points_to_evaluate need as many evaluated_rewards, "
                f"not {len(evaluated_rewards)}"
            )
        # What came before the optimizer could be built: (config, score or None, pruned).
        rewards = [None] * len(points) if evaluated_rewards is None else evaluated_rewards
        self._early = [
            (point, reward, False) for point, reward in zip(points, rewards, strict=True)
        ]
        self._template: Template | None = None
        self._space: asktell.Space | None = None
        if space is not None:
            self._template, self._space = parse(space)
        self._optimizer: asktell.Optimizer | None = None
        self._running: dict[str, int] = {}  # Tune's trial id -> the optimizer's
        self._failed: dict[str, int] = {}
        self._learned: dict[str, int] = {}
        self._reports: dict[str, list[Any]] = {}  # the last iteration and score of running trials
        self._longest = 0  # the most iterations that any trial has reported
        if self._template and mode:
            self._start()  # to check the warm start now; Tune may yet supply the budget

    def _direction(self) -> Any:
        several = isinstance(self._mode, list | tuple)
        modes = self._mode if several else [self._mode]
        if not all(isinstance(mode, str) and mode in _DIRECTIONS for mode in modes):
            raise asktell.AskTellValueError(
                f'mode must be "min" or "max", not {self._mode!r}. Give it to TuneConfig, or to '
                "AskTellSearcher if param_space is empty."
            )
        metrics = len(self._metric) if isinstance(self._metric, list | tuple) else None
        if metrics != (len(modes) if several else None):
            raise asktell.AskTellValueError(f"{self._metric!r} and {self._mode!r} do not pair up")
        return [_DIRECTIONS[mode] for mode in modes] if several else _DIRECTIONS[self._mode]

    def _start(self) -> asktell.Optimizer:
        if self._template is None or self._space is None:
            raise asktell.AskTellValueError(
                "there is no search space: give the Tuner a param_space, or the searcher a space"
            )
        optimizer = self._algorithm(self._space, direction=self._direction(), **self._options)
        for config, score, pruned in self._early:
            params = self._template.params(config, strict=score is None)
            if score is None:
                optimizer.enqueue(params)
            else:
                optimizer.add(params, score, pruned=pruned)
        self._optimizer = optimizer
        return optimizer

    @property
    def _under_way(self) -> bool:
        return bool(self._running or self._failed or self._learned)

    def set_search_properties(
        self, metric: str | None, mode: str | None, config: dict[str, Any], **spec: Any
    ) -> bool:
        if self._under_way:  # restored, with param_space given again
            return True
        self._metric, self._mode = self._metric or metric, self._mode or mode
        if 0 < spec.get("num_samples", 0) < 2**62 and self._options.get("budget") is None:
            self._options["budget"] = spec["num_samples"]
        template, space = parse(config or {})
        if self._template is None:
            self._template, self._space = template, space
        elif len(space) and template.tree != self._template.tree:
            raise asktell.AskTellValueError(
                f"the searcher has its own space, so param_space may hold only constants, "
                f"not {list(space)}"
            )
        self._start()
        return True

    def suggest(self, trial_id: str) -> dict[str, Any]:
        optimizer = self._optimizer or self._start()
        assert self._template is not None
        if trial_id not in self._running:
            self._running[trial_id] = optimizer.ask().id
        return self._template.config(optimizer.trials[self._running[trial_id]].params)

    def _score(self, result: Mapping[str, Any] | None) -> Any:
        """The metric, or list of metrics, in a result; None if any is missing."""
        several = isinstance(self._metric, list | tuple)
        names = self._metric if several else [self._metric or DEFAULT_METRIC]
        values = [_lookup(result or {}, name) for name in names]
        if any(value is None for value in values):
            return None
        try:
            scores = [float(value) for value in values]
        except (TypeError, ValueError):
            raise asktell.AskTellTypeError(f"{names} must be numbers, not {values!r:.80}") from None
        return scores if several else scores[0]

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        iteration = int(result.get(_ITERATION, 0))
        self._longest = max(self._longest, iteration)
        if (score := self._score(result)) is not None:
            self._reports[trial_id] = [iteration, score if np.isfinite(score).all() else None]

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        optimizer, score = self._optimizer, self._score(result)
        reported, last_score = self._reports.pop(trial_id, (-1, None))
        if optimizer is None or trial_id in self._learned:
            return
        result = result or {}
        iteration = int(result.get(_ITERATION, self._longest))
        self._longest = max(self._longest, iteration)
        # A trial that ends by itself reports its last result first; one that is stopped does not.
        pruned = iteration < self._longest and iteration != reported
        if score is None and not error and last_score is not None:
            score, pruned = last_score, not result or reported < self._longest
        if score is None and not error and not result and reported < 0:
            if trial_id in self._running:  # stopped before it began
                optimizer.cancel(self._running.pop(trial_id))
            return
        # Under a Repeater, `error` is only the last repeat's, so a score outweighs it.
        self._record(trial_id, math.nan if score is None else score, result, pruned)

    def _record(self, trial_id: str, score: Any, result: dict[str, Any], pruned: bool) -> None:
        optimizer = self._optimizer
        assert optimizer is not None
        own_id, params = self._running.get(trial_id), None
        if own_id is None:  # run again after an error, under its old id or a new one
            params = self._params_of_rerun(trial_id, result) if np.isfinite(score).all() else None
            if params is None:
                return

        def tell(**extras: Any) -> int:
            if own_id is None:
                return optimizer.add(params or {}, score, pruned=pruned, **extras).id
            optimizer.tell(own_id, score, pruned=pruned, **extras)
            return own_id

        constraints = (
            result.get("constraints") if "constraints" in result else _under(result, "constraints")
        )
        if isinstance(constraints, Mapping):
            constraints = [constraints[key] for key in sorted(constraints)] or None
        reported = {key: result[key] for key in _REPORTED if result.get(key) is not None}
        try:
            told = tell(constraints=constraints, **reported)
        except asktell.AskTellError as problem:  # raising would end every other trial too
            logger.warning("ignoring the %s of trial %s: %s", list(reported), trial_id, problem)
            told = tell(constraints=constraints)
        self._running.pop(trial_id, None)
        self._failed.pop(trial_id, None)
        (self._failed if optimizer.trials[told].state == "failed" else self._learned)[trial_id] = (
            told
        )

    def _params_of_rerun(self, trial_id: str, result: dict[str, Any]) -> dict[str, Any] | None:
        assert self._optimizer is not None and self._template is not None
        trials = self._optimizer.trials
        if trial_id in self._failed:
            return trials[self._failed[trial_id]].params
        try:
            found = self._template.params(
                result.get("config") or _under(result, "config"), strict=False
            )
        except asktell.AskTellError:
            found = {}
        for old_id, own_id in self._failed.items():
            params = trials[own_id].params
            if found and self._template.config(params) == self._template.config(params | found):
                self._learned[old_id] = self._failed.pop(old_id)
                return params
        logger.warning("ignoring trial %s, which this searcher never suggested", trial_id)
        return None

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
        if self._optimizer is not None and self._template is not None:
            self._optimizer.add(
                self._template.params(parameters, strict=False), score, pruned=pruned
            )
        if not self._under_way:  # the optimizer may still be built anew
            self._early.append((parameters, score, pruned))

    def save(self, checkpoint_path: str) -> None:
        """Write an asktell checkpoint, with the searcher's own state as its metadata."""
        if self._optimizer is None and self._template is not None and self._mode:
            self._start()
        carrier = self._optimizer or asktell.RandomSearch({})
        carrier.metadata[_KEY] = {name: getattr(self, f"_{name}") for name in _SAVED} | {
            "version": VERSION,
            "template": self._optimizer and self._template and self._template.tree,
            "objects": len(self._template.objects) if self._template else 0,
        }
        carrier.save(checkpoint_path)

    def restore(self, checkpoint_path: str) -> None:
        """Continue from what `save` wrote."""
        optimizer = asktell.load(checkpoint_path)
        state = optimizer.metadata.get(_KEY)
        objects = self._template.objects if self._template else []
        if state is None:
            problem = "it is an optimizer's checkpoint, not a searcher's"
        elif state["version"] > VERSION:
            problem = f"its version {state['version']} is newer than this release; upgrade asktell"
        elif state["template"] is None:  # saved before it had a space
            return
        elif len(objects) < state["objects"]:
            problem = "its space holds objects that JSON cannot; give this searcher that space"
        else:
            vars(self).update({f"_{name}": state[name] for name in _SAVED})
            self._template = Template(state["template"], objects)
            self._optimizer, self._space = optimizer, optimizer.space
            return
        raise asktell.AskTellValueError(f"cannot restore {checkpoint_path}: {problem}")


def _lookup(result: Mapping[str, Any], name: str) -> Any:
    """Tune flattens nested results with "/", but wrappers and users may not."""
    head, _, rest = name.partition("/")
    if name not in result and isinstance(result.get(head), Mapping):
        return _lookup(result[head], rest)
    return result.get(name)


def _under(result: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {k.removeprefix(f"{key}/"): v for k, v in result.items() if k.startswith(f"{key}/")}
