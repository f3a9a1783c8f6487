"""The estimator's own settings: the candidate that any other must beat, with evidence.

A short budget affords few folds, and the best of many scores on few rows is partly luck.
"""

import math
import warnings
from typing import Any

import numpy as np

from .._boosters.validation import BoosterValidation
from .._common.libraries import final_step, has_rounds, own_values
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.out_of_fold import OutOfFold

# A candidate must lead the own settings by `_TO_WIN` standard errors to win. If they may not win,
# but lead by `_TO_WARN`, the user is warned.
_TO_WIN, _TO_WARN = 1.0, 2.0
_SEPARATE_FOLDS = 5  # further folds test the same rows again, and add little evidence
_JACKKNIFE_PARTS = 8


class OwnSettings:
    """Runs the estimator's own settings, and weighs the leader against them.

    They can win only if the space is the built-in one, or if the user's space holds them.

    A booster's own settings include its rounds, which no proposal does. So they run beside the
    optimizer's candidates. Any other model's are the optimizer's first trial.

    Args:
        constants: The constants of the built-in space, or None if the space is the user's.
    """

    def __init__(
        self, loop: SearchLoop, validation: BoosterValidation, constants: dict[str, Any] | None
    ) -> None:
        self._loop, self._validation = loop, validation
        estimator, space = validation.estimator, loop.space
        self._is_booster = has_rounds(estimator)
        values = own_values(estimator, space.names) | (constants or {})
        is_free = constants is not None and not space.space.require
        point = None if is_free else space.point(values)
        self._may_win = is_free or point is not None
        if not is_free:
            values = {name: values[name] for name in space.params(point or {})} | (constants or {})
        if self._is_booster and not validation.given_patience(estimator):
            values |= own_values(estimator, [f"{final_step(estimator)[0]}n_estimators"])
        self.params = validation.completed(values)
        self._leads: dict[tuple[Candidate, Candidate], float] = {}
        self._yardstick: Candidate | None = None  # their run, if they may not win
        if point is not None and not self._is_booster and constants is None:
            loop.try_next(point)  # a built-in space starts with them anyway

    @property
    def candidate(self) -> Candidate | None:
        """The latest run of the own settings that did not fail, if they may win."""
        runs = (each for each in reversed(self._loop.candidates) if each.is_own)
        return next((each for each in runs if not each.folds[0]["fit_error"]), None)

    @property
    def is_cut_short(self) -> bool:
        """Whether the clock ended their rounds while those still helped."""
        return any(run and run.mean("wants_more") for run in (self.candidate, self._yardstick))

    def claim(self, first: Candidate) -> Candidate:
        """Give the first candidate the exact own settings, which the space only approximates."""
        if self._may_win and not self._is_booster:
            first.params, first.is_own = self.params, True
        return first

    def run(self, deadline: float) -> Candidate | None:
        """Cross-validate a booster's own settings. Returns them if they are to be recorded."""
        loop = self._loop
        if not self._is_booster or self.candidate:
            return None
        own = Candidate(None, self.params, rows=loop.rows, is_own=True)
        with loop.evaluator.tolerating_failures():  # the space may set what they lack
            loop.cross_validate([own], deadline)
        if not own.folds or not np.isfinite(own.scores(loop.metric)).all():
            return None
        if self._may_win:
            return own
        own.predictions, self._yardstick = self._validation.take_predictions(own.folds, False), own
        return None

    def winner(self, leader: Candidate | None) -> Candidate | None:
        """The leader if it is ahead by more than chance explains, or else the own settings."""
        own = self.candidate
        if own is None or leader is None or own is leader or own.rows != leader.rows:
            return leader
        if (leader, own) not in self._leads:
            self._leads[leader, own] = self._lead(leader, own)
        return own if self._leads[leader, own] <= _TO_WIN else leader

    def time_to_weigh(self, leader: Candidate | None) -> float:
        """The seconds that `winner` will take."""
        own = self.candidate
        if own is None or leader is None or own is leader or (leader, own) in self._leads:
            return 0.0
        folds = min(len(leader.folds), len(own.folds))
        scores = 2 * _JACKKNIFE_PARTS * folds if folds < _SEPARATE_FOLDS else 0
        return scores * own.mean("score_time")

    def warn_if_better(self) -> None:
        loop, leader, yardstick = self._loop, self._loop.leader, self._yardstick
        if leader is None or yardstick is None or yardstick.rows != leader.rows:
            return
        if self._lead(yardstick, leader) > _TO_WARN:
            ours, theirs = (each.scores(loop.metric).mean() for each in (yardstick, leader))
            warnings.warn(
                f"the estimator as it was given scored {ours:.6g}, and the best candidate only "
                f"{theirs:.6g}. Its own values are outside param_distributions, so it cannot win",
                stacklevel=6,
            )

    def step_in(self) -> bool:
        """Put the own settings in place of a leader whose final fit failed, if possible."""
        if self.candidate is None or self._loop.leader is None or self._loop.leader.is_own:
            return False
        self._loop.leader = self.candidate
        return True

    def _lead(self, one: Candidate, other: Candidate) -> float:
        """The lead of `one` in standard errors, on the folds that both ran. NaN if one failed."""
        folds = min(len(one.folds), len(other.folds))
        gaps = one.scores(self._loop.metric)[:folds] - other.scores(self._loop.metric)[:folds]
        error = self._error_by_rows(one, other) if folds < _SEPARATE_FOLDS else math.nan
        if math.isnan(error):
            error = gaps.std(ddof=1) / math.sqrt(min(folds, _SEPARATE_FOLDS)) if folds > 1 else 0
        return float(gaps.mean() / max(error, 1e-12 * abs(gaps.mean()), 1e-300))

    def _error_by_rows(self, one: Candidate, other: Candidate) -> float:
        """The standard error of the gap in score, by a jackknife, which works for any scorer."""
        validation = self._validation
        if one.predictions is None or other.predictions is None:
            return math.nan
        tested = OutOfFold(validation, self._loop.metric)
        units = (
            tested.rows if validation.groups is None else np.ravel(validation.groups)[tested.rows]
        )
        parts, gaps = np.unique(units, return_inverse=True)[1] % _JACKKNIFE_PARTS, []
        shared = min(len(one.predictions), len(other.predictions))
        models = [(validation.configured(c.params), c.predictions[:shared]) for c in (one, other)]
        for part in np.unique(parts):
            ours, theirs = (tested.scores(*model, parts != part).mean() for model in models)
            gaps.append(ours - theirs)
        return float(np.std(gaps) * math.sqrt(len(gaps) - 1))
