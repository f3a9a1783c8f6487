"""A booster's final fit against the clock: its rows, size of trees, learning rate and rounds.

It departs from what was scored only in these ways:

- More rows, with more rounds and leaves. Together they grow more slowly than the rows, so a leaf
  has no fewer rows to learn from than it had.
- A lower learning rate, with rounds to match. That takes the same path in smaller steps, whatever
  the objective, but only if the limit on rounds and the clock let it reach the end.
- If time is short, a higher rate, to afford more rows. That can diverge, so it is tried on a fold.

It never plans a shorter path, rate times rounds. Sooner than that, it takes fewer rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._common import clock, libraries
from .._common.callbacks import Task
from .._common.rows import Rows
from .._dropin.candidates import Candidate
from .fitting import Stopwatch
from .validation import BoosterValidation

# The best rounds, and the best number of leaves, grow as the rows to these powers.
_ROUNDS_BY_ROWS, _LEAVES_BY_ROWS = 0.4, 0.4
# A low rate is too slow to search with, but one fit can afford it. The final fit divides the rate
# by at most `_MOST_SLOWING`, and not to below `_SLOWEST_RATE`.
_MOST_SLOWING, _SLOWEST_RATE = 4, 0.01
# The rounds grow as the slowing to this power. It is above 1, as a lower rate overfits later.
_ROUNDS_BY_RATE = 1.06
_MOST_HASTE, _FASTEST_RATE = 4, 0.3
# This many times the scored rows is more than any usual cross-validation leaves out.
_FAR_MORE = 2.5
# This share of the rounds or rows counts as all of them, since the rest adds next to nothing.
_NEARLY_ALL = 0.9
# The true speed is measured on this many rounds, in at most this share of the time left.
_TRIAL_ROUNDS, _TRIAL_SHARE = 5, 0.1


@dataclass
class Fitted:
    model: Any
    params: dict[str, Any]  # the parameters that give this model again
    rows: int
    is_cut_short: bool = False  # whether the clock stopped it short of what was scored


def fit_final(
    validation: BoosterValidation,
    params: dict[str, Any],
    rows: Rows,
    task: Task,
    stopwatch: Stopwatch,
) -> Fitted:
    """Fit any model. A booster is stopped in time, and then has the rounds that it reached."""
    bare = validation.configured(params)
    if not libraries.has_rounds(bare):
        return Fitted(validation.fit(bare, rows, task), params, len(rows))
    booster = libraries.final_step(bare)[1]
    final = {"n_jobs": booster.n_jobs}
    if "n_jobs" not in libraries.settings_of(booster):
        booster.n_jobs = libraries.useful_threads(len(rows) * rows.width)
    model = validation.fit(bare, rows, task, stopwatch)
    if stopwatch.has_rung:
        params = params | libraries.fixed_rounds(bare, len(stopwatch.ticks))
        final |= libraries.fixed_rounds(booster, len(stopwatch.ticks))
    if libraries.library_of(booster) == "xgboost":  # set_params would reconfigure the fitted model
        vars(booster).update(final)
    else:
        booster.set_params(**final)
    return Fitted(model, params, len(rows), stopwatch.has_rung)


class BoosterRefit:
    """The final fit of one candidate whose folds have given its rounds.

    Args:
        sample: Returns a sample of the given number of rows.
        holds: Whether given parameters, on a given number of rows, do no worse on the first fold.
        is_ours: Whether the parameters are from the built-in space, and so may be adapted.
    """

    def __init__(
        self,
        validation: BoosterValidation,
        candidate: Candidate,
        sample: Callable[[int], Rows],
        holds: Callable[[dict[str, Any], int], bool],
        is_ours: bool,
    ) -> None:
        self._validation, self._candidate = validation, candidate
        self._sample, self._holds = sample, holds
        self._model = validation.configured(candidate.params)
        self._prefix, booster = libraries.final_step(self._model)
        self._rows, self._all_rows = candidate.mean("rows"), len(validation.rows)
        self._scored = self._limit = max(round(candidate.mean("rounds")), 1)
        self._adaptable: dict[str, Any] = {}
        searched = candidate.params
        # The estimator's own settings stay as they are if they were scored on most of the rows.
        # Rounds that were not found at the lowest loss say nothing about other rows or rates.
        is_plain = candidate.is_own and self._all_rows < _FAR_MORE * self._rows
        if validation.patience_of(self._model, is_plain):
            if candidate.is_own and is_ours:  # they name their rounds, even if the user set none
                booster, searched = libraries.final_step(validation.estimator)[1], {}
            self._limit = libraries.most_rounds(booster, searched, otherwise=2**31)
            self._adaptable = dict(candidate.params) if is_ours and not is_plain else {}
        if libraries.callbacks_of(booster, validation.rows.params):  # one may set the rate itself
            self._adaptable.pop(f"{self._prefix}learning_rate", None)
        # The times of the set-up and of one round, in seconds per row.
        self._setup = candidate.mean("setup_time") / self._rows
        self._round = max(candidate.mean("round_time") / self._rows, 1e-15)

    def _rounds(self, rows: int, slowing: float = 1) -> float:
        growth = (rows / self._rows) ** _ROUNDS_BY_ROWS
        return float(min(self._scored * growth * slowing**_ROUNDS_BY_RATE, self._limit))

    def _slowing(self, rows: int, affordable: float) -> float:
        """By how much the rate can be lowered, if there is time for so many rounds."""
        rate = self._adaptable.get(f"{self._prefix}learning_rate", _SLOWEST_RATE)
        matched = (max(min(affordable, self._limit), 0) / self._rounds(rows)) ** (
            1 / _ROUNDS_BY_RATE
        )
        return float(max(min(matched, _MOST_SLOWING, rate / _SLOWEST_RATE), 1))

    def _seconds(self, rows: float, rounds: float) -> float:
        return rows * (self._setup + rounds * self._round)

    def forecast(self, at_leisure: bool = False) -> float:
        slowing = self._slowing(self._all_rows, math.inf) if at_leisure else 1
        return self._seconds(self._all_rows, self._rounds(self._all_rows, slowing))

    def _params(self, rows: int, rounds: float, slowing: float = 1) -> dict[str, Any]:
        params, growth = dict(self._candidate.params), (rows / self._rows) ** _LEAVES_BY_ROWS
        if growth > 1.3 and (leaves := f"{self._prefix}num_leaves") in self._adaptable:
            params[leaves] = round(params[leaves] * growth)
        if (depth := f"{self._prefix}max_depth") in self._adaptable:
            params[depth] += int(math.log2(max(growth, 1)))
        if slowing != 1:
            params[f"{self._prefix}learning_rate"] /= slowing
        return params | libraries.fixed_rounds(self._model, min(math.ceil(rounds), self._limit))

    def _measure(self, end: float) -> None:
        """Time a few rounds on more rows, since on few rows overheads hide the true speed."""
        measured = self._rows
        for _ in range(2):
            start, stopwatch = clock.now(), Stopwatch(end)
            affordable = _TRIAL_SHARE * (end - start) / self._seconds(1, _TRIAL_ROUNDS)
            if (rows := int(min(affordable, self._all_rows / 4))) < 2 * measured:
                return
            params = self._params(min(8 * rows, self._all_rows), _TRIAL_ROUNDS)
            fit_final(self._validation, params, self._sample(rows), Task(), stopwatch)
            if len(ticks := stopwatch.ticks) > 1:
                each, measured = max(float(np.median(np.diff(ticks))), 1e-9), rows
                self._setup, self._round = max(ticks[0] - start - each, 0) / rows, each / rows

    def _rows_in_reach(self, end: float) -> tuple[int, float]:
        """The rows that there is time for, and the slowing (at most 1) that affords them."""

        def in_reach(haste: float) -> int:
            rows = (end - clock.now()) / self._seconds(1, self._scored / haste)
            return (
                self._all_rows
                if rows >= _NEARLY_ALL * self._all_rows
                else round(max(rows, self._rows))
            )

        rate = self._adaptable.get(f"{self._prefix}learning_rate", _FASTEST_RATE)
        shortfall = self._seconds(self._all_rows, self._rounds(self._all_rows)) / max(
            end - clock.now(), 1e-9
        )
        haste = min(
            shortfall, _MOST_HASTE, _FASTEST_RATE / rate, in_reach(_MOST_HASTE) / self._rows
        )
        if haste > 1.5:  # less is not worth a trial
            rows = round(self._rows * haste)  # so that the trial takes as long as a fold did
            if self._holds(self._params(rows, self._rounds(rows, 1 / haste), 1 / haste), rows):
                return in_reach(haste), 1 / haste
        return in_reach(1), 1

    def fit(self, end: float, cut_off: float, task: Task) -> Fitted:
        """Fit the model, aiming to finish at the time `end`, and at `cut_off` at the latest."""
        self._measure(end)
        rows, slowing = self._rows_in_reach((end + cut_off) / 2)
        sample = self._sample(rows)
        affordable = min(((end - clock.now()) / rows - self._setup) / self._round, self._limit)
        # Training that the clock cut short gains more from further rounds than from a lower rate.
        further = 1.0
        if self._candidate.mean("wants_more"):
            further = float(np.clip(affordable / self._rounds(rows), 1, 2))
        if slowing == 1:
            slowing = self._slowing(rows, affordable / further)
        while True:
            params = self._params(rows, self._rounds(rows, slowing) * further, slowing)
            stopwatch = Stopwatch(cut_off, partial(self._gives_up, slowing, end, cut_off))
            fitted = fit_final(self._validation, params, sample, task, stopwatch)
            fitted.is_cut_short &= len(stopwatch.ticks) < _NEARLY_ALL * self._scored * slowing
            if not fitted.is_cut_short or slowing <= 1 or clock.now() >= cut_off:
                return fitted
            slowing, task = 1, Task()

    def _gives_up(self, slowing: float, end: float, cut_off: float, ticks: list[float]) -> bool:
        """Stop once it is late and has done enough, or if starting again would get further."""
        needed, spent, left = self._scored * slowing, ticks[-1] - ticks[0], cut_off - ticks[-1]
        if len(ticks) >= needed:
            return ticks[-1] >= (3 * end + cut_off) / 4
        if slowing <= 1 or spent <= _TRIAL_SHARE * left:
            return False
        affordable = left * (len(ticks) - 1) / spent  # the machine may have become busy
        by_going_on = (len(ticks) + affordable) / needed
        return by_going_on < min(_NEARLY_ALL, _NEARLY_ALL * affordable / self._scored)
