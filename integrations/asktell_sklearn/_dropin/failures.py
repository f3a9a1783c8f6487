"""Telling the user of failed fits."""

import warnings
from typing import Any, NoReturn

from sklearn.exceptions import FitFailedWarning

import asktell

from .folds import Fold


def cause_of(fold: Fold) -> str | None:
    """The exception's type and message, without the frames."""
    lines = (fold["fit_error"] or "").rpartition("Traceback (most recent call last):\n")[2]
    return "\n".join(line for line in lines.splitlines() if not line.startswith(" ")) or None


def _details(folds: list[Fold]) -> str:
    by_cause = {cause_of(fold): fold["fit_error"] for fold in reversed(folds) if fold["fit_error"]}
    return "\n".join(list(by_cause.values())[:-4:-1])


def raise_for_all(folds: list[Fold], first: Exception | None, remark: str = "") -> NoReturn:
    raise asktell.AskTellValueError(
        f"All the {len(folds)} fits failed{remark}:\n{_details(folds)}"
    ) from first


def report_failures(folds: list[Fold], first: Exception | None, error_score: Any) -> None:
    failed = sum(bool(fold["fit_error"]) for fold in folds)
    if failed == len(folds):
        raise_for_all(folds, first)
    if failed:
        warnings.warn(
            f"{failed} fits failed out of a total of {len(folds)}. Their scores are "
            f"{error_score}; error_score='raise' stops at the first.\n{_details(folds)}",
            FitFailedWarning,
            stacklevel=4,
        )
