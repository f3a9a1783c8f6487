"""Reports Lightning's validations to a trial, and stops all of its ranks on advice."""

import json
import math
import os
import tempfile
import warnings
import weakref
from pathlib import Path
from typing import Any

import asktell

try:
    from lightning.pytorch import Callback
except ImportError:
    try:
        from pytorch_lightning import Callback
    except ImportError as error:
        raise ImportError("asktell_lightning needs Lightning: pip install lightning") from error

__all__ = ["AskTellCallback"]

# A training that is not counted in epochs has this many steps, unless the trial has `max_steps`.
_PARTS = 100
# Batches seldom divide evenly, so a validation may come this share of a step early.
_SLACK = 0.25


class AskTellCallback(Callback):  # type: ignore[misc]
    """A callback for Lightning's `Trainer`. Each epoch is one step.

    A training that validates within its epochs, is limited by updates, or has more epochs than
    `max_steps`, is divided into `max_steps` equal parts instead.

    Args:
        optimizer: The trial's optimizer. A rank other than 0 may give None for it and the trial.
        trial: The pending trial that this training belongs to.
        metric: The name under which the module logs its validation score.
    """

    def __init__(
        self,
        optimizer: asktell.Optimizer | None,
        trial: asktell.Trial | int | None,
        *,
        metric: str = "val_loss",
    ) -> None:
        self._optimizer, self._metric = optimizer, metric
        trial_id = trial.id if isinstance(trial, asktell.Trial) else trial
        self._trial = None if optimizer is None or trial_id is None else optimizer.trials[trial_id]
        reports = self._trial.reports if self._trial else {}  # an interrupted trial has some
        self._step = max(reports, default=0)
        self._score: float = reports.get(self._step, math.nan)
        self._stopped, self._batches, self._validated_at = False, 0, 0
        # Spawned or forked ranks get a copy of this object, and report back through a file.
        descriptor, self._notes = tempfile.mkstemp(prefix="asktell-")
        os.close(descriptor)
        self._owner = os.getpid()
        weakref.finalize(self, _remove, self._notes, self._owner)

    @property
    def score(self) -> float:
        """The score of the latest validation, to pass to `tell`."""
        self._read_notes()
        return self._score

    @property
    def stopped(self) -> bool:
        """Whether the callback ended the training; tell it as `pruned`."""
        self._read_notes()
        return self._stopped

    def __deepcopy__(self, memo: Any) -> "AskTellCallback":
        return self  # a copy of the trainer trains for the same trial

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.enable_validation:
            raise asktell.AskTellValueError("there is nothing to report: give validation data")
        self._validated_at, ours = trainer.global_step, None
        if self._trial:  # options that are objects would differ as copies
            ours = {k: v for k, v in self._trial.params.items() if isinstance(v, int | float | str)}
        if (firsts := trainer.strategy.broadcast(ours)) is None:
            raise asktell.AskTellValueError("rank 0 needs the optimizer and the trial")
        if trainer.strategy.reduce_boolean_decision(ours not in (None, firsts), all=False):
            raise asktell.AskTellValueError(
                "the ranks train with different params. Each runs your script, so give the "
                "optimizer a seed, and tell it no measured cost"
            )

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._batches = batch_idx + 1

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit":
            return
        logged = trainer.callback_metrics
        score = float(logged[self._metric]) if self._metric in logged else None
        if (score := trainer.strategy.broadcast(score)) is None:
            raise asktell.AskTellValueError(
                f"there is no metric {self._metric!r}, only {[*logged]}"
            )
        step, is_last = self._place(trainer)
        advice = trainer.strategy.broadcast(self._report(score, step))
        self._stopped, self._validated_at = (
            (self._stopped or advice) and not is_last,
            trainer.global_step,
        )
        trainer.should_stop = trainer.should_stop or self._stopped
        self._write_note(trainer)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        went_on = trainer.global_step > self._validated_at
        if went_on and trainer.current_epoch == trainer.max_epochs:
            self._stopped = False  # `min_epochs` has kept it going to its end
            self._write_note(trainer)
        if went_on and not self._stopped:
            _warn(
                "the training went on after its last validation, so the trial's score is an "
                "earlier one, or NaN. End it on a validation, or tell that of `trainer.validate`"
            )
        elif self._trial and not self._step:
            _warn(
                "no validation reached a step, so no trial can be stopped. Give the Trainer the "
                "max_epochs or max_steps of a full training"
            )

    def _write_note(self, trainer: Any) -> None:
        if trainer.is_global_zero and os.getpid() != self._owner:
            with open(self._notes, "a") as notes:
                print(json.dumps([self._score, self._step, self._stopped]), file=notes)

    def _place(self, trainer: Any) -> tuple[int, bool]:
        """The step that training has reached, and whether it is at its end."""
        part = 1 if trainer.is_last_batch else self._batches / trainer.num_training_batches
        epochs, most_epochs = trainer.current_epoch + part, trainer.max_epochs or -1
        share = max(epochs / most_epochs, trainer.global_step / trainer.max_steps)  # -1 is no limit
        length = self._trial.max_steps if self._trial else None
        interval = getattr(trainer, "val_check_interval", None)  # missing if it is a time
        by_epoch = isinstance(interval, float) and interval == 1 and trainer.max_steps < 0
        if share <= 0 or (by_epoch and most_epochs <= (length or math.inf)):
            return min(int(epochs), length or int(epochs)), share >= 1
        parts = length or _PARTS
        return (parts, True) if share >= 1 else (min(int(share * parts + _SLACK), parts - 1), False)

    def _report(self, score: float, step: int) -> bool:
        """Report a step that the trial does not have yet, and return whether to stop."""
        self._score = score
        if self._optimizer is None or self._trial is None or step <= self._step:
            return False
        self._optimizer.report(self._trial, score, step=step)
        self._step = step
        return self._optimizer.should_stop(self._trial)

    def _read_notes(self) -> None:
        notes = Path(self._notes)
        if os.getpid() == self._owner and notes.exists() and (lines := notes.read_text()):
            notes.write_text("")
            for score, step, stopped in map(json.loads, lines.splitlines()):
                self._report(score, step)
                self._stopped = stopped


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        Path(path).unlink(missing_ok=True)
