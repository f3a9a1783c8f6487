"""One call of the objective: timed, and driven step by step if it is a generator."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import AskTellError, AskTellValueError
from ..optimizer import Optimizer, strategy_of
from ..stopping.trial import has_diverged
from ..trials.curves import Curve
from ..trials.outcome import score_and_extras
from ..trials.trial import Trial
from ..trials.verdict import check_report
from .access import stopper_of


class Evaluation(NamedTuple):
    score: Any
    extras: dict[str, Any]
    seconds: float = 0.0
    refusal: AskTellError | None = None  # not raised at once, or `catch` could hide it


class Watcher(Protocol):
    """Takes a trial's reports."""

    max_steps: int | None

    def advises_stop(self, score: Any, step: int) -> bool: ...
    def extras(self) -> dict[str, Any]: ...


class LiveWatcher:
    """For a trial that runs in this process. `guard` makes a call with Ctrl-C held back."""

    def __init__(
        self,
        optimizer: Optimizer,
        trial: Trial,
        abandoned: threading.Event,
        guard: Callable[..., bool] = lambda function, *args: function(*args),
    ) -> None:
        self._optimizer, self._trial = optimizer, trial
        self._abandoned, self._guard = abandoned, guard
        self.max_steps = strategy_of(optimizer).ledger.max_steps

    def advises_stop(self, score: Any, step: int) -> bool:
        return self._abandoned.is_set() or self._guard(self._report, score, step)

    def _report(self, score: Any, step: int) -> bool:
        self._optimizer.report(self._trial, score, step=step)
        return self._optimizer.should_stop(self._trial)

    def extras(self) -> dict[str, Any]:
        return {}


class RemoteWatcher:
    """Goes along to another process or machine, with the rule as it was when the trial began."""

    def __init__(self, optimizer: Optimizer, trial: Trial) -> None:
        ledger = strategy_of(optimizer).ledger
        self.max_steps, self._subject = ledger.max_steps, f"trial {trial.id}"
        self._several, self._curve = ledger.several, Curve(ledger.objectives)
        self._referee = stopper_of(optimizer).referee()
        self._point = ledger.points(np.array([trial.id]))[0]

    def advises_stop(self, score: Any, step: int) -> bool:
        curve, rung = self._curve, self._curve.rung
        curve.append(*check_report(self._subject, score, step, curve, self._several, None))
        if has_diverged(curve):
            return True
        is_news = curve.rung > rung
        return is_news and bool(self._referee and self._referee.advises_stop(curve, self._point))

    def extras(self) -> dict[str, Any]:
        return {"reports": self._curve.as_dict(self._several)}


def evaluate(
    objective: Callable[[dict[str, Any]], Any], params: dict[str, Any], watcher: Watcher
) -> Evaluation:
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
    return evaluation._replace(seconds=time.perf_counter() - start)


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
            if watcher.advises_stop(score, step) or extras.get("pruned"):
                extras["pruned"] = True
                break
        except AskTellError as refusal:
            return Evaluation(None, {}, refusal=refusal)
    return Evaluation(score, (watcher.extras() if step else {}) | extras)
