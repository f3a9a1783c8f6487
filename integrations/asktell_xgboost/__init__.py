"""Reports each of XGBoost's rounds to a trial, and stops it on advice."""

import math
import warnings
from typing import Any, Self

import asktell

try:
    from xgboost import Booster
    from xgboost.callback import TrainingCallback
except ImportError as error:
    raise ImportError("asktell_xgboost needs XGBoost: pip install 'asktell[xgboost]'") from error

__all__ = ["AskTellCallback"]

# XGBoost does not tell a callback which way a metric goes. These built-in ones are gains.
_GAINS = ("auc", "aucpr", "map", "ndcg", "pre", "interval-regression-accuracy")


class AskTellCallback(TrainingCallback):
    """A callback for `xgboost.train`, `xgboost.cv` and the estimators. Each round is one step.

    Args:
        optimizer: The optimizer that the trial came from.
        trial: The pending trial that this training belongs to, or its id.
        metric: Which of the evaluation metrics to report. By default the last.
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
        super().__init__()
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

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # a clone of the estimator trains for the same trial

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainingCallback, ()  # a pickled model should not need asktell, or hold the search

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        if not evals_log:
            raise asktell.AskTellValueError("there is nothing to report: give evals or eval_set")
        metrics = _pick("evaluation set", evals_log, self._data)
        latest = _pick("metric", metrics, self._metric)[-1]
        if not self._calls and self._optimizer.direction == "minimize":
            _warn_if_a_gain(self._metric or next(reversed(metrics)))
        self.score = float(latest[0] if isinstance(latest, tuple) else latest)  # cv adds a spread
        self._calls += 1
        # A trial that was interrupted goes on from a saved model, or trains its first rounds again.
        is_resumed = self._resumed_at and isinstance(model, Booster)
        step = model.num_boosted_rounds() if is_resumed else self._calls
        if step > self._resumed_at:
            self._optimizer.report(self._trial, self.score, step=step)
            self.stopped = self._optimizer.should_stop(self._trial)
        if self.stopped and not isinstance(model, Booster):
            model.set_attr(best_iteration=str(epoch))  # `cv` reads it after any stop
        return self.stopped


def _warn_if_a_gain(metric: str) -> None:
    if metric.partition("@")[0].removesuffix("-") in _GAINS:
        warnings.warn(f"{metric!r} calls for an optimizer with direction='maximize'", stacklevel=1)


def _pick(what: str, by_name: dict[str, Any], name: str | None) -> Any:
    if name is not None and name not in by_name:
        raise asktell.AskTellValueError(f"there is no {what} {name!r}, only {list(by_name)}")
    return by_name[next(reversed(by_name)) if name is None else name]
