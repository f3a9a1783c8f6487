"""Asking for candidates, cross-validating them and telling the results."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

import asktell

from .._common import clock
from .blend import MOST_CANDIDATES, Blend
from .candidates import Candidate, Evaluator
from .distributions import SearchSpace
from .failures import cause_of, raise_for_all
from .folds import Fold
from .race import Race, paired_stderr

# Once a candidate has failed on this many folds in a row, the fault is not the folds'.
_FAILURES = 5
# A search with at most this many fits to go is not checked for being hopeless.
_WORTH_SAVING = 20


class Pace(Protocol):
    """Decides how long a search goes on."""

    def room(self, loop: "SearchLoop") -> float:
        """How many more candidates may start."""

    def deadline(self, loop: "SearchLoop") -> float:
        """The `clock.now()` at which running candidates are cut off."""


class Counted:
    def __init__(self, n_iter: int, timeout: float | None = None) -> None:
        self._n_iter = n_iter
        self._last_start = clock.now() + (math.inf if timeout is None else timeout)

    def room(self, loop: "SearchLoop") -> float:
        is_late = loop.candidates and clock.now() >= self._last_start
        return 0 if is_late else self._n_iter - len(loop.candidates)

    def deadline(self, loop: "SearchLoop") -> float:
        return math.inf


class SearchLoop:
    """The candidates so far, and the steps that add to them.

    Args:
        metric: Picks one of several; by default the first is optimized.
        races: Whether a candidate is dropped once it cannot win.
        tells_cost: Whether the optimizer hears the seconds that all folds would take.
        blends: Whether out-of-fold predictions are kept for an ensemble.
    """

    def __init__(
        self,
        optimizer: asktell.Optimizer,
        space: SearchSpace,
        evaluator: Evaluator,
        metric: str | None = None,
        *,
        races: bool = False,
        tells_cost: bool = False,
        tells_predictions: bool = True,
        blends: bool = False,
    ) -> None:
        self.optimizer, self.space = optimizer, space
        self.evaluator, self.metric = evaluator, metric
        self.races, self.blends = races, blends
        self._tells_cost, self._tells_predictions = tells_cost, tells_predictions
        self.validation = evaluator.validation
        self.candidates: list[Candidate] = []
        self.scores: list[Any] = []  # of each candidate, by fold
        self.leader: Candidate | None = None
        self.rows: int | None = None  # the size of the sample that the folds now train on
        self.first_error: Exception | None = None
        self.listeners: list[Callable[[list[Candidate]], None]] = []  # told of each batch
        self._has_probed = False
        self._blend: Blend | None = None  # of the candidates so far, once it is needed

    @property
    def all_folds(self) -> list[Fold]:
        return [fold for candidate in self.candidates for fold in candidate.folds]

    def params_of(self, trial_id: int) -> dict[str, Any]:
        return self.space.params(self.optimizer.trials[trial_id].params)

    def try_next(self, point: dict[str, Any]) -> bool:
        """Enqueue a point of our own, unless the user's requirements rule it out."""
        try:
            self.optimizer.enqueue(point)
        except asktell.AskTellValueError:
            if not self.optimizer.space.require:
                raise
            return False
        return True

    def ask(self) -> Candidate:
        trial = self.optimizer.ask()
        params = self.validation.completed(self.space.params(trial.params))
        return Candidate(trial.id, params, rows=self.rows)

    def run(self, pace: Pace) -> None:
        while (room := pace.room(self)) > 0:
            if self.candidates and self.leader is None and not self._has_probed:
                self._has_probed = self._stop_if_hopeless(room, pace.deadline(self))
            batch: list[Candidate] = []
            size = self.evaluator.batch_size(self.leader if self.races else None)
            while len(batch) < min(size, room):
                if self.optimizer.trials and self.optimizer.stop_reason not in (None, "budget"):
                    break
                batch.append(self.ask())
            if not batch:
                break
            self.evaluate(batch, pace.deadline(self))

    def _stop_if_hopeless(self, room: float, deadline: float) -> bool:
        """Raise if the first fits' failure has nothing to do with the parameters.

        Many spaces hold combinations that fail, all with one message. So one fold is also tried
        with the estimator as it was given, and with points from all over the space. Returns
        whether it was.
        """
        folds = self.all_folds
        causes = set(map(cause_of, folds))
        if len(causes) > 1 or None in causes or room * len(self.validation.splits) <= _WORTH_SAVING:
            return False
        for params in [self.space.usual(), *self.space.far_apart()]:
            probe = Candidate(None, self.validation.completed(params))
            self.evaluator.advance([probe], 1, deadline)
            self.evaluator.finish(probe)
            if not probe.folds or cause_of(probe.folds[0]) not in causes:
                return True
            folds += probe.folds
        raise_for_all(folds, self.first_error, ", in the same way, so the search stopped early")

    def evaluate(self, batch: list[Candidate], deadline: float, tells: bool = True) -> None:
        """Run the folds that each candidate deserves, and record it."""
        race = self.cross_validate(batch, deadline)
        for candidate in batch:
            trial = candidate.trial if tells else None
            if candidate.folds:
                self._conclude(candidate, race, trial)
            elif trial is not None:  # one that was cut off before the search's end is too slow
                (self.optimizer.fail if clock.now() < deadline else self.optimizer.cancel)(trial)
        for listener in self.listeners:
            listener([candidate for candidate in batch if candidate.folds])

    def cross_validate(self, batch: list[Candidate], deadline: float) -> Race:
        """Run the batch's folds, and return the standings that it raced against."""
        folds, is_stepwise = len(self.validation.splits), self.races or deadline < math.inf
        pairs = zip(self.candidates, self.scores, strict=True)
        race = Race([s for c, s in pairs if c.rows == self.rows] if is_stepwise else [], folds)
        rival = (
            self.leader if self.races and self.leader and self.leader.rows == self.rows else None
        )
        alive = batch
        while clock.now() < deadline and (alive := [c for c in alive if self._goes_on(c, race)]):
            count = max(self.evaluator.workers // len(alive), 1) if is_stepwise else folds
            before = [len(candidate.folds) for candidate in alive]
            self.evaluator.advance(alive, count, deadline, rival)
            alive = [c for c, run in zip(alive, before, strict=True) if len(c.folds) > run]
        for candidate in batch:
            self.evaluator.finish(candidate)
        return race

    def _goes_on(self, candidate: Candidate, race: Race) -> bool:
        scores = candidate.scores(self.metric)
        if len(scores) == len(self.validation.splits):
            return False
        if not self.races or not len(scores):
            return True
        if not np.isfinite(scores).all():  # the fault may be the fold's, while no one has passed it
            return self.leader is None and (len(scores) < _FAILURES or np.isfinite(scores).any())
        if candidate.is_own:  # it runs every fold, since all others are measured against it
            return True
        return not race.is_lost(scores) or (self.blends and self._adds_to_ensemble(candidate))

    def blendable(self) -> list[int]:
        """The candidates whose predictions for all of the present folds are kept."""
        return [
            index
            for index, each in enumerate(self.candidates)
            if each.predictions is not None and each.rows == self.rows and not each.is_dropped
        ]

    def _adds_to_ensemble(self, candidate: Candidate) -> bool:
        """Whether the candidate would improve the blend, even though it cannot win alone."""
        parts = [fold.get("predictions") for fold in candidate.folds]
        pool = [self.candidates[index] for index in self.blendable()]
        if not pool or any(part is None for part in parts):
            return False
        if self._blend is None:
            best_first = [
                each.predictions for each in sorted(pool, key=self.standing, reverse=True)
            ]
            self._blend = Blend(best_first, self.validation)
        return self._blend.gains_from(self.validation.thinned(parts))

    def _conclude(self, candidate: Candidate, race: Race, trial: int | None) -> None:
        for fold in candidate.folds:
            error = fold.pop("exception", None)
            self.first_error = self.first_error or error
        scores, folds = candidate.scores(self.metric), len(self.validation.splits)
        candidate.is_dropped = len(scores) < folds and bool(np.isfinite(scores).all())
        predictions = self.validation.take_predictions(candidate.folds, not candidate.is_own)
        if self.blends or self.rows:
            candidate.predictions = predictions
        if trial is not None:
            extras: dict[str, Any] = {"stderr": self._stderr(scores, race)}
            extras["predictions"] = predictions if self._tells_predictions else None
            extras |= {"cost": candidate.fold_time * folds} if self._tells_cost else {}
            mean = race.estimate(scores) if candidate.is_dropped else scores.mean()
            self.optimizer.tell(trial, mean, **extras)
        self.record(candidate)

    def _stderr(self, scores: Any, race: Race) -> float | None:
        if not np.isfinite(scores).all():
            return None
        if self.races or len(scores) < len(self.validation.splits):
            return race.stderr(scores)
        whole = (s for s in self.scores[-100:] if len(s) == len(scores) and np.isfinite(s).all())
        return paired_stderr(scores, list(whole))

    def record(self, candidate: Candidate) -> None:
        self.candidates.append(candidate)
        self.scores.append(scores := candidate.scores(self.metric))
        is_ahead = self.leader is None or self.standing(candidate) > self.standing(self.leader)
        if is_ahead and np.isfinite(scores).all():
            self.leader = candidate
        if candidate.predictions is not None:
            self._blend = None
            pool = [c for c in self.candidates if c.predictions is not None and not c.is_own]
            if len(pool) > (MOST_CANDIDATES if self.blends else 1):
                min(pool, key=self.standing).predictions = None

    def standing(self, candidate: Candidate) -> tuple[bool, int, float]:
        """A sort key, larger being better: not being dropped, then more rows, then the score."""
        mean = float(candidate.scores(self.metric).mean())
        return not candidate.is_dropped, candidate.rows or 0, mean
