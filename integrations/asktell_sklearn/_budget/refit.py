"""The final fit on all rows, shaped to the time that is left."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._boosters.fitting import Stopwatch
from .._boosters.refit import BoosterRefit, Fitted, fit_final
from .._boosters.validation import BoosterValidation
from .._common import clock
from .._common.callbacks import Task
from .._common.rows import Rows
from .._dropin.candidates import Candidate
from .._dropin.folds import FoldJob
from .samples import Sampler

# Shares of the budget.
_LEISURE_SHARE = 0.15  # for a booster's lower learning rate
_TRIAL_SHARE = 0.2  # the most for trying a higher learning rate
_ENSEMBLE_SHARE = 0.3
# A final fit may be late by this share, rather than fall short of what was scored.
_GRACE = 0.08

_USUAL_MEMBERS = 5
# Forecasts of time are multiplied by this, for safety.
_MARGIN = 1.15
# A fit on more than this many times the rows so far is preceded by a smaller one, to time it.
_SAFE_GROWTH = 3.5
_WORST_EXPONENT = 2.5
# This is added to a measured exponent, since growth steepens as the data outgrows a cache.
_STEEPER = 0.25
_KERNEL_MODULES = "sklearn.svm", "sklearn.kernel_ridge", "sklearn.gaussian_process"


class Refit:
    """Forecasts and makes a candidate's final fit under a time budget.

    Args:
        seconds: The whole budget.
        is_ours: Whether the space is the built-in one.
        metric: The name of the optimized metric, if there are several.
    """

    def __init__(
        self,
        validation: BoosterValidation,
        sampler: Sampler,
        seconds: float,
        is_ours: bool,
        metric: str | None,
    ) -> None:
        self._validation, self._sampler = validation, sampler
        self._seconds, self._is_ours = seconds, is_ours
        self._metric, self._first_train = metric, validation.splits[0][0]  # not yet a sample
        self._all_rows = len(validation.rows)
        self._has_kernel = has_kernel(validation.estimator)
        self._forecasts: dict[Candidate, tuple[float, float]] = {}
        self.exponent = 1.0  # a fit's time grows as the rows to this power

    def _booster(self, candidate: Candidate) -> BoosterRefit:
        holds = partial(self._holds, candidate)
        return BoosterRefit(self._validation, candidate, self._sample, holds, self._is_ours)

    def _holds(self, scored: Candidate, params: dict[str, Any], rows: int) -> bool:
        split = self._sampler.take(self._first_train, rows), self._validation.splits[0][1]
        validation = replace(self._validation, splits=[split], error_score=None)
        fold = validation.run(FoldJob(params, 0, is_own=True, seconds=_TRIAL_SHARE * self._seconds))
        found = Candidate(None, params, [fold] if fold else []).scores(self._metric)
        return bool(fold and found[0] >= scored.scores(self._metric)[0])

    def forecast(self, candidate: Candidate, at_leisure: bool = False) -> float:
        """The seconds of a fit on all rows; `at_leisure`, with a booster's lower rate."""
        if not candidate.mean("rounds"):
            growth = (self._all_rows / candidate.mean("rows")) ** (self.exponent + _STEEPER)
            return max(float(_MARGIN * candidate.mean("fit_time") * growth), 1e-6)
        if candidate not in self._forecasts:
            booster = self._booster(candidate)
            self._forecasts[candidate] = booster.forecast(), booster.forecast(at_leisure=True)
        return _MARGIN * self._forecasts[candidate][at_leisure]

    def time_wanted(self, candidate: Candidate, blends: bool) -> float:
        at_leisure = min(self.forecast(candidate, at_leisure=True), _LEISURE_SHARE * self._seconds)
        alone = max(self.forecast(candidate), at_leisure)
        return max(alone, blends * min(_USUAL_MEMBERS * alone, _ENSEMBLE_SHARE * self._seconds))

    def fit(self, candidate: Candidate, end: float, last: float, task: Task) -> Fitted:
        """Make the final fit, aiming to finish at the time `end`. The budget ends at `last`."""
        cut_off = max(last, clock.now()) + _GRACE * self._seconds
        end = max(end, clock.now())
        if not candidate.mean("rounds"):
            return self._fit_growing(candidate, end, cut_off, task)
        spare = (end - clock.now()) * (1 - 1 / _MARGIN) / 2
        return self._booster(candidate).fit(end - spare, cut_off, task)

    def _sample(self, size: int) -> Rows:
        rows = self._validation.rows
        if size >= self._all_rows or not self._sampler.is_possible:
            return rows
        return rows.take(self._validation.estimator, self._sampler.take(np.arange(len(rows)), size))

    def _fit_growing(self, candidate: Candidate, end: float, cut_off: float, task: Task) -> Fitted:
        """Grow the sample while time allows. Each fit sharpens the forecast for the next."""
        size, seconds = candidate.mean("rows"), max(candidate.mean("fit_time"), 1e-6)
        exponent, fitted = self.exponent, None
        while fitted is None or size < self._all_rows:
            room = max((end + cut_off) / 2 - clock.now(), 0) / (_MARGIN * seconds)
            goal = self._next_size(size, room, exponent)
            if fitted is None and goal * 1.3 > self._all_rows:  # a little late, but on all rows
                goal = self._all_rows
            if fitted is not None and goal < min(1.2 * size, self._all_rows):
                break
            rows, start = self._sample(goal), clock.now()
            own_task = task if len(rows) == self._all_rows else Task()
            fitted = fit_final(
                self._validation, candidate.params, rows, own_task, Stopwatch(cut_off)
            )
            took = max(clock.now() - start, 1e-6)
            exponent = growth_exponent(size, seconds, len(rows), took)
            size, seconds = len(rows), took
        return fitted

    def _next_size(self, size: float, room: float, exponent: float) -> int:
        """The rows for the next fit, given that there is time for `room` fits of `size` rows."""
        growth = self._all_rows / size
        if growth**_WORST_EXPONENT <= room:
            return self._all_rows
        if self._has_kernel and growth ** (exponent + _STEEPER) > room:
            room /= 3  # such solvers slow down abruptly once a cache is full
        affordable = min(room ** (1 / (exponent + _STEEPER)), growth)
        if affordable > _SAFE_GROWTH:  # a step that leaves time for a much larger one
            affordable = min(max(_SAFE_GROWTH, room ** (1 / _WORST_EXPONENT) / 2), affordable / 2)
        return round(size * max(affordable, 1))

    def warn_if_partial(self, fitted: Fitted) -> None:
        problem = f"time_budget={self._seconds:g} was too short"
        if fitted.is_cut_short:
            warnings.warn(
                f"{problem} for the final model to finish its rounds, so it may be much worse "
                "than best_score_ says",
                stacklevel=6,
            )
        if fitted.rows < self._all_rows:
            warnings.warn(
                f"{problem} to train on all {self._all_rows} rows, so the final model has seen "
                f"{fitted.rows}",
                stacklevel=6,
            )


def has_kernel(estimator: Any) -> bool:
    """Whether some part compares all pairs of rows."""
    parts = [estimator, *estimator.get_params(deep=True).values()]
    return any(type(part).__module__.startswith(_KERNEL_MODULES) for part in parts)


def growth_exponent(rows: float, seconds: float, more_rows: float, more_seconds: float) -> float:
    """The power of the rows by which time grows. It is at least 1.1, as overheads hide growth."""
    ratio = max(more_seconds, 1e-6) / max(seconds, 1e-6)
    return float(np.clip(math.log(ratio) / math.log(max(more_rows / rows, 1.01)), 1.1, 3))
