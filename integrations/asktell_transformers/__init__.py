"""Reports the evaluations of a Transformers `Trainer` to a trial, and stops all ranks on advice."""

import math
import warnings
from typing import Any

import asktell

try:
    from torch import distributed
    from transformers import TrainerCallback
except ImportError as error:
    raise ImportError(
        "asktell_transformers needs Transformers: pip install 'transformers[torch]'"
    ) from error

__all__ = ["AskTellCallback"]

# A training that is not counted in epochs has this many steps, unless the trial has `max_steps`.
_PARTS = 100
# Updates seldom divide evenly, so an evaluation may come this share of a step early.
_SLACK = 0.25


class AskTellCallback(TrainerCallback):  # type: ignore[misc]
    """A callback for the `Trainer` of Transformers. Each epoch is one step.

    A training that evaluates or is limited by updates, or has more epochs than `max_steps`, is
    divided into `max_steps` equal parts instead.

    Args:
        optimizer: The trial's optimizer. A rank other than 0 may give None for it and the trial.
        trial: The pending trial that this training belongs to.
        metric: The metric to report. By default `metric_for_best_model`, or else the loss.

    Attributes:
        score: The score of the latest evaluation, to pass to `tell`.
        stopped: Whether the callback ended the training; tell it as `pruned`.
    """

    def __init__(
        self,
        optimizer: asktell.Optimizer | None,
        trial: asktell.Trial | int | None,
        *,
        metric: str | None = None,
    ) -> None:
        self._optimizer, self._metric = optimizer, metric
        trial_id = trial.id if isinstance(trial, asktell.Trial) else trial
        self._trial = None if optimizer is None or trial_id is None else optimizer.trials[trial_id]
        reports = self._trial.reports if self._trial else {}  # an interrupted trial has some
        self._step = max(reports, default=0)
        self.score: float = reports.get(self._step, math.nan)
        self.stopped = False
        self._is_training, self._names = False, set[str]()  # the names of the metrics seen so far

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if args.eval_strategy == "no":
            raise asktell.AskTellValueError(
                'there is nothing to report: give eval_strategy="epoch"'
            )
        ours = None
        if self._trial:  # options that are objects would differ as copies
            ours = {k: v for k, v in self._trial.params.items() if isinstance(v, int | float | str)}
        first, *others = _of_each_rank(args, ours)
        if first is None:
            raise asktell.AskTellValueError("rank 0 needs the optimizer and the trial")
        if any(each not in (None, first) for each in others):
            raise asktell.AskTellValueError(
                "the ranks train with different params. Each runs your script, so give the "
                "optimizer a seed, and tell it no measured cost"
            )
        name, usual = self._metric, args.metric_for_best_model or "loss"
        self._wanted = f"eval_{(name or usual).removeprefix('eval_')}"
        opposite = "minimize" if args.greater_is_better else "maximize"
        if name is None and self._optimizer and self._optimizer.direction == opposite:
            message = f"the optimizer will {opposite} {self._wanted}; give direction= or metric="
            warnings.warn(message, stacklevel=1)
        self._is_training = True

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any, **_: Any) -> None:
        if not self._is_training or not state.global_step:  # as with `eval_on_start`
            return
        self._names.update(name for name in metrics if name.startswith("eval_"))
        if self._wanted not in metrics:  # each of several data sets has its own call
            return
        self.score = _of_each_rank(args, float(metrics[self._wanted]))[0]
        advice, step = False, self._place(args, state)
        if self._optimizer is not None and self._trial and step > self._step:
            self._optimizer.report(self._trial, self.score, step=step)
            self._step, advice = step, self._optimizer.should_stop(self._trial)
        if _of_each_rank(args, advice)[0] and state.global_step < state.max_steps:
            self.stopped = control.should_training_stop = True

    def _place(self, args: Any, state: Any) -> int:
        length = self._trial.max_steps if self._trial else None
        by_epoch = args.eval_strategy == "epoch" and args.max_steps <= 0
        if by_epoch and state.num_train_epochs <= (length or math.inf):
            return math.ceil(float(state.epoch) - 1e-9)
        share, parts = state.global_step / state.max_steps, length or _PARTS
        return parts if share >= 1 else min(int(share * parts + _SLACK), parts - 1)

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._names and self._wanted not in self._names:
            names = sorted(self._names)
            raise asktell.AskTellValueError(f"there is no metric {self._wanted!r}, only {names}")

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._is_training = False
        self.on_step_begin(args, state, control)
        if not self._names and math.isnan(self.score):
            warnings.warn("the training had no evaluation, so its score is NaN", stacklevel=1)


def _of_each_rank(args: Any, value: Any) -> list[Any]:
    if args.world_size == 1 or not distributed.is_initialized():
        return [value]
    values = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values
