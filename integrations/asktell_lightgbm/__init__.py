"""Reports each of LightGBM's rounds to a trial, and stops it on advice."""

import math
import warnings
from typing import Any

import asktell

try:
    from lightgbm.callback import CallbackEnv, EarlyStopException
except ImportError as error:
    raise ImportError("asktell_lightgbm needs LightGBM: pip install 'asktell[lightgbm]'") from error

__all__ = ["AskTellCallback"]


class AskTellCallback:
    """A callback for `lightgbm.train`, `lightgbm.cv` and `fit`. Each round is one step.

    Args:
        optimizer: The optimizer that the trial came from.
        trial: The pending trial that this training belongs to, or its id.
        metric: Which of the evaluation metrics to report. By default the first.
        data: The name of the evaluation set. By default the last.

    Attributes:
        score: The latest report, to `tell`.
        stopped: Whether the callback ended the training; tell it as `pruned`.
    """

    def __init__(
        self,
        optimizer: asktell.Optimizer,
        trial: asktell.Trial | int,
        *,
        metric: str | None = None,
        data: str | None = None,
    ) -> None:
        self._optimizer, self._metric, self._data = optimizer, metric, data
        self._trial = trial if isinstance(trial, asktell.Trial) else getattr(trial, "id", trial)
        trial_id: Any = getattr(trial, "id", trial)
        if trial_id not in range(len(optimizer.trials)):
            raise asktell.AskTellValueError(
                f"the optimizer has no trial {trial_id}. A worker process has only a copy of the "
                "optimizer, so use this callback in the main process or in threads"
            )
        self._resumed_at, self._calls = max(optimizer.trials[trial_id].reports, default=0), 0
        self.score, self.stopped = math.nan, False
        self.order = 25  # after the callbacks that log a round, and before `early_stopping`

    def __call__(self, env: CallbackEnv) -> None:
        if not (results := env.evaluation_result_list):
            raise asktell.AskTellValueError(
                "there is nothing to report: give valid_sets or eval_set, and a metric"
            )
        rows = _pick("evaluation set", results, 0, self._data or results[-1][0])
        row = _pick("metric", rows, 1, self._metric or rows[0][1])[0]
        metric, self.score, direction = row[1], float(row[2]), "maximize" if row[3] else "minimize"
        if not self._calls and self._optimizer.direction != direction:
            warnings.warn(f"{metric!r} calls for an optimizer with {direction=}", stacklevel=1)
        self._calls += 1
        # A trial that was interrupted goes on from a saved model, or trains its first rounds again.
        step = env.iteration + 1 if self._resumed_at else self._calls
        if step <= self._resumed_at:
            return
        self._optimizer.report(self._trial, self.score, step=step)
        is_last = env.iteration + 1 == env.end_iteration
        self.stopped = self._optimizer.should_stop(self._trial) and not is_last
        if self.stopped:
            raise EarlyStopException(env.iteration, results)


def _pick(what: str, rows: list[Any], column: int, name: str) -> list[Any]:
    if not (found := [row for row in rows if row[column] == name]):
        names = list(dict.fromkeys(row[column] for row in rows))
        raise asktell.AskTellValueError(f"there is no {what} {name!r}, only {names}")
    return found
