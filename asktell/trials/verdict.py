"""Checks an `Outcome` before anything is recorded, and decides the state of its trial."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError, warn
from ..support import checks
from ..support.arrays import Array
from ..support.numeric import has_gap
from .curves import LAST_STEP, Curve
from .ledger import Ledger, Verdict
from .outcome import EXTRAS, Outcome
from .trial import COMPLETE, FAILED, PRUNED


def judge(subject: str, score: Any, extras: dict[str, Any], ledger: Ledger, row: Array) -> Verdict:
    """Check what was told, and return it as a verdict.

    `subject` names the trial in errors, and `row` has the codes of the point that ran.
    """
    if isinstance(score, float) and not extras and not ledger.several:  # most calls, so kept short
        return Verdict(COMPLETE if math.isfinite(score) else FAILED, float(score), {})
    if unknown := extras.keys() - EXTRAS.keys():
        raise AskTellTypeError(f"a result has no {min(unknown)!r}; it has {', '.join(EXTRAS)}")
    return _check(subject, Outcome(score, **extras), ledger, row)


def at_best_step(verdict: Verdict, reported: Curve | None, ledger: Ledger) -> Verdict:
    """With `best_step`, the best report replaces a score that is worse or not finite."""
    curve, sign = verdict.curve or reported, ledger.signs.item()
    if curve is None or (best := curve.best_score(sign)) is None:
        return verdict
    told = np.ravel(verdict.score).item()
    if not math.isfinite(told):  # it diverged, so it did not run its course
        extras = {name: values for name, values in verdict.extras.items() if name != "stderr"}
        return Verdict(PRUNED, best, extras, curve=verdict.curve)
    is_kept = verdict.state == FAILED or sign * told <= sign * best
    return verdict if is_kept else verdict._replace(score=best)


def warn_of_slips(verdict: Verdict, reported: Curve | None, ledger: Ledger, row: Array) -> None:
    """Warn of two mistakes in a training loop that would otherwise silently spoil the answer."""
    if (curve := verdict.curve or reported) is None or verdict.state == FAILED:
        return
    if ledger.best_step:
        told = np.ravel(verdict.score).item()
        if at_best_step(verdict, curve, ledger) is not verdict and not curve.has_score(0, told):
            warn(
                "with best_step, a report has taken the place of a told score that was never "
                "reported. Report the same measure that you tell, including its last value"
            )
    elif verdict.state == PRUNED and not ledger.completed:
        length = ledger.declared_length(row)
        if length and max(curve.steps[-1], len(curve.steps)) >= length:
            warn(
                "a trial that ran all of its max_steps was told as pruned, so it cannot be the "
                "best. Give pruned=True only for a trial that stopped early"
            )


def _check(subject: str, outcome: Outcome, ledger: Ledger, row: Array) -> Verdict:
    score: Any
    extras, residuals = {}, None
    if ledger.several:
        score = _per_objective(f"the score of {subject}", outcome.score, len(ledger.signs))
        sound = bool(np.isfinite(score).all())
    else:
        score = checks.number(f"the score of {subject}", outcome.score)
        sound = math.isfinite(score)
    if outcome.stderr is not None:
        sound = sound and not has_gap(outcome.stderr)
        stderr = _per_objective(f"the stderr of {subject}", outcome.stderr, len(ledger.signs))
        if (stderr < 0).any() or (sound and not np.isfinite(stderr).all()):
            raise AskTellValueError(
                f"the stderr of {subject} must be finite and at least 0, not {stderr.squeeze()}"
            )
        extras["stderr"] = stderr
    if outcome.constraints is not None:
        values = _row(f"constraints of {subject}", outcome.constraints)
        known = ledger.extras["constraints"].shape[1] if "constraints" in ledger.extras else 0
        if values.ndim > 1 or known not in (0, len(values)):
            raise AskTellValueError(
                f"the constraints of {subject} have shape {values.shape}, but must be a "
                f"flat list{f' of {known}, as before' if known else ''}"
            )
        extras["constraints"], sound = values, sound and not np.isnan(values).any()
    if not isinstance(outcome.cost, float | None) and has_gap(outcome.cost):
        sound = False
    elif outcome.cost is not None:
        extras["cost"] = np.array([checks.real(f"the cost of {subject}", outcome.cost, 0)])
    curve = None if outcome.reports is None else _curve(subject, outcome.reports, ledger, row)
    if outcome.predictions is not None and ledger.targets is not None:
        residuals = _residuals(subject, outcome.predictions, ledger.targets)
        with np.errstate(over="ignore", invalid="ignore"):
            sound = sound and math.isfinite(np.square(residuals).sum())
    if not sound:
        return Verdict(FAILED, score, extras, curve=curve)
    if checks.flag("pruned", outcome.pruned):
        return Verdict(PRUNED, score, extras, curve=curve)
    return Verdict(COMPLETE, score, extras, residuals, curve)


def check_report(
    subject: str, score: Any, step: Any, curve: Curve, several: bool, max_steps: int | None
) -> tuple[int, list[float]]:
    """Check a report against the earlier ones in `curve`, and return its step and scores."""
    last = curve.steps[-1] if curve.steps else None
    if step is None:
        step = 1 if last is None else last + 1
    step = checks.integer(f"the step of {subject}", step, 0, LAST_STEP)
    if last is not None and step <= last:
        raise AskTellValueError(f"{subject} is at step {last} already, so step {step} goes back")
    if max_steps is not None and step > max_steps:
        raise AskTellValueError(f"step {step} of {subject} is past max_steps={max_steps}")
    if several:
        return step, _per_objective(f"the report of {subject}", score, curve.width).tolist()
    is_plain = type(score) is float
    return step, [score if is_plain else checks.number(f"the report of {subject}", score)]


def _curve(subject: str, reports: Any, ledger: Ledger, row: Array) -> Curve | None:
    if not isinstance(reports, Mapping):
        raise AskTellTypeError(
            f"the reports of {subject} must map steps to scores, not {reports!r:.80}"
        )
    curve, length = Curve(len(ledger.signs)), ledger.declared_length(row)
    for step in sorted(reports, key=partial(checks.integer, f"the step of {subject}")):
        curve.append(*check_report(subject, reports[step], step, curve, ledger.several, length))
    return curve if reports else None


def check_targets(name: str, targets: Any) -> Array:
    """Return the targets as numbers. Text labels become their places in sorted order."""
    if _are_labels(targets):
        targets = np.unique(np.asarray(targets), return_inverse=True)[1]
    given = checks.float_array(name, targets)
    if given.ndim not in (1, 2) or given.size == 0:
        raise AskTellValueError(
            f"{name} must have shape (rows,) or (rows, outputs), not {given.shape}"
        )
    if not np.isfinite(given).all():
        raise AskTellValueError(f"{name} must be finite")
    return given


def _are_labels(targets: Any) -> bool:
    is_flat = isinstance(targets, list | tuple) or getattr(targets, "ndim", 0) == 1
    return is_flat and all(isinstance(label, str) for label in targets)


def _residuals(subject: str, predictions: Any, targets: Array) -> Array:
    """Predictions minus targets. Against labels, a matrix is one column for each class."""
    found, wanted = checks.float_array(f"the predictions of {subject}", predictions), targets
    if found.ndim == 2 and targets.shape == found.shape[:1]:
        classes, index = np.unique(targets, return_inverse=True)
        if found.shape[1] == len(classes) > 1 and (classes % 1 == 0).all():
            wanted = np.eye(len(classes))[index]
            if len(classes) == 2:  # the first column says nothing more
                found, wanted = found[:, 1], wanted[:, 1]
    if found.shape != wanted.shape:
        raise AskTellValueError(
            f"the predictions of {subject} have shape {found.shape}, "
            f"but targets has shape {targets.shape}"
        )
    residuals: Array = (found - wanted).ravel()
    return residuals


def _row(name: str, value: Any) -> Array:
    """Read a row of numbers, each of which may be wrapped in an array of its own."""
    values = np.atleast_1d(checks.float_array(name, value))
    return values.ravel() if values.size == len(values) else values


def _per_objective(name: str, value: Any, count: int) -> Array:
    values = _row(name, value)
    if values.shape == (1,) and np.isnan(values[0]):
        return np.full(count, np.nan)
    if values.shape != (count,):
        raise AskTellValueError(
            f"{name} needs one value for each of the {count} directions, not shape {values.shape}"
        )
    return values
