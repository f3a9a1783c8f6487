"""The scores that trials report as they train."""

import math
from array import array
from collections import deque
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.records import refuse_unknown

LAST_STEP = 2**53  # beyond it, floats cannot tell steps apart
# Once the long curves of finished trials hold more than `_MOST_KEPT` reports, the oldest are
# thinned to about `_THINNED` each.
_MOST_KEPT, _THINNED = 500_000, 100
# The curve forecast is renewed once this share of all steps, or this many trials, are new.
_REFIT_SHARE, _REFIT_TRIALS = 1 / 24, 64
_COLUMNS = {"steps": "q", "scores": "d"}


class Curve:
    """One trial's reports. `scores` is flat, with `width` objectives to a row."""

    __slots__ = ("scores", "steps", "width")

    def __init__(self, width: int) -> None:
        self.width = width
        self.steps, self.scores = array("q"), array("d")

    @property
    def latest(self) -> Sequence[float]:
        return self.scores[-self.width :]

    def append(self, step: int, scores: Sequence[float]) -> None:
        self.steps.append(step)
        self.scores.extend(scores)

    def has_score(self, objective: int, score: float) -> bool:
        """Whether `score` is a report or the mean of all, as of folds, to single precision."""
        reported = self.scores[objective :: self.width]
        candidates = chain([sum(reported) / len(reported)], reversed(reported))
        return any(math.isclose(each, score, rel_tol=1e-6) for each in candidates)

    def best_score(self, sign: float) -> float | None:
        """The best finite report of a single objective, or None if there is none."""
        return (min if sign > 0 else max)(filter(math.isfinite, self.scores), default=None)

    def step_of(self, scores: Array, *, prefers_last: bool) -> int | None:
        """The step at which `scores` was reported, to single precision, or None.

        Of equal reports it is the first, unless `prefers_last` is set and the last is one of them.
        """
        with np.errstate(over="ignore"):
            gaps = np.abs(np.reshape(self.scores[:], (-1, self.width)) - scores)
        gaps = np.where(gaps <= 1e-6 * np.abs(scores), gaps, np.inf).max(axis=1)
        row = int(gaps.argmin())
        if gaps[row] == np.inf:
            return None
        return self.steps[-1 if prefers_last and gaps[-1] == gaps[row] else row]

    def thin(self) -> None:
        """Keep an even sample of the reports, and both extremes: either may be the told score."""
        scores = np.reshape(self.scores[:], (-1, self.width))
        finite = np.isfinite(scores)
        extremes = [np.where(finite, sign * scores, np.inf).argmin(axis=0) for sign in (1, -1)]
        spread = np.linspace(0, len(self.steps) - 1, _THINNED).round().astype(int)
        first = [0, 1]  # their spacing shows where training began
        rows = np.unique(np.concatenate([first, spread, *extremes]))
        self.steps = array("q", np.array(self.steps)[rows].tobytes())
        self.scores = array("d", scores[rows].tobytes())

    def as_dict(self, as_tuples: bool) -> dict[int, Any]:
        columns = (self.scores[index :: self.width] for index in range(self.width))
        scores = zip(*columns, strict=True) if as_tuples else self.scores
        return dict(zip(self.steps, scores, strict=True))


class Curves(dict[int, Curve]):
    """The curves by trial id, and the order in which they came to an end."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.ended = array("q")  # of complete and pruned trials
        # By place in `ended` and objective: whether the told score is one of the reports.
        self.on_curve = array("b")
        self.steps_spent = 0  # by the trials in `ended`
        # What the forecast is made from: the length of `ended`, `steps_spent`, and the best trial.
        self.basis: tuple[int, int, int | None] = (0, 0, None)
        self.thinnings = 0  # how often old curves were thinned, which also renews the forecast
        self._whole: deque[int] = deque()  # long finished curves, oldest first
        self._whole_reports = 0

    def end(self, trial_id: int, scores: Array | None, best_id: int | None) -> None:
        """A trial with a curve has finished. `scores` is None if it failed or was cancelled."""
        curve = self[trial_id]
        if scores is not None:
            self.ended.append(trial_id)
            self.on_curve.extend(map(curve.has_score, range(self.width), scores))
            self.steps_spent += max(curve.steps[-1], 1)
            count, steps, _ = self.basis
            is_due = self.steps_spent - steps >= _REFIT_SHARE * self.steps_spent
            if is_due or len(self.ended) - count >= _REFIT_TRIALS:
                self.basis = len(self.ended), self.steps_spent, best_id
        if len(curve.steps) > _THINNED:
            self._keep_whole(trial_id)
            # The forecast reads these curves, so it cannot outlive a change to them.
            if self._thin_oldest(sparing=(trial_id, best_id)) and self.ended:
                self.basis = len(self.ended), self.steps_spent, best_id
                self.thinnings += 1

    def _keep_whole(self, trial_id: int) -> None:
        self._whole.append(trial_id)
        self._whole_reports += len(self[trial_id].steps)

    def _thin_oldest(self, sparing: tuple[int | None, ...]) -> bool:
        """Returns whether any curve was thinned."""
        count = len(self._whole)
        while self._whole_reports > _MOST_KEPT:
            oldest = next((each for each in self._whole if each not in sparing), None)
            if oldest is None:
                break
            self._whole.remove(oldest)
            self._whole_reports -= len(self[oldest].steps)
            self[oldest].thin()
        return len(self._whole) < count

    def dump(self) -> dict[str, Any]:
        columns = {
            name: np.frombuffer(bytearray().join(getattr(c, name) for c in self.values()), code)
            for name, code in _COLUMNS.items()
        }
        return columns | {
            "ids": np.fromiter(self, np.int64),
            "lengths": np.fromiter((len(curve.steps) for curve in self.values()), np.int64),
            "ended": np.array(self.ended),
            "on_curve": np.array(self.on_curve),
            "basis": list(self.basis),
            "whole": list(self._whole),
            "thinnings": self.thinnings,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        # Earlier releases stored "marks", which are now worked out from the reports.
        refuse_unknown(stored, [*self.dump(), "marks"])
        row, self.thinnings = 0, stored.get("thinnings", 0)
        for trial_id, length in zip(
            stored["ids"].tolist(), stored["lengths"].tolist(), strict=True
        ):
            curve = self[trial_id] = Curve(self.width)
            curve.steps.frombytes(stored["steps"][row : row + length].tobytes())
            scores = stored["scores"][row * self.width : (row + length) * self.width]
            curve.scores.frombytes(scores.tobytes())
            row += length
        self.ended.frombytes(stored["ended"].tobytes())
        self.on_curve.frombytes(stored["on_curve"].tobytes())
        self.steps_spent = sum(max(self[each].steps[-1], 1) for each in self.ended)
        self.basis = tuple(stored["basis"])
        for trial_id in stored["whole"]:
            self._keep_whole(trial_id)
