"""The final fit on all rows, shaped to the time that is left."""

import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._common.callbacks import Task
from .._common.libraries import fixed_rounds
from .._common.rows import Rows
from .._deadline import before
from .._dropin.candidates import Candidate
from .._dropin.folds import CrossValidation
from .booster_refit import BoosterRefit
from .samples import Sampler

_LEISURE_SHARE = 0.15  # of the budget, for a booster's lower learning rate
_MARGIN = 1.15  # on a forecast of time
_GRACE = 0.07  # of the budget, by which a final fit may be late before it is cut off
_SAFE_GROWTH = 3.5  # a forecast for more times the rows is first checked on fewer
_WORST_EXPONENT = 2.5
_STEEPER = 0.25  # growth steepens as the data outgrows a cache
_FEWEST_ROWS = 50
_KERNEL_MODULES = "sklearn.svm", "sklearn.kernel_ridge", "sklearn.gaussian_process"


def with_rounds(validation: CrossValidation, candidates: list[Candidate]) -> list[dict[str, Any]]:
    """Each candidate's parameters, with the rounds that its folds found."""
    spellings: dict[Any, dict[str, Any]] = {}  # finding them is slow, and most candidates agree
    found = []
    for candidate in candidates:
        params = dict(candidate.params)
        if rounds := round(candidate.mean("rounds")):
            key = tuple((name, hasattr(v, "get_params") and id(v)) for name, v in params.items())
            if key not in spellings:
                spellings[key] = fixed_rounds(validation.configured(params), 1)
            params |= {name: value and rounds for name, value in spellings[key].items()}
        found.append(params)
    return found


@dataclass
class Fitted:
    model: Any
    params: dict[str, Any]
    rows: int | None = None  # that it was trained on, under a time budget


def fit_once(validation: CrossValidation, params: dict[str, Any], task: Task, rows: Rows) -> Any:
    model = validation.for_table(validation.configured(params))
    with task.running(rows, model):
        model.fit(*rows.args, **rows.params)
    return model


class Refit:
    """Forecasts and makes a candidate's final fit under a time budget.

    Args:
        seconds: The whole budget.
        is_ours: Whether the space is the built-in one.
    """

    def __init__(
        self, validation: CrossValidation, sampler: Sampler, seconds: float, is_ours: bool
    ) -> None:
        self._validation, self._sampler = validation, sampler
        self._seconds, self._is_ours = seconds, is_ours
        self._all_rows = len(validation.rows)
        self._has_kernel = has_kernel(validation.estimator)
        self.exponent = 1.0  # a fit's time grows as the rows to this power

    def _booster(self, candidate: Candidate) -> BoosterRefit | None:
        if not candidate.mean("rounds"):
            return None
        return BoosterRefit(self._validation, candidate, self._sample, self._is_ours)

    def forecast(self, candidate: Candidate) -> float:
        """The seconds of a fit on all rows."""
        if booster := self._booster(candidate):
            return _MARGIN * booster.forecast()
        growth = self._all_rows / candidate.mean("rows")
        return float(_MARGIN * candidate.mean("fit_time") * growth ** (self.exponent + _STEEPER))

    def time_wanted(self, candidate: Candidate) -> float:
        booster = self._booster(candidate)
        at_leisure = _MARGIN * booster.forecast(at_leisure=True) if booster else 0.0
        return max(self.forecast(candidate), min(at_leisure, _LEISURE_SHARE * self._seconds))

    def fit(self, candidate: Candidate, end: float, task: Task) -> Fitted:
        """Aims to finish by the `time.time()` of `end`."""
        if booster := self._booster(candidate):
            spare = (end - time.time()) * (1 - 1 / _MARGIN) / 2
            return Fitted(*booster.fit(end - spare, end + _GRACE * self._seconds / 3, task))
        return self._fit_other(candidate, end, task)

    def _sample(self, size: int) -> Rows:
        rows = self._validation.rows
        if size >= self._all_rows or not self._sampler.is_possible:
            return rows
        return rows.take(self._validation.estimator, self._sampler.take(np.arange(len(rows)), size))

    def _fit_other(self, candidate: Candidate, end: float, task: Task) -> Fitted:
        """Grow the sample while time allows. Each fit sharpens the forecast for the next."""
        size, seconds = candidate.mean("rows"), max(candidate.mean("fit_time"), 1e-6)
        exponent, fitted = self.exponent, None
        if candidate.model is not None:
            fitted = Fitted(candidate.model, candidate.params, candidate.folds[0]["rows"])
        while size < self._all_rows or fitted is None or fitted.model is candidate.model:
            room = max(end - time.time(), 0) / (_MARGIN * seconds)
            goal = self._next_size(size, room, exponent)
            if fitted is not None and goal < min(1.2 * size, self._all_rows):
                break
            rows, start = self._sample(max(goal, _FEWEST_ROWS)), time.time()
            is_whole = len(rows) == self._all_rows
            cut_off = math.inf if fitted is None else end + _GRACE * self._seconds
            work = partial(
                fit_once, self._validation, candidate.params, task if is_whole else Task(), rows
            )
            if (model := before(cut_off, work)) is None:
                break
            fitted = Fitted(model, candidate.params, len(rows))
            took = max(time.time() - start, 1e-6)
            exponent = growth_exponent(size, seconds, len(rows), took)
            size, seconds = len(rows), took
        assert fitted is not None
        return fitted

    def _next_size(self, size: float, room: float, exponent: float) -> int:
        """There is time for `room` fits of this size."""
        growth = self._all_rows / size
        is_worth_a_try = growth < (1.5 if self._has_kernel else 2.1)  # if need be, it is cut off
        if is_worth_a_try or growth**_WORST_EXPONENT <= room:
            return self._all_rows
        if self._has_kernel and growth ** (exponent + _STEEPER) > room:
            room /= 3  # such solvers cannot be cut off, and slow down abruptly once a cache is full
        affordable = min(room ** (1 / (exponent + _STEEPER)), growth)
        if affordable > _SAFE_GROWTH:  # a step that leaves time for a much larger one
            affordable = min(max(_SAFE_GROWTH, room ** (1 / _WORST_EXPONENT) / 2), affordable / 2)
        return round(size * affordable)

    def warn_if_partial(self, fitted: Fitted) -> None:
        if fitted.rows and fitted.rows < self._all_rows:
            warnings.warn(
                f"time_budget={self._seconds:g} was too short to train on all {self._all_rows} "
                f"rows, so the final model has seen {fitted.rows}",
                stacklevel=6,
            )


def has_kernel(estimator: Any) -> bool:
    """Whether some part compares all pairs of rows, in one long call of compiled code."""
    parts = [estimator, *estimator.get_params(deep=True).values()]
    return any(type(part).__module__.startswith(_KERNEL_MODULES) for part in parts)


def growth_exponent(rows: float, seconds: float, more_rows: float, more_seconds: float) -> float:
    """Overheads hide the true growth on few rows, so it is never taken for less than 1.1."""
    ratio = max(more_seconds, 1e-6) / max(seconds, 1e-6)
    return float(np.clip(math.log(ratio) / math.log(max(more_rows / rows, 1.01)), 1.1, 3))
