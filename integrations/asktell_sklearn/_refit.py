"""The final fit on all rows, shaped to the time that is left."""

import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ._callbacks import Task
from ._candidates import Candidate
from ._deadline import before
from ._early_stopping import fit_rounds
from ._folds import CrossValidation
from ._libraries import final_step, fixed_rounds, most_rounds, with_aliases
from ._rows import Rows
from ._samples import Sampler

_ROUNDS_BY_ROWS = 0.4  # the best rounds grow as the rows to this power
# A smaller learning rate with more rounds gives the same model with less noise. It is too slow
# to search with, but one fit can afford it.
_MOST_SLOWING, _SLOWEST_RATE, _SLOWING_SHARE = 4, 0.01, 0.15
_ROUNDS_BY_RATE = 1.06  # with less noise, it also overfits later
_MOST_HASTE, _FASTEST_RATE = 3, 0.3
_MARGIN = 1.15  # on a forecast of time
_GRACE = 0.07  # of the budget, by which a final fit may be late before it is cut off
MOST_GROWTH = 8  # a forecast for more times the rows is first checked on fewer
_FEWEST_ROWS = 50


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
    """
    Args:
        seconds: The whole budget.
        owns_rate: Whether a booster's learning rate is ours to choose.
    """

    def __init__(
        self, validation: CrossValidation, sampler: Sampler, seconds: float, owns_rate: bool
    ) -> None:
        self._validation, self._sampler = validation, sampler
        self._seconds, self._owns_rate = seconds, owns_rate
        self._prefix = final_step(validation.estimator)[0]
        self._all_rows = len(validation.rows)
        self.exponent = 1.0  # a fit's time grows as the rows to this power

    def forecast(self, candidate: Candidate, rows: int | None = None, stretch: float = 1) -> float:
        """The seconds of a fit on so many rows; for a booster, with `stretch` times the rounds."""
        growth = (rows or self._all_rows) / candidate.mean("rows")
        if not candidate.mean("rounds"):
            return float(_MARGIN * candidate.mean("fit_time") * growth**self.exponent)
        training = candidate.mean("round_time") * candidate.mean("rounds") * stretch
        return float(
            _MARGIN * growth * (candidate.mean("setup_time") + training * growth**_ROUNDS_BY_ROWS)
        )

    def time_wanted(self, candidate: Candidate) -> float:
        slowest = self.forecast(candidate, stretch=self._stretches(candidate)[1] ** _ROUNDS_BY_RATE)
        return max(self.forecast(candidate), min(slowest, _SLOWING_SHARE * self._seconds))

    def _stretches(self, candidate: Candidate) -> tuple[float, float]:
        """The least and the most by which the learning rate may be divided."""
        if not self._owns_rate or not candidate.mean("rounds"):
            return 1, 1
        rate = candidate.params[f"{self._prefix}learning_rate"]
        least = min(max(1 / _MOST_HASTE, rate / _FASTEST_RATE), 1)
        return least, max(min(_MOST_SLOWING, rate / _SLOWEST_RATE), 1)

    def fit(self, candidate: Candidate, end: float, task: Task) -> Fitted:
        """Aims to finish by the `time.time()` of `end`."""
        method = self._fit_booster if candidate.mean("rounds") else self._fit_other
        return method(candidate, end, task)

    def _sample(self, size: int) -> Rows:
        rows = self._validation.rows
        if size >= self._all_rows or not self._sampler.is_possible:
            return rows
        return rows.take(self._validation.estimator, self._sampler.take(np.arange(len(rows)), size))

    def _fit_booster(self, candidate: Candidate, end: float, task: Task) -> Fitted:
        validation, left = self._validation, end - time.time()
        least, most = self._stretches(candidate)
        size = self._all_rows
        # Fewer rows are the last resort, after a faster rate and then half of the rounds.
        while (
            size > candidate.mean("rows") * 1.25
            and self.forecast(candidate, size, least / 2) > left
        ):
            size = round(size / 1.1)
        setup = self.forecast(candidate, size, 0)
        affordable = (left - setup) / (self.forecast(candidate, size) - setup)
        # Training that the clock cut short gains more from further rounds than from a lower rate.
        further = float(np.clip(affordable, 1, 2)) if candidate.mean("wants_more") else 1.0
        slowing = float(np.clip(max(affordable / further, 0) ** (1 / _ROUNDS_BY_RATE), least, most))
        params = dict(candidate.params)
        if slowing != 1:
            params[f"{self._prefix}learning_rate"] /= slowing
        growth = (size / candidate.mean("rows")) ** _ROUNDS_BY_ROWS
        rounds = math.ceil(candidate.mean("rounds") * growth * slowing**_ROUNDS_BY_RATE * further)
        bare = validation.configured(params)
        rounds = min(rounds, most_rounds(final_step(bare)[1], params, otherwise=rounds))
        bare.set_params(**fixed_rounds(bare, rounds))
        model, rows = validation.for_table(bare), self._sample(size)
        with task.running(rows, model):
            rounds = fit_rounds(model, rows, end + _GRACE * self._seconds / 2)
        params |= fixed_rounds(validation.configured(params), rounds)
        booster = final_step(bare)[1]
        for name in with_aliases(booster, {"n_estimators": rounds}):
            if name == "n_estimators":  # XGBoost's set_params would reconfigure the fitted model
                booster.n_estimators = rounds
            else:
                booster.set_params(**{name: rounds})
        return Fitted(model, params, len(rows))

    def _fit_other(self, candidate: Candidate, end: float, task: Task) -> Fitted:
        """Grow the sample while time allows. Each fit sharpens the forecast for the next."""
        size, seconds = candidate.mean("rows"), max(candidate.mean("fit_time"), 1e-6)
        exponent, fitted = self.exponent, None
        if candidate.model is not None:
            fitted = Fitted(candidate.model, candidate.params, candidate.folds[0]["rows"])
        while True:
            room = max(end + _GRACE * self._seconds / 2 - time.time(), 0) / (_MARGIN * seconds)
            goal = min(size * room ** (1 / exponent), self._all_rows)
            if fitted is None or size * 1.5 > self._all_rows:  # all rows are worth a try
                goal = self._all_rows if size * 1.5 > self._all_rows else max(goal, _FEWEST_ROWS)
            elif goal < 1.2 * size:
                return fitted
            is_last = goal <= MOST_GROWTH * size
            rows, start = (
                self._sample(round(goal if is_last else size * MOST_GROWTH / 2)),
                time.time(),
            )
            cut_off = math.inf if fitted is None else end + _GRACE * self._seconds
            step = task if is_last else Task()
            done = before(
                cut_off, partial(fit_once, self._validation, candidate.params, step, rows)
            )
            if done is None:
                assert fitted is not None
                return fitted
            fitted, took = Fitted(done, candidate.params, len(rows)), time.time() - start
            if is_last or len(rows) == self._all_rows:
                return fitted
            exponent = growth_exponent(size, seconds, len(rows), took)
            size, seconds = len(rows), max(took, 1e-6)

    def warn_if_partial(self, fitted: Fitted) -> None:
        if fitted.rows and fitted.rows < self._all_rows:
            warnings.warn(
                f"time_budget={self._seconds:g} was too short to train on all {self._all_rows} "
                f"rows, so the final model has seen {fitted.rows}",
                stacklevel=6,
            )


def growth_exponent(rows: float, seconds: float, more_rows: float, more_seconds: float) -> float:
    """Overheads hide the true growth on few rows, so it is never taken for less than 1.1."""
    ratio = max(more_seconds, 1e-6) / max(seconds, 1e-6)
    return float(np.clip(math.log(ratio) / math.log(max(more_rows / rows, 1.01)), 1.1, 3))
