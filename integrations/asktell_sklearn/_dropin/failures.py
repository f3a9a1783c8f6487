"""Telling the user of failed fits, and early if nothing in the space can work."""

import warnings
from typing import TYPE_CHECKING, NoReturn

from sklearn.exceptions import FitFailedWarning

import asktell

from .folds import Fold

if TYPE_CHECKING:
    from .loop import SearchLoop

_WORTH_SAVING = 20  # fits; a search with fewer to go just runs them


def _cause(fold: Fold) -> str | None:
    """The exception's type and message, without the frames."""
    lines = (fold["fit_error"] or "").rpartition("Traceback (most recent call last):\n")[2]
    return "\n".join(line for line in lines.splitlines() if not line.startswith(" ")) or None


def stop_if_hopeless(loop: "SearchLoop", room: float, deadline: float) -> bool:
    """Raise if the first fits' failure has nothing to do with the parameters.

    Many spaces hold combinations that fail, all with one message. So one fold is also tried with
    the estimator as it was given, and with points from all over the space. Returns whether it was.
    """
    folds = [fold for candidate in loop.candidates for fold in candidate.folds]
    causes = set(map(_cause, folds))
    if len(causes) != 1 or None in causes or room * len(loop.validation.splits) <= _WORTH_SAVING:
        return False
    for params in [loop.space.usual(), *loop.space.far_apart()]:
        fold = loop.validation.run(params, 0, deadline=deadline)
        if fold is None or _cause(fold) not in causes:
            return True
        folds.append(fold)
    _raise_for_all(folds, loop.first_error, ", in the same way, so the search stopped early")


def _details(folds: list[Fold]) -> str:
    by_cause = {_cause(fold): fold["fit_error"] for fold in reversed(folds) if fold["fit_error"]}
    return "\n".join(list(by_cause.values())[:-4:-1])


def _raise_for_all(folds: list[Fold], first: Exception | None, remark: str = "") -> NoReturn:
    raise asktell.AskTellValueError(
        f"All the {len(folds)} fits failed{remark}:\n{_details(folds)}"
    ) from first


def report_failures(loop: "SearchLoop") -> None:
    folds = [fold for candidate in loop.candidates for fold in candidate.folds]
    failed = sum(bool(fold["fit_error"]) for fold in folds)
    if failed == len(folds):
        _raise_for_all(folds, loop.first_error)
    if failed:
        warnings.warn(
            f"{failed} fits failed out of a total of {len(folds)}. Their scores are "
            f"{loop.validation.error_score}; error_score='raise' stops at the first.\n"
            f"{_details(folds)}",
            FitFailedWarning,
            stacklevel=5,
        )


def warn_if_unfinished(loop: "SearchLoop") -> None:
    if loop.leader is not None and loop.leader.is_dropped:
        warnings.warn(
            "time_budget was too short for any candidate to finish its folds; the best ran "
            f"{len(loop.leader.folds)}. Give more time, or a cv of fewer folds",
            stacklevel=5,
        )
