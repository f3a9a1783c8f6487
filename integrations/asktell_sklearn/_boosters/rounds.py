"""One number of rounds for all of a candidate's folds, found while they train.

A fold that picked its own best round would flatter noisy candidates. The minimum of the folds'
mean loss makes the rounds one more hyperparameter, as in the libraries' own `cv` functions.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._common import clock
from .._common.libraries import final_step, library_of, main_name, most_rounds
from .._common.scoring import score
from .._dropin.candidates import Candidate
from .._dropin.folds import Fold, new_fold
from .binned import BinnedFolds, Booster
from .portfolio import RANGES
from .validation import BoosterValidation

# The rounds grow by this factor from one look at the loss to the next.
_GROWTH = 1.1
# Each pair is a share of the best rounds and a number of rounds more. Training goes on that far
# past the best, which is further while the first fold decides alone.
_FIRST_PATIENCE, _LATER_PATIENCE = (0.3, 15), (0.15, 5)
# A run is not given up as hopeless before it has this many rounds.
_FEWEST_TO_GIVE_UP = 50
# Large predictions are kept for only this many looks before a fold's own best. The folds' common
# best is seldom further back.
_LOOKS_KEPT = 16
# These shape the trees. Any other setting may change what the loss measures.
_LEAVE_THE_LOSS = {
    *RANGES["lightgbm"],
    *RANGES["xgboost"],
    *("seed_per_iteration", "feature_pre_filter"),
    *("n_estimators", "gamma", "min_split_gain", "max_leaves", "colsample_bylevel"),
}
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass
class _Training:
    booster: Booster
    fold: Fold
    rounds: list[int] = field(default_factory=list)  # at each look
    losses: list[float] = field(default_factory=list)
    predictions: dict[int, Any] = field(default_factory=dict)  # by look
    seconds: float = 0.0


def _loss_to_beat(model: Any, candidate: Candidate, rival: Candidate | None) -> float | None:
    """The rival's loss on the first fold, or None if the two losses cannot be compared."""
    if rival is None:
        return None
    library = library_of(final_step(model)[1]) or ""
    for name in candidate.params.keys() | rival.params.keys():
        is_equal = repr(candidate.params.get(name)) == repr(rival.params.get(name))
        if not is_equal and main_name(library, name.rpartition("__")[2]) not in _LEAVE_THE_LOSS:
            return None
    return rival.folds[0].get("loss")


class BoostedRun:
    """A candidate's boosters, one for each fold so far.

    A loss is only ever compared with other losses, or a gain with other gains. Some objectives
    leave a large constant in the loss, so its size means nothing.

    Args:
        rival: The candidate to beat, if a run may give up.
        each: Like `map`; it may use threads.
    """

    def __init__(
        self,
        validation: BoosterValidation,
        binned: BinnedFolds,
        model: Any,
        candidate: Candidate,
        rival: Candidate | None,
        each: Mapper,
    ) -> None:
        self._validation, self._binned, self._model = validation, binned, model
        self._to_beat, self._each = _loss_to_beat(model, candidate, rival), each
        self._patience = validation.given_patience(model)
        self._stops_early = validation.patience_of(model, candidate.is_own) is not None
        self._limit = self._users_limit = most_rounds(final_step(model)[1], candidate.params)
        self._trainings: list[_Training] = []
        self._best = 0  # the look with the lowest mean loss

    def add_folds(self, count: int, deadline: float, allowance: float) -> list[Fold]:
        """The results of the next folds, at the best rounds so far.

        `allowance` is the seconds that one fold may train.
        """
        first = len(self._trainings)
        new = list(self._each(self._start, range(first, first + count)))
        self._trainings += new
        goal = self._enough(self._trainings[0].rounds[self._best]) if first else 1
        while True:
            short = [each for each in self._trainings if not each.rounds or each.rounds[-1] < goal]
            list(self._each(partial(self._train, goal=goal, deadline=deadline), short))
            if first and any(len(each.rounds) <= self._best for each in new):  # out of time
                del self._trainings[first:]
                return []
            reached = self._choose_best()
            goal = self._enough(self._trainings[0].rounds[self._best])
            if reached >= goal:
                break
            if clock.now() >= deadline:
                self._limit = reached
                break
            if self._trainings[0].seconds >= allowance:  # it limits all folds
                self._limit = self._trainings[0].rounds[-1]
                goal = min(goal, self._limit)
            elif not first and self._cannot_catch_up(self._trainings[0], allowance):
                self._limit = self._users_limit = reached
                break
            elif not first:  # one look at a time, to keep within the allowance
                goal = reached + 1
        list(self._each(self._assess, range(first, first + count)))
        return [training.fold for training in new]

    def settle(self) -> None:
        """Score the earlier folds again, where later ones have moved the best rounds."""
        for index in range(len(self._trainings)):
            self._assess(index)

    def _start(self, index: int) -> _Training:
        start, fold = clock.now(), new_fold(self._validation.splits[index][0])
        training = _Training(self._binned.start(self._model, index), fold)
        fold["fit_time"] = clock.now() - start
        return training

    def _enough(self, best_rounds: int) -> int:
        share, extra = _FIRST_PATIENCE if len(self._trainings) == 1 else _LATER_PATIENCE
        patience = self._patience or round(share * best_rounds) + extra
        return min(best_rounds + patience, self._limit) if self._stops_early else self._limit

    def _cannot_catch_up(self, training: _Training, allowance: float) -> bool:
        """Whether it would still trail at the end, if each doubling of the rounds gained less.

        Without this, a model that is too simple creeps on for thousands of rounds.
        """
        rounds = training.rounds[-1]
        if self._to_beat is None or rounds < _FEWEST_TO_GIVE_UP:
            return False
        lowest = np.minimum.accumulate(training.losses)
        quarter, half, now = np.interp([rounds / 4, rounds / 2, rounds], training.rounds, lowest)
        earlier_gain, gain = quarter - half, half - now
        if not 0 < gain < earlier_gain:
            return False
        doublings = math.log2(allowance / max(training.seconds, 1e-9))
        hoped = gain * (1 + min(doublings, 0.5 + 2 * gain / (earlier_gain - gain)))
        return bool(now - hoped > self._to_beat)

    def _train(self, training: _Training, goal: int, deadline: float) -> None:
        start, done = clock.now(), training.rounds[-1] if training.rounds else 0
        while done < goal:
            look = min(max(done + min(done + 1, 4), round(done * _GROWTH)), self._users_limit)
            while done < look and (not done or clock.now() < deadline):
                training.booster.add_round(done)
                done += 1
            if done < look:
                break
            loss, training.predictions[len(training.rounds)] = training.booster.look()
            training.rounds.append(done)
            training.losses.append(math.inf if math.isnan(loss) else loss)
            oldest = min(int(np.argmin(training.losses)), len(training.rounds) - 1) - _LOOKS_KEPT
            if training.predictions[len(training.rounds) - 1].size > 10_000:
                for early in [at for at in training.predictions if at < oldest]:
                    del training.predictions[early]
        training.seconds += clock.now() - start
        training.fold["fit_time"] += clock.now() - start

    def _choose_best(self) -> int:
        """Find the look with the lowest mean loss, and return the rounds that all folds reached."""
        looks = min(len(each.rounds) for each in self._trainings)
        losses = np.mean([each.losses[:looks] for each in self._trainings], axis=0)
        kept = min(max(min(each.predictions) for each in self._trainings), looks - 1)
        self._best = kept + int(losses[kept:].argmin()) if self._stops_early else looks - 1
        return self._trainings[0].rounds[looks - 1]

    def _assess(self, index: int) -> None:
        training, validation = self._trainings[index], self._validation
        fold, rounds = training.fold, training.rounds[self._best]
        if fold.get("rounds") == rounds or self._best not in training.predictions:
            return
        start, found = clock.now(), training.predictions[self._best]
        assert validation.targets is not None
        answers = validation.targets.stand_in(self._model, found)
        rows = self._binned.scored_rows(index)
        fold["test_scores"] = score(validation.scorer, answers, rows, validation.error_score)
        fold["predictions"] = found
        fold["score_time"] = clock.now() - start
        fold["rounds"], fold["round_time"] = rounds, training.seconds / training.rounds[-1]
        fold["loss"] = training.losses[self._best]
        fold["setup_time"] = self._binned.setup_time(index)
        fold["wants_more"] = self._users_limit > self._limit == rounds and fold["loss"] <= min(
            training.losses
        )
