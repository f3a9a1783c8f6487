"""One number of rounds for all of a candidate's folds, found while they train.

A fold that picked its own best round would flatter noisy candidates. The minimum of the folds'
mean loss makes the rounds one more hyperparameter, as in the libraries' own `cv` functions.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._common.libraries import final_step, most_rounds
from .._common.scoring import Answers, from_shares, score
from .._dropin.folds import CrossValidation, Fold, new_fold
from .binned import BinnedFolds, Booster

_GROWTH = 1.1  # from one look at the loss to the next
# Training goes on for this share of the best rounds, plus so many; more while one fold decides.
_FIRST_PATIENCE, _LATER_PATIENCE = (0.3, 15), (0.15, 5)
_NO_GAIN = 1e-4  # of the loss
_FAR_BEHIND = 0.02  # of the loss to beat
_FEWEST_TO_GIVE_UP = 50  # rounds
_LOOKS_KEPT = 16  # before a fold's own best; the folds' common best is seldom further back
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass
class _Training:
    booster: Booster
    fold: Fold
    rounds: list[int] = field(default_factory=list)  # at each look
    losses: list[float] = field(default_factory=list)
    predictions: dict[int, Any] = field(default_factory=dict)  # by look
    seconds: float = 0.0


class BoostedRun:
    """A candidate's boosters, one for each fold so far.

    Args:
        to_beat: The best candidate's loss on the first fold, if a run may give up.
        each: Like `map`; it may use threads.
    """

    def __init__(
        self,
        validation: CrossValidation,
        binned: BinnedFolds,
        model: Any,
        params: dict[str, Any],
        to_beat: float | None,
        each: Mapper,
    ) -> None:
        self._validation, self._binned, self._model = validation, binned, model
        self._to_beat, self._each = to_beat, each
        self._patience = validation.given_patience(model)
        self._limit = self._users_limit = most_rounds(final_step(model)[1], params)
        self._trainings: list[_Training] = []
        self._best = 0  # the look with the lowest mean loss

    def add_folds(self, count: int, deadline: float) -> list[Fold]:
        """The results of the next folds, at the best rounds so far."""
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
            if time.time() >= deadline:
                self._limit = reached
                break
            if self._trainings[0].seconds >= self._validation.allowance:  # it limits all folds
                self._limit = self._trainings[0].rounds[-1]
                goal = min(goal, self._limit)
            elif not first and self._cannot_catch_up(self._trainings[0]):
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
        start, fold = time.perf_counter(), new_fold(self._validation.splits[index][0])
        training = _Training(self._binned.start(self._model, index), fold)
        fold["fit_time"] = time.perf_counter() - start
        return training

    def _enough(self, best_rounds: int) -> int:
        share, extra = _FIRST_PATIENCE if len(self._trainings) == 1 else _LATER_PATIENCE
        patience = self._patience or round(share * best_rounds) + extra
        return min(best_rounds + patience, self._limit)

    def _cannot_catch_up(self, training: _Training) -> bool:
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
        doublings = math.log2(self._validation.allowance / training.seconds)
        hoped = gain * min(doublings, 0.5 + 2 * gain / (earlier_gain - gain))
        return bool(now - hoped > self._to_beat + _FAR_BEHIND * abs(self._to_beat))

    def _train(self, training: _Training, goal: int, deadline: float) -> None:
        start, done = time.perf_counter(), training.rounds[-1] if training.rounds else 0
        while done < goal:
            look = min(max(done + min(done + 1, 4), round(done * _GROWTH)), self._users_limit)
            while done < look and (not done or time.time() < deadline):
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
        training.seconds += time.perf_counter() - start
        training.fold["fit_time"] += time.perf_counter() - start

    def _choose_best(self) -> int:
        """Returns the rounds that all folds have reached."""
        looks = min(len(each.rounds) for each in self._trainings)
        losses = np.mean([each.losses[:looks] for each in self._trainings], axis=0)
        kept = min(max(min(each.predictions) for each in self._trainings), looks - 1)
        lowest = losses[kept:].min()
        self._best = kept + int(np.argmax(losses[kept:] <= lowest + _NO_GAIN * abs(lowest)))
        return self._trainings[0].rounds[looks - 1]

    def _assess(self, index: int) -> None:
        training, validation = self._trainings[index], self._validation
        classes = self._binned.classes
        fold, rounds = training.fold, training.rounds[self._best]
        if fold.get("rounds") == rounds or self._best not in training.predictions:
            return
        start, found = time.perf_counter(), training.predictions[self._best]
        answers = Answers(
            self._model,
            lambda method: found if classes is None else from_shares(found, method, classes),
            classes,
        )
        rows = self._binned.scored_rows(index)
        fold["test_scores"] = score(validation.scorer, answers, rows, validation.error_score)
        if validation.targets is not None:
            fold["predictions"] = found
        fold["score_time"] = time.perf_counter() - start
        fold["rounds"], fold["round_time"] = rounds, training.seconds / training.rounds[-1]
        fold["loss"] = training.losses[self._best]
        fold["setup_time"] = self._binned.setup_time(index)
        fold["wants_more"] = self._users_limit > self._limit == rounds
