"""A booster's final fit against the clock: its rows, size of trees, learning rate and rounds."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._boosters.fitting import fit_rounds
from .._common.callbacks import Task
from .._common.libraries import (
    final_step,
    fixed_rounds,
    library_of,
    most_rounds,
    settings_of,
    useful_threads,
    with_aliases,
)
from .._common.rows import Rows
from .._dropin.candidates import Candidate
from .._dropin.folds import CrossValidation

# The best rounds, and the best number of leaves, grow as the rows to these powers.
_ROUNDS_BY_ROWS, _LEAVES_BY_ROWS = 0.4, 0.4
# A smaller learning rate with more rounds gives the same model with less noise. It is too slow
# to search with, but one fit can afford it.
_MOST_SLOWING, _SLOWEST_RATE = 4, 0.01
_ROUNDS_BY_RATE = 1.06  # with less noise, it also overfits later
_MOST_HASTE, _FASTEST_RATE = 4, 0.3
_ENOUGH_ROUNDS = 50  # at a fast rate, for all rows to be worth more than further rounds
_TRIAL_ROUNDS, _TRIAL_SHARE = 5, 0.1  # of a fit that only measures, and of the time left


@dataclass
class _Speed:
    """Seconds for each row."""

    rows: float  # that it was measured on
    setup: float
    round: float


class BoosterRefit:
    """The final fit of one candidate whose folds found its rounds.

    Args:
        sample: Gives so many of the rows.
        is_ours: Whether the parameters are from the built-in space, and so may be adapted.
    """

    def __init__(
        self,
        validation: CrossValidation,
        candidate: Candidate,
        sample: Callable[[int], Rows],
        is_ours: bool,
    ) -> None:
        self._validation, self._candidate, self._sample = validation, candidate, sample
        self._prefix = final_step(validation.estimator)[0]
        self._ours = candidate.params if is_ours else {}
        self._rows, self._all_rows = candidate.mean("rows"), len(validation.rows)
        times = (candidate.mean(key) / self._rows for key in ("setup_time", "round_time"))
        self._speed = _Speed(self._rows, *times)
        self._least_slowing = self._most_slowing = 1.0
        if rate := self._ours.get(f"{self._prefix}learning_rate"):
            self._least_slowing = min(max(1 / _MOST_HASTE, rate / _FASTEST_RATE), 1)
            self._most_slowing = max(min(_MOST_SLOWING, rate / _SLOWEST_RATE), 1)

    def _rounds(self, rows: int, slowing: float) -> float:
        growth = (rows / self._rows) ** _ROUNDS_BY_ROWS
        return float(self._candidate.mean("rounds") * growth * slowing**_ROUNDS_BY_RATE)

    def _seconds(self, rows: float, rounds: float) -> float:
        return rows * (self._speed.setup + rounds * self._speed.round)

    def forecast(self, at_leisure: bool = False) -> float:
        slowing = self._most_slowing if at_leisure else 1
        return self._seconds(self._all_rows, self._rounds(self._all_rows, slowing))

    def _params(self, rows: int) -> dict[str, Any]:
        """With trees as much larger as the rows are more."""
        params, growth = dict(self._candidate.params), (rows / self._rows) ** _LEAVES_BY_ROWS
        if growth > 1.3 and (leaves := f"{self._prefix}num_leaves") in self._ours:
            params[leaves] = round(params[leaves] * growth)
        if (depth := f"{self._prefix}max_depth") in self._ours:
            params[depth] += int(math.log2(max(growth, 1)))
        return params

    def _train(
        self, params: dict[str, Any], rows: Rows, rounds: int, end: float, task: Task
    ) -> tuple[Any, list[float]]:
        bare = self._validation.configured(params)
        rounds = min(rounds, most_rounds(final_step(bare)[1], params, otherwise=rounds))
        model = self._validation.for_table(bare.set_params(**fixed_rounds(bare, rounds)))
        booster = final_step(bare)[1]
        final = {"n_jobs": booster.n_jobs}
        if "n_jobs" not in settings_of(booster):
            booster.n_jobs = useful_threads(len(rows) * rows.width)
        with task.running(rows, model):
            ticks = fit_rounds(model, rows, end)
        final |= with_aliases(booster, {"n_estimators": len(ticks)})
        if library_of(booster) == "xgboost":  # its set_params would reconfigure the fitted model
            vars(booster).update(final)
        else:
            booster.set_params(**final)
        return model, ticks

    def _measure(self, end: float) -> None:
        """On few rows, overheads hide the true speed. A few rounds on more rows show it."""
        for _ in range(2):
            start = time.time()
            affordable = _TRIAL_SHARE * (end - start) / self._seconds(1, _TRIAL_ROUNDS)
            if (rows := int(min(affordable, self._all_rows / 4))) < 2 * self._speed.rows:
                return
            params = self._params(min(8 * rows, self._all_rows))
            _, ticks = self._train(params, self._sample(rows), _TRIAL_ROUNDS, end, Task())
            if len(ticks) > 1:
                each = float(np.median(np.diff(ticks)))
                self._speed = _Speed(rows, max(ticks[0] - start - each, 0) / rows, each / rows)

    def fit(self, end: float, cut_off: float, task: Task) -> tuple[Any, dict[str, Any], int]:
        """Aims for the `time.time()` of `end`. Returns the model, its parameters and its rows."""
        self._measure(end)
        left, rows = end - time.time(), self._all_rows
        while rows > 1.25 * self._rows:  # fewer rows are the last resort
            fewest = min(self._rounds(rows, self._least_slowing) / 2, _ENOUGH_ROUNDS)
            if self._seconds(rows, fewest) <= left:
                break
            rows = round(rows / 1.1)
        if 1.5 * rows > self._all_rows:  # so near that a few rounds less are the smaller loss
            rows = self._all_rows
        affordable = max(left / rows - self._speed.setup, 0) / max(self._speed.round, 1e-15)
        stretch = affordable / self._rounds(rows, 1)
        # Training that the clock cut short gains more from further rounds than from a lower rate.
        further = float(np.clip(stretch, 1, 2)) if self._candidate.mean("wants_more") else 1.0
        slowing = (stretch / further) ** (1 / _ROUNDS_BY_RATE)
        slowing = float(np.clip(slowing, self._least_slowing, self._most_slowing))
        params = self._params(rows)
        if slowing != 1:
            params[f"{self._prefix}learning_rate"] /= slowing
        rounds, sample = math.ceil(self._rounds(rows, slowing) * further), self._sample(rows)
        model, ticks = self._train(params, sample, rounds, cut_off, task)
        params |= fixed_rounds(self._validation.configured(params), len(ticks))
        return model, params, len(sample)
