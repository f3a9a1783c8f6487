"""One process's copy of the search.

Each step may come twice, or in another order than a copy took it, and is then skipped or
corrected. Copies that take the same steps in the same order stay exactly alike.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host
from ._results import cost_of, has_raised, tell_result
from ._shape import Shape, Values

# Takes the space, a seed, and the trials that the study has had.
Factory = Callable[[asktell.Space, int, Sequence[FrozenTrial]], asktell.Optimizer]
_RERUNS = 3  # the best outdated points that are tried again after the space changes
_TRIALS_PER_RERUN = 5  # in a study that has barely begun, old points are no better than new ones
# Varying ranges are inferred again whenever the number of trials has grown by this factor.
_REVIEW_GROWTH = 1.2


class Pending(NamedTuple):
    id: int  # in the optimizer
    point: Values
    was_offered: bool  # whether the trial got this point, so that other params are changes to it


class Replica:
    """An optimizer that follows a study. To keep snapshots small, it thins long curves."""

    def __init__(
        self,
        factory: Factory,
        view: _host.StudyView,
        seed: int,
        by_size: bool,
        most_reports: int | None = 64,
        best_step: bool = False,
        asks_again: bool = False,
    ) -> None:
        self._tell = partial(tell_result, most_reports=most_reports, best_step=best_step)
        self._best_step, self._asks_again = best_step, asks_again
        self._factory, self._view, self.seed, self._by_size = factory, view, seed, by_size
        self.shape = Shape()
        self.optimizer = None
        self.pending: dict[int, Pending] = {}  # by trial number
        self.overridden: Values = {}  # what a wrapper has lately put in place of the values offered
        self.has_diverged = False  # whether another copy has proposed a different point
        self._mark = 0  # trials below this number have been learned, except those in `_open`
        self._open: set[int] = set()
        self._inferred_at = 0
        self._reruns: list[int] = []
        self._rerun_already: list[int] = []

    @property
    def optimizer(self) -> asktell.Optimizer | None:
        return self._optimizer

    @optimizer.setter
    def optimizer(self, optimizer: asktell.Optimizer | None) -> None:
        self._optimizer = optimizer
        if optimizer is not None:
            optimizer.asks_again = self._asks_again

    def knows(self, number: int) -> bool:
        return number in self.pending or self._has_learned(number)

    def _has_learned(self, number: int) -> bool:
        return number < self._mark and number not in self._open

    def allows(self, point: Values) -> bool:
        """Whether the point meets the requirements. Values that the user fixed may not."""
        return self.optimizer is None or self.optimizer.space.allows(point)

    def unlearned(self) -> list[int]:
        """The numbers of the finished trials that this copy has not learned yet."""
        view = self._view
        candidates = [*sorted(self._open), *range(self._mark, len(view.trials))]
        return [n for n in candidates if n in view.trials and n not in view.unfinished]

    def learn(self, numbers: list[int]) -> None:
        found = (self._view.reread(number) for number in numbers if not self._has_learned(number))
        trials = [trial for trial in found if trial and trial.state.is_finished()]
        finished = [trial.number for trial in trials]
        mark = max(self._mark, max(finished, default=-1) + 1)
        self._open = self._open.union(range(self._mark, mark)).difference(finished)
        self._mark = mark
        if not self._adapt(trials):
            # Whoever chose a trial's values, it brings the study nearer to its end.
            spends = bool(self.optimizer and self.optimizer.budget)
            for trial in trials:
                self._learn_one(trial, spends)

    def adopt_running(self, number: int) -> bool:
        """Take a running trial as pending, if it has all of its params."""
        trial = self._view.trials.get(number)
        if self.optimizer is None or trial is None or self.knows(number):
            return False
        if (point := self.shape.whole_point(trial)) is not None and self.allows(point):
            self.pending[number] = Pending(self._enqueue_and_ask(point).id, point, False)
        return number in self.pending

    def presume(self, running: list[FrozenTrial]) -> None:
        """Before any trial has finished, go by the space that the running ones show."""
        self.shape = Shape.infer(running, self._by_size)
        self.shape.is_tentative = True
        self.optimizer = self._factory(self.shape.space_with_meanings(), self.seed, ())

    def hold(self, trial: FrozenTrial) -> int | None:
        """The optimizer's id for a running trial, with stand-ins for any params that it lacks."""
        if self.optimizer is None or self._has_learned(trial.number):
            return None
        if trial.number not in self.pending:
            shape = self.shape
            point = shape.point(shape.values(trial), partial(shape.filler, trial.number))
            self.pending[trial.number] = Pending(self._enqueue_and_ask(point).id, point, False)
        return self.pending[trial.number].id

    def anticipate(self, number: int) -> bool:
        """Ask on behalf of a trial that has yet to, if that is cheap."""
        if self.optimizer and not self.knows(number) and (trial := self.optimizer.follow()):
            self.pending[number] = Pending(trial.id, trial.params, False)
        return number in self.pending

    def lead(self, number: int, unseen: int, reruns: bool) -> tuple[Values, Any]:
        """Propose a point for a trial. Returns it with the receipt that other copies `follow`."""
        assert self.optimizer is not None
        fixed = self._fixed_values(number, reruns)
        if number in self.pending:  # a later trial has anticipated it
            values = self.pending[number].point | fixed
            return self.shape.point(values, partial(self.shape.filler, number)), None
        if fixed:
            self._enqueue(fixed)
        trial, receipt = self.optimizer.lead(unseen=unseen)
        self.pending[number] = Pending(trial.id, trial.params, False)
        return trial.params, receipt

    def follow(self, number: int, receipt: Any, reruns: bool) -> None:
        """Do what a copy did in `lead`."""
        fixed = self._fixed_values(number, reruns)
        if self.optimizer is None or self.knows(number):
            return
        asks_plainly = receipt or not fixed
        trial = self.optimizer.follow(receipt) if asks_plainly else self._enqueue_and_ask(fixed)
        if trial:
            self.pending[number] = Pending(trial.id, trial.params, False)

    @property
    def has_reruns(self) -> bool:
        return bool(self._reruns)

    def settle(self, number: int, point: Values) -> None:
        """Record that the trial was offered this point, whatever this copy expected."""
        if self.optimizer is None or self._has_learned(number):
            return
        expected = self.pending.get(number)
        if expected is None or expected.point != point:
            if expected:
                self.optimizer.cancel(expected.id)
            expected = Pending(self._enqueue_and_ask(point).id, point, True)
        self.pending[number] = expected._replace(was_offered=True)

    def _fixed_values(self, number: int, reruns: bool) -> Values:
        if reruns and self._reruns and (rerun := self._view.reread(self._reruns.pop(0))):
            return self.shape.values(rerun)
        trial = self._view.trials[number]
        return self.shape.values(trial, _host.fixed_params(trial))

    def _enqueue(self, fixed: Values) -> None:
        assert self.optimizer is not None
        # Fixed values may span branches or break a requirement. Optuna applies them in any case.
        for values in (fixed, {k: v for k, v in fixed.items() if k not in self.shape.conditions}):
            with contextlib.suppress(asktell.AskTellError):
                return self.optimizer.enqueue(values)
        return self.optimizer.enqueue({})

    def _enqueue_and_ask(self, fixed: Values) -> asktell.Trial:
        assert self.optimizer is not None
        self._enqueue(fixed)
        return self.optimizer.ask()

    def _adapt(self, new: list[FrozenTrial]) -> bool:
        """If the space has changed, start a new optimizer from every result so far."""
        count = self._mark - len(self._open)
        review = bool(self.shape.varying) and count > _REVIEW_GROWTH * self._inferred_at
        if (
            not review
            and not (self.shape.is_tentative and new)
            and all(map(self.shape.explains, new))
        ):
            return False
        learned = (self._view.reread(n) for n in range(self._mark) if n not in self._open)
        trials = [trial for trial in learned if trial]
        old, self.shape, self._inferred_at = self.shape, Shape.infer(trials, self._by_size), count
        if self.shape.is_like(old):
            return False
        seed = self.seed if self.optimizer is None else self.seed + 1_000_003 * count
        # Running trials are adopted again, once they have their params.
        space = self.shape.space_with_meanings()
        self.optimizer, self.pending = self._factory(space, seed, trials), {}
        self.overridden = {}
        for trial in trials:
            self._learn_one(trial, spends=False)
        self._plan_reruns(trials)
        return True

    def _plan_reruns(self, trials: list[FrozenTrial]) -> None:
        assert self.optimizer is not None
        direction = self.optimizer.direction
        sign = -1 if "maximize" in (direction, direction[0]) else 1
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        leaders = sorted(complete, key=lambda trial: sign * trial.values[0])[:_RERUNS]
        self._reruns = [
            trial.number
            for trial in leaders
            if trial.number not in self._rerun_already and self.shape.is_outdated(trial)
        ][: len(complete) // _TRIALS_PER_RERUN]
        self._rerun_already += self._reruns

    def _learn_one(self, trial: FrozenTrial, spends: bool) -> None:
        optimizer, shape, pending = self.optimizer, self.shape, self.pending.pop(trial.number, None)
        if optimizer is None:
            return
        # With best_step, a mere hint or the reports of a trial that raised could become the best.
        if self._best_step and shape.is_outdated(trial):
            if pending:
                optimizer.cancel(pending.id)
            return
        if self._best_step and pending and has_raised(trial):
            optimizer.fail(pending.id, cost=cost_of(trial))
            return
        proposed = pending.point if pending else {}
        changed = [name for name in trial.params if not shape.leads_to(proposed, name, trial)]
        real = shape.values(trial, {name: trial.params[name] for name in changed})
        had_proposal = pending and pending.was_offered and not _host.fixed_params(trial)
        if had_proposal:
            held = {k: v for k, v in self.overridden.items() if proposed.get(k, v) == v}
            self.overridden = held | real
        if pending and trial.params and not changed and self.allows(proposed):
            self._tell(partial(optimizer.tell, pending.id), trial, shape)
            return
        point = shape.point(proposed | real, partial(shape.filler, trial.number))
        if pending and had_proposal and changed and self.allows(point):
            self._tell(partial(optimizer.tell, pending.id, params=point), trial, shape)
            return
        if pending:  # the trial ran no values, another sampler's, or ones that the user fixed
            optimizer.cancel(pending.id)
        if trial.params and self.allows(point):
            if spends:
                self._tell(partial(optimizer.tell, self._enqueue_and_ask(point).id), trial, shape)
            else:
                self._tell(partial(optimizer.add, point), trial, shape)

    def dump(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "shape": self.shape.dump(),
            "optimizer": self.optimizer and self.optimizer.state_dict(),
            "pending": [[number, *pending] for number, pending in self.pending.items()],
            "overridden": self.overridden,
            "mark": self._mark,
            "open": sorted(self._open),
            "inferred_at": self._inferred_at,
            "reruns": list(self._reruns),
            "rerun_already": list(self._rerun_already),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.seed, self.shape = (
            stored["seed"],
            Shape.load(stored["shape"], self._view, self._by_size),
        )
        self.optimizer = stored["optimizer"] and asktell.from_state(stored["optimizer"])
        if self.optimizer and dict(self.optimizer.space) != dict(self.shape.space):
            raise ValueError("its space is not that of the trials")
        self.pending = {number: Pending(*rest) for number, *rest in stored["pending"]}
        self._mark, self._open = stored["mark"], set(stored["open"])
        self.overridden, self._inferred_at = stored["overridden"], stored["inferred_at"]
        self._reruns, self._rerun_already = list(stored["reruns"]), list(stored["rerun_already"])
