"""Keeping a search in a file, and resuming it only if it is the same search."""

import base64
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NoReturn

import numpy as np

import asktell

from .._budget.sizing import Plan
from .._budget.timed import TimedSearch
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.results import metric_names
from . import fingerprint_v1 as version_1
from .fingerprint import CAPTURED, CODE, SETTINGS, fingerprint

_KEY = "asktell_sklearn"
VERSION = 2
_DESCRIBED = 100  # lists are searched by index, so an edit shows only in what the indices mean
_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
# The share by which a score may differ when it is computed again.
_ROUNDING, _OTHER_VERSIONS = 1e-7, 0.05
_FITS_FOR_NOISE = 8


@dataclass
class _Doubt:
    """How a replay is to be judged, when the hashes cannot tell whether the search is the same."""

    tolerance: float
    allows_noise: bool = True


class Checkpoint:
    """One search's file.

    Args:
        identity: All that the scores depend on.
        old_identity: Gives the same as version 1 hashed it, and whether that left nothing out.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        loop: SearchLoop,
        timed: TimedSearch | None,
        identity: Any,
        old_identity: Callable[[], tuple[Any, bool]],
    ) -> None:
        self._path, self._loop, self._timed = path, loop, timed
        self._old_identity, self._start = old_identity, time.monotonic()
        self._fingerprint = fingerprint(identity)
        self._first: tuple[int, Any] = -1, None
        self._written: tuple[int, ...] | None = None

    def resume(self) -> None:
        if os.path.exists(self._path):
            stored = asktell.load(self._path)
            if (state := stored.metadata.get(_KEY)) is None:
                self._refuse()
            if state.get("version", VERSION) > VERSION:
                raise asktell.AskTellValueError(
                    f"{self._path} is of a newer release; upgrade asktell"
                )
            # A search in which no fit worked has nothing to resume, and the cause may be gone.
            folds = (fold for record in _records(state) for fold in record["folds"])
            if not all(fold["fit_error"] for fold in folds):
                self._adopt(stored, state)
        self.save()

    def _adopt(self, stored: asktell.Optimizer, state: dict[str, Any]) -> None:
        loop = self._loop
        if type(stored) is not type(loop.optimizer) or stored.space != loop.optimizer.space:
            self._refuse()
        loop.optimizer = stored
        for record in _records(state):
            candidate = Candidate(**record, params=loop.params_of(record["trial"]))
            candidate.predictions = _unpacked(candidate.predictions)
            loop.record(candidate)
        doubt = self._check_version_1(state) if state["version"] == 1 else self._check(state)
        if self._timed:
            self._timed.adopt(Plan(**state["plan"]))
            self._timed.spent_before = state["seconds"]
        if doubt is not None and loop.leader is not None:
            self._replay(doubt)

    def _check(self, state: dict[str, Any]) -> _Doubt | None:
        """Refuse what is surely another search. Returns None if it is surely the same."""
        pairs = (state["fingerprint"], self._fingerprint), (state["first"], self._describe_first())
        changed = {part for old, new in pairs for part in new if old[part] != new[part]}
        is_same_python = state["python"] == _PYTHON
        if SETTINGS in changed or (CODE in changed and is_same_python):
            self._refuse()
        if not is_same_python:  # its code reads differently
            return _Doubt(_OTHER_VERSIONS) if changed else None
        return _Doubt(_ROUNDING, allows_noise=CAPTURED not in changed) if changed else None

    def _check_version_1(self, state: dict[str, Any]) -> _Doubt | None:
        loop = self._loop
        identity, is_complete = self._old_identity()
        first = [candidate.params for candidate in loop.candidates[:_DESCRIBED]]
        if self._timed or (state["fingerprint"], state["first"]) != (
            version_1.fingerprint(identity),
            version_1.fingerprint(first),
        ):
            self._refuse()
        # Early stopping has been corrected since, so there only a gross change can be told.
        has_rounds = any(candidate.mean("rounds") for candidate in loop.candidates)
        return None if is_complete else _Doubt(1.0 if has_rounds else _OTHER_VERSIONS)

    def _replay(self, doubt: _Doubt) -> None:
        """Run the best candidate again, and refuse unless it scores as it did."""
        loop = self._loop
        sound = (
            c for c, s in zip(loop.candidates, loop.scores, strict=True) if np.isfinite(s).all()
        )
        best = max((each for each in sound if each.rows == loop.rows), key=loop.standing)
        names = list(metric_names(loop) or [None])

        def scores_of(candidate: Candidate) -> Any:
            return np.array([candidate.scores(name) for name in names])

        def again() -> Any:
            copy = Candidate(best.trial, best.params)
            for _ in best.folds:
                loop.evaluator.advance([copy], 1)
            loop.evaluator.finish(copy)
            return scores_of(copy)

        stored, runs = scores_of(best), [again()]
        # Under a time budget, the clock may have ended a booster's rounds.
        share = max(doubt.tolerance, _OTHER_VERSIONS if best.mean("wants_more") else 0)
        excess = np.abs(runs[0] - stored) - share * np.abs(stored).mean(axis=1, keepdims=True)
        excess = np.where(np.isnan(stored), 0, excess).mean(axis=1)
        noise = np.zeros(len(names))
        while not (excess <= 4 * noise).all():
            if not doubt.allows_noise or (
                len(runs) > 1 and len(runs) * len(best.folds) > _FITS_FOR_NOISE
            ):
                self._refuse()
            # A model without a seed scores differently every time. More runs show by how much.
            runs.append(again())
            noise = np.nan_to_num(np.ptp(runs, axis=0)).max(axis=1)

    def _refuse(self) -> NoReturn:
        raise asktell.AskTellValueError(
            f"the checkpoint {self._path} is of a search with other data, folds, scoring, "
            "estimator, algorithm, space or kind of budget; use another path, and a seeded cv"
        )

    def _describe_first(self) -> Any:
        first = self._loop.candidates[:_DESCRIBED]
        if len(first) != self._first[0]:
            self._first = len(first), fingerprint([candidate.params for candidate in first])
        return self._first[1]

    def save(self, _: Any = None) -> None:
        loop, timed = self._loop, self._timed
        loop.optimizer.metadata[_KEY] = {
            "version": VERSION,
            "python": _PYTHON,
            "fingerprint": self._fingerprint,
            "first": self._describe_first(),
            "candidates": [
                {key: getattr(each, key) for key in ("trial", "folds", "rows", "is_dropped")}
                | {"predictions": _packed(each.predictions)}
                for each in loop.candidates
            ],
            "plan": asdict(timed.plan) if timed and timed.plan else None,
            "seconds": time.monotonic() - self._start + (timed.spent_before if timed else 0),
        }
        if self._written not in (None, _stamp_of(self._path)):
            warnings.warn(
                f"another job writes to {self._path} too. Two AskTellSearchCVs cannot share a "
                "search, and the file keeps only one's results; give each its own",
                stacklevel=1,
            )
        loop.optimizer.save(self._path)
        self._written = _stamp_of(self._path)


def _stamp_of(path: str | os.PathLike[str]) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size


def _records(state: dict[str, Any]) -> list[dict[str, Any]]:
    if state["version"] == 1:
        return [{"trial": at, "folds": folds} for at, folds in enumerate(state["results"])]
    return list(state["candidates"])


def _packed(array: Any) -> Any:
    if array is None:
        return None
    return {"shape": list(array.shape), "f4": base64.b64encode(array.astype("<f4")).decode()}


def _unpacked(packed: Any) -> Any:
    if packed is None:
        return None
    return np.frombuffer(base64.b64decode(packed["f4"]), "<f4").reshape(packed["shape"])
