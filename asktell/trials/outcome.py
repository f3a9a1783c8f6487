"""Checks what `tell` and `add` were given, before anything is recorded."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellValueError
from ..support import checks
from ..support.arrays import Array
from .ledger import History
from .trial import COMPLETE, FAILED, PRUNED


class Outcome(NamedTuple):
    state: int
    score: Any  # a float, or an array with one value for each objective
    stderr: Array | None = None
    constraints: Array | None = None
    residuals: Array | None = None


class Targets:
    """What predictions are compared with."""

    def __init__(self, targets: Any) -> None:
        given = np.asarray(targets)
        if given.ndim not in (1, 2) or given.size == 0:
            raise AskTellValueError(
                f"targets must have shape (rows,) or (rows, outputs), not {given.shape}"
            )
        if given.ndim == 1 and all(isinstance(label, str) for label in given):
            given = np.unique(given, return_inverse=True)[1]
        self.values = checks.float_array("targets", given)
        if not np.isfinite(self.values).all():
            raise AskTellValueError("targets must be finite")

    def residuals(self, subject: str, predictions: Any) -> Array:
        """Predictions minus targets. Against labels, a matrix is one column for each class."""
        found = checks.float_array(f"the predictions of {subject}", predictions)
        wanted = self.values
        if found.shape != wanted.shape and found.ndim == 2 and wanted.shape == found.shape[:1]:
            classes, index = np.unique(wanted, return_inverse=True)
            if found.shape[1] == len(classes) > 1 and (classes % 1 == 0).all():
                wanted = np.eye(len(classes))[index]
                if len(classes) == 2:  # the first column says nothing more
                    found, wanted = found[:, 1], wanted[:, 1]
        if found.shape != wanted.shape:
            raise AskTellValueError(
                f"the predictions of {subject} have shape {found.shape}, "
                f"but targets has shape {self.values.shape}"
            )
        residuals: Array = (found - wanted).ravel()
        return residuals


def check_outcome(
    history: History,
    subject: str,
    score: Any,
    stderr: Any,
    constraints: Any,
    residuals: Array | None,
    pruned: bool,
) -> Outcome:
    objectives = len(history.signs)
    if history.several:
        score = _per_objective(f"the score of {subject}", score, objectives)
        sound = bool(np.isfinite(score).all())
    else:
        score = checks.number(f"the score of {subject}", score)
        sound = math.isfinite(score)
    if stderr is not None:
        stderr = _per_objective(f"the stderr of {subject}", stderr, objectives)
        if (stderr < 0).any() or (sound and not np.isfinite(stderr).all()):
            raise AskTellValueError(
                f"the stderr of {subject} must be finite and at least 0, not {stderr.squeeze()}"
            )
    if constraints is not None:
        constraints = np.atleast_1d(checks.float_array(f"constraints of {subject}", constraints))
        known = history.constraints.shape[1]
        if constraints.ndim > 1 or known not in (0, len(constraints)):
            raise AskTellValueError(
                f"the constraints of {subject} have shape {constraints.shape}, but must be a "
                f"flat list{f' of {known}, as before' if known else ''}"
            )
        sound = sound and not np.isnan(constraints).any()
    if residuals is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            sound = sound and math.isfinite(np.square(residuals).sum())
    state = FAILED if not sound else PRUNED if checks.flag("pruned", pruned) else COMPLETE
    return Outcome(state, score, stderr, constraints, residuals if state == COMPLETE else None)


def _per_objective(name: str, value: Any, count: int) -> Array:
    values = np.atleast_1d(checks.float_array(name, value))
    if values.shape == (1,) and np.isnan(values[0]):
        return np.full(count, np.nan)
    if values.shape != (count,):
        raise AskTellValueError(
            f"{name} needs one value for each of the {count} directions, not shape {values.shape}"
        )
    return values
