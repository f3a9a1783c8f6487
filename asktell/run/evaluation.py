"""One call of the objective: timed, and driven step by step if it is a generator."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from ..errors import AskTellError, AskTellValueError
from ..optimizer import Optimizer, engine_of, strategy_of
from ..trials.curves import Curve
from ..trials.outcome import score_and_extras
from ..trials.trial import Trial
from ..trials.verdict import check_report

Objective = Callable[[dict[str, Any]], Any]


class RunningTrial(NamedTuple):
    id: int
    slot: int


_current: ContextVar[RunningTrial | None] = ContextVar("asktell_trial", default=None)


def current_trial() -> RunningTrial | None:
    """Inside an objective that `optimize` runs, its trial's `id` and `slot`; elsewhere None.

    The slot is from 0 to `n_jobs - 1`, and no two running trials have the same, so it can name a
    GPU. A worker process keeps its slot.
    """
    return _current.get()


class TrialFailure(Exception):
    """The trial failed, and the run goes on. The text says why."""


class Evaluation(NamedTuple):
    score: Any
    extras: dict[str, Any]
    seconds: float = 0.0
    refusal: AskTellError | None = None  # not raised at once, or `catch` could hide it


class Watcher:
    """Holds a running trial and its slot, and takes its reports. This base class ignores them."""

    def __init__(self, trial: Trial, slot: int) -> None:
        self.trial, self.slot, self.is_abandoned = trial, slot, False

    def advises_stop(self, score: Any, step: int) -> bool:
        return self.is_abandoned

    def start_over(self) -> None:
        """Forget the reports so far."""

    def to_go(self) -> "Watcher":
        """A watcher that can be sent to a user's executor, from where no report comes back."""
        return self

    def wrap_up(self, evaluation: Evaluation) -> Evaluation:
        return evaluation


class LiveWatcher(Watcher):
    """Passes each report on to the optimizer, inside `guard`."""

    def __init__(
        self,
        trial: Trial,
        slot: int,
        optimizer: Optimizer,
        guard: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        super().__init__(trial, slot)
        self._optimizer, self._guard, self._engine = optimizer, guard, engine_of(optimizer)

    def advises_stop(self, score: Any, step: int) -> bool:
        with self._guard(), self._engine.lock:
            if self.is_abandoned or self.trial.id not in self._engine.dispatcher.pending:
                return True
            self._engine.report(self.trial, score, step)
            return self._optimizer.should_stop(self.trial)

    def start_over(self) -> None:
        with self._engine.lock:
            if not self.is_abandoned:
                self._engine.restart(self.trial.id)

    def to_go(self) -> Watcher:
        return _RemoteWatcher(self.trial, self.slot, self._optimizer)


class _RemoteWatcher(Watcher):
    """Judges by the rule as it was when the trial began, and sends the reports with the result."""

    def __init__(self, trial: Trial, slot: int, optimizer: Optimizer) -> None:
        super().__init__(trial, slot)
        ledger = strategy_of(optimizer).ledger
        self._several, self._curve = ledger.several, Curve(ledger.objectives)
        self._rule = engine_of(optimizer).stopper.rule_for(trial.id)

    def advises_stop(self, score: Any, step: int) -> bool:
        curve, subject = self._curve, f"trial {self.trial.id}"
        curve.append(*check_report(subject, score, step, curve, self._several, None))
        return self._rule.advises_stop(curve)

    def wrap_up(self, evaluation: Evaluation) -> Evaluation:
        if self._curve.steps:
            evaluation.extras.setdefault("reports", self._curve.as_dict(self._several))
        return Evaluation(*map(portable, evaluation))


def portable(value: Any) -> Any:
    """Detach tensors and move them to the CPU, so that they can leave their process."""
    if isinstance(value, dict):
        return {key: portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(portable, value))
    if hasattr(value, "detach"):
        value = value.detach()
    return value.cpu() if hasattr(value, "cpu") else value


def evaluate(objective: Objective, watcher: Watcher) -> Evaluation:
    start = time.perf_counter()
    with contextlib.ExitStack() as at_end:
        at_end.callback(_current.reset, _current.set(RunningTrial(watcher.trial.id, watcher.slot)))
        returned = objective(dict(watcher.trial.params))
        if isinstance(returned, Iterator):
            if hasattr(returned, "close"):
                at_end.callback(returned.close)  # runs a generator's `finally` blocks
            evaluation = _drive(returned, watcher)
        else:
            evaluation = Evaluation(*score_and_extras(returned))
    return watcher.wrap_up(evaluation._replace(seconds=time.perf_counter() - start))


def _drive(training: Iterator[Any], watcher: Watcher) -> Evaluation:
    step, score, extras, max_steps = 0, None, dict[str, Any](), watcher.trial.max_steps
    while True:
        try:
            # This is also called after the last step, so that the code below the loop runs.
            yielded = next(training)
        except StopIteration as end:
            if end.value is not None:
                score, more = score_and_extras(end.value)
                return Evaluation(score, extras | more)
            refusal = None if step else AskTellValueError("the objective yielded no score")
            return Evaluation(score, extras, refusal=refusal)
        if step == max_steps:
            return Evaluation(score, extras)
        step, (score, extras) = step + 1, score_and_extras(yielded)
        try:
            if (watcher.advises_stop(score, step) and step != max_steps) or extras.get("pruned"):
                return Evaluation(score, extras | {"pruned": True})
        except AskTellError as refusal:
            return Evaluation(None, {}, refusal=refusal)
