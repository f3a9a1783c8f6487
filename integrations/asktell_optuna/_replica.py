"""One process's copy of the search. It changes only by applying log entries, deterministically."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host
from ._distributions import draw
from ._shape import Shape, Values

# Takes the space, a seed, and how many trials the study has had.
Factory = Callable[[asktell.Space, int, int], asktell.Optimizer]
# The extras of a result that travel as user attributes: those for which Optuna has no place.
REPORTED = [
    field.name
    for field in dataclasses.fields(asktell.Result)
    if field.name not in ("score", "pruned", "constraints")
]
_RERUNS = 3  # the best outdated points that are tried again after the space changes


class Replica:
    def __init__(self, factory: Factory, view: _host.StudyView, seed: int) -> None:
        self._factory, self._view, self.seed = factory, view, seed
        self.shape = Shape()
        self._optimizer: asktell.Optimizer | None = None
        self._asked: dict[int, tuple[int, Values]] = {}  # trial number -> optimizer's id, point
        self._mark = 0  # trials below this number have been told, except those in `_open`
        self._open: set[int] = set()
        self._inferred_at = 0
        self._reruns: list[int] = []
        self._rerun_already: list[int] = []

    def proposal(self, number: int) -> Values:
        return self._asked[number][1] if number in self._asked else {}

    def untold(self) -> list[int]:
        view = self._view
        candidates = [*sorted(self._open), *range(self._mark, len(view.trials))]
        return [number for number in candidates if number not in view.unfinished]

    def apply(self, number: int, told: list[int]) -> None:
        """Learn the results in `told`, then propose for trial `number`."""
        mark = max(self._mark, max(told, default=-1) + 1)
        self._open = self._open.union(range(self._mark, mark)).difference(told)
        self._mark = mark
        trials = [self._view.reread(each) for each in told]
        if not self._adapt(trials):
            for trial in trials:
                self._learn(trial)
        if self._optimizer is not None:
            fixed = self.shape.values(_host.fixed_params(self._view.trials[number]))
            if not fixed and self._reruns:
                fixed = self.shape.values(self._view.reread(self._reruns.pop(0)).params)
            self._ask(number, fixed)

    def _ask(self, number: int, fixed: Values) -> None:
        assert self._optimizer is not None
        if fixed:
            try:
                self._optimizer.enqueue(fixed)
            except asktell.AskTellError:  # they span branches; Optuna applies those that come up
                self._optimizer.enqueue(
                    {k: v for k, v in fixed.items() if k not in self.shape.conditions}
                )
        trial = self._optimizer.ask()
        self._asked[number] = trial.id, trial.params

    def _adapt(self, new: list[FrozenTrial]) -> bool:
        """If the space has changed, start a new optimizer from every result so far."""
        count = self._mark - len(self._open)
        review = bool(self.shape.varying) and count > 1.2 * self._inferred_at
        if not review and all(map(self.shape.explains, new)):
            return False
        trials = [self._view.reread(n) for n in range(self._mark) if n not in self._open]
        old, self.shape, self._inferred_at = self.shape, Shape.infer(trials), count
        if all(
            getattr(old, part) == getattr(self.shape, part)
            for part in ("distributions", "conditions", "late", "constraints")
        ):
            return False
        finished = {trial.number for trial in trials}
        running = {n: point for n, (_, point) in self._asked.items() if n not in finished}
        seed = self.seed if self._optimizer is None else self.seed + 1_000_003 * count
        self._optimizer, self._asked = self._factory(self.shape.space(), seed, count), {}
        for trial in trials:
            self._learn(trial)
        for number, point in sorted(running.items()):
            params = {k: old.distributions[k].to_external_repr(v) for k, v in point.items()}
            self._ask(number, self.shape.values(params))
        self._plan_reruns(trials)
        return True

    def _plan_reruns(self, trials: list[FrozenTrial]) -> None:
        assert self._optimizer is not None
        direction = self._optimizer.direction
        sign = -1 if "maximize" in (direction, direction[0]) else 1
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        leaders = sorted(complete, key=lambda trial: sign * trial.values[0])[:_RERUNS]
        self._reruns = [
            trial.number
            for trial in leaders
            if trial.number not in self._rerun_already
            and self.shape.is_outdated(trial, self.shape.values(trial.params))
        ]
        # In a study that has barely begun, the old points are no better than new ones.
        self._reruns = self._reruns[: len(complete) // 5]
        self._rerun_already += self._reruns

    def _learn(self, trial: FrozenTrial) -> None:
        optimizer, shape = self._optimizer, self.shape
        trial_id, proposed = self._asked.pop(trial.number, (None, {}))
        if optimizer is None:
            return
        if not trial.params:
            if trial_id is not None:  # it ended before it took any value
                optimizer.cancel(trial_id)
            return

        def fill(name: str) -> Any:
            if name in proposed:
                return proposed[name]
            return draw(shape.distributions[name], self.seed, trial.number, name)

        values = shape.values(trial.params)
        point, score = shape.point(values, fill), _score(trial)
        # An outdated result is only a hint about the nearest point, just as a pruned one is.
        extras: dict[str, Any] = {
            "pruned": trial.state == TrialState.PRUNED or shape.is_outdated(trial, values)
        }
        if shape.constraints:
            told = _host.constraints_of(trial)
            extras["constraints"] = [told.get(key, 0.0) for key in shape.constraints]
        reported = {key: trial.user_attrs[key] for key in REPORTED if key in trial.user_attrs}

        def record(**more: Any) -> None:
            if trial_id is None:
                optimizer.add(point, score, **extras, **more)
            else:
                moved = None if point == proposed else point
                optimizer.tell(trial_id, score, params=moved, **extras, **more)

        try:
            record(**reported)
        except asktell.AskTellError as error:  # a stored trial cannot be corrected, so go on
            warnings.warn(
                f"ignoring the {' and '.join(reported)} of Optuna trial {trial.number}: {error}",
                stacklevel=1,
            )
            record()

    def dump(self) -> dict[str, Any]:
        return {
            "shape": self.shape.dump(),
            "optimizer": self._optimizer and self._optimizer.state_dict(),
            "asked": [[number, *asked] for number, asked in self._asked.items()],
            "mark": self._mark,
            "open": sorted(self._open),
            "inferred_at": self._inferred_at,
            "reruns": self._reruns,
            "rerun_already": self._rerun_already,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self._optimizer = stored["optimizer"] and asktell.from_state(stored["optimizer"])
        self.shape = Shape.load(stored["shape"])
        self._asked = {number: (trial_id, point) for number, trial_id, point in stored["asked"]}
        self._mark, self._open = stored["mark"], set(stored["open"])
        self._inferred_at = stored["inferred_at"]
        self._reruns, self._rerun_already = stored["reruns"], stored["rerun_already"]


def _score(trial: FrozenTrial) -> Any:
    if trial.state == TrialState.FAIL or not trial.values:
        return math.nan
    return trial.values[0] if len(trial.values) == 1 else trial.values
