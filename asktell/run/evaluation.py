"""One call of the objective: timed, and driven step by step if it is a generator."""

import contextlib
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from ..controls import Controls
from ..errors import AskTellError, AskTellValueError
from ..optimizer import Optimizer, strategy_of
from ..trials.curves import Curve
from ..trials.outcome import score_and_extras
from ..trials.trial import Trial
from ..trials.verdict import check_report

Objective = Callable[[dict[str, Any]], Any]
_SIGNAL_DELAY = 1.0  # seconds by which a scheduler's signal may reach a trial before its run


class TrialFailure(Exception):
    """The trial failed, and the run goes on. The text says why."""

    def __init__(self, reason: str, seconds: float | None = None) -> None:
        super().__init__(reason)
        self.seconds = seconds


def failure_by_exit(process: str, code: int | None) -> TrialFailure:
    """If the whole job is being ended, this waits for that, since the point is not to blame."""
    if code in (-signal.SIGTERM, -signal.SIGINT, 128 + signal.SIGTERM, 128 + signal.SIGINT):
        time.sleep(_SIGNAL_DELAY)
    if code is None or code >= 0:
        return TrialFailure(f"{process} ended with the exit code {code}")
    return TrialFailure(f"{process} died of signal {-code} ({signal.strsignal(-code)})")


class Evaluation(NamedTuple):
    score: Any
    extras: dict[str, Any]
    seconds: float = 0.0
    refusal: AskTellError | None = None  # not raised at once, or `catch` could hide it


class Watcher(Protocol):
    """Takes a trial's reports."""

    max_steps: int | None  # the trial's own

    def advises_stop(self, score: Any, step: int) -> bool: ...
    def extras(self) -> dict[str, Any]: ...


class LiveWatcher:
    """For a trial that runs in this process. Each report is made inside `guard`."""

    def __init__(
        self,
        optimizer: Optimizer,
        trial: Trial,
        guard: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self.trial, self.params = trial, dict(trial.params)
        self.max_steps, settings = trial.max_steps, strategy_of(optimizer).settings
        self.expects_reports = settings.max_steps is not None or settings.best_step
        self.keeps_best_report = settings.best_step
        self._optimizer, self._guard, self._is_abandoned = optimizer, guard, False

    def abandon(self) -> None:
        """Nobody will collect the result, so a generator in another thread may close."""
        with Controls(self._optimizer).lock:
            self._is_abandoned = True

    def advises_stop(self, score: Any, step: int) -> bool:
        controls = Controls(self._optimizer)
        with self._guard(), controls.lock:
            if self._is_abandoned or self.trial.id not in controls.dispatcher.pending:
                return True
            controls.report_unguarded(self.trial, score, step)
            return self._optimizer.should_stop(self.trial)

    def extras(self) -> dict[str, Any]:
        return {}

    def start_over(self) -> None:
        with Controls(self._optimizer).lock:
            if not self._is_abandoned:
                Controls(self._optimizer).restart(self.trial.id)

    def to_go(self) -> "RemoteWatcher":
        return RemoteWatcher(self._optimizer, self.trial)


class RemoteWatcher:
    """Goes along to another process or machine, with the rule as it was when the trial began."""

    def __init__(self, optimizer: Optimizer, trial: Trial) -> None:
        ledger = strategy_of(optimizer).ledger
        self.max_steps, self._subject = trial.max_steps, f"trial {trial.id}"
        self._several, self._curve = ledger.several, Curve(ledger.objectives)
        self._referee = Controls(optimizer).stopper.referee(trial.id)

    def advises_stop(self, score: Any, step: int) -> bool:
        curve = self._curve
        curve.append(*check_report(self._subject, score, step, curve, self._several, None))
        return self._referee.advises_stop(curve)

    def extras(self) -> dict[str, Any]:
        return {"reports": self._curve.as_dict(self._several)}


def evaluate(objective: Objective, params: dict[str, Any], watcher: Watcher) -> Evaluation:
    start = time.perf_counter()
    returned = objective(params)
    if isinstance(returned, Iterator):
        try:
            evaluation = _drive(returned, watcher)
        finally:
            if hasattr(returned, "close"):  # runs its `finally` blocks
                returned.close()
    else:
        evaluation = Evaluation(*score_and_extras(returned))
    score, extras, _, refusal = evaluation
    if isinstance(watcher, RemoteWatcher):
        score, extras = _portable(score), {name: _portable(each) for name, each in extras.items()}
    return Evaluation(score, extras, time.perf_counter() - start, refusal)


def _portable(value: Any) -> Any:
    """A tensor that has a gradient, or is on a GPU, cannot leave its process."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_portable, value))
    if hasattr(value, "detach"):
        value = value.detach()
    return value.cpu() if hasattr(value, "cpu") else value


def _drive(training: Iterator[Any], watcher: Watcher) -> Evaluation:
    step, score, extras = 0, None, dict[str, Any]()
    while True:
        try:
            # Also after the last step, so that the code below the generator's loop runs.
            yielded = next(training)
        except StopIteration as end:
            if end.value is not None:
                score, more = score_and_extras(end.value)
                extras |= more
            elif not step:
                return Evaluation(
                    None, {}, refusal=AskTellValueError("the objective yielded no score")
                )
            break
        if step == watcher.max_steps:
            break
        step, (score, extras) = step + 1, score_and_extras(yielded)
        try:
            is_stopped = watcher.advises_stop(score, step) and step != watcher.max_steps
            if is_stopped or extras.get("pruned"):
                extras["pruned"] = True
                break
        except AskTellError as refusal:
            return Evaluation(None, {}, refusal=refusal)
    return Evaluation(score, (watcher.extras() if step else {}) | extras)
