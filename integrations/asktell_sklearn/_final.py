"""From a finished search to the models that predict: the best one, and perhaps an ensemble."""

import math
import time

import numpy as np
from sklearn.utils import _safe_indexing

from ._budget.refit import Fitted, Refit, fit_once, with_rounds
from ._common.callbacks import Task
from ._dropin.candidates import Candidate
from ._dropin.loop import SearchLoop
from ._ensemble import Blend, Ensemble

_ENSEMBLE_SHARE, _USUAL_MEMBERS = 0.3, 5  # the most of a time budget that is set aside for them
_CHECKED_ROWS = 300


class FinalFits:
    """`refit` is given only under a time budget."""

    def __init__(self, loop: SearchLoop, refit: Refit | None) -> None:
        self._loop, self.refit = loop, refit

    def time_wanted(self, leader: Candidate, seconds: float) -> float:
        assert self.refit is not None
        alone = self.refit.time_wanted(leader)
        if not self._loop.blends:
            return alone
        return max(alone, min(_USUAL_MEMBERS * alone, _ENSEMBLE_SHARE * seconds))

    def fit(self, best: int, end: float, task: Task) -> tuple[Fitted, Ensemble | None]:
        loop = self._loop
        weights = self._weights(best, end) if loop.blends else {best: 1.0}
        costs = [self._cost(loop.candidates[index]) for index in weights]
        members: dict[int, Fitted] = {}
        for place, index in enumerate(weights):
            candidate, own_task = loop.candidates[index], Task() if members else task
            if self.refit is None:
                params, rows = with_rounds(loop.validation, [candidate])[0], loop.validation.rows
                members[index] = Fitted(fit_once(loop.validation, params, own_task, rows), params)
                continue
            left = end - time.time()
            if not members or costs[place] <= 1.5 * left:  # otherwise, the earlier ones ran late
                share = left * costs[place] / sum(costs[place:])
                members[index] = self.refit.fit(candidate, time.time() + share, own_task)
        if self.refit:
            self.refit.warn_if_partial(members[best])
        if not loop.blends:
            return members[best], None
        kept = np.array([weights[index] for index in members])
        models = [member.model for member in members.values()]
        ensemble, rows = Ensemble(models, kept / kept.sum(), list(members)), loop.validation.rows
        some = np.unique(np.linspace(0, len(rows) - 1, _CHECKED_ROWS, dtype=int))
        ensemble.note_habits(_safe_indexing(rows.X, some))
        return members[best], ensemble

    def _cost(self, candidate: Candidate) -> float:
        return max(self.refit.forecast(candidate), 1e-6) if self.refit else 0.0

    def _weights(self, best: int, end: float) -> dict[int, float]:
        """By index: the best first, and then the others from the heaviest."""
        loop, winner = self._loop, self._loop.candidates[best]
        pool = [
            index
            for index, candidate in enumerate(loop.candidates)
            if candidate.predictions is not None and candidate.rows == winner.rows and index != best
        ]
        if winner.predictions is None or winner.rows != loop.rows or not pool:
            return {best: 1.0}
        pool = [best, *pool]
        blend = Blend(
            [loop.candidates[index].predictions for index in pool],
            loop.validation,
            np.array([self._cost(loop.candidates[index]) for index in pool]),
            end - time.time() - self._cost(winner) if self.refit else math.inf,
        )
        weights = blend.weights
        order = [0, *(1 + np.argsort(-weights[1:], kind="stable"))]
        return {pool[place]: float(weights[place]) for place in order if weights[place]}
