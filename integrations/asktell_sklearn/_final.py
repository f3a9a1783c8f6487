"""From a finished search to the models that predict: the best one, and perhaps an ensemble."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np

from ._boosters.refit import Fitted
from ._boosters.validation import BoosterValidation
from ._budget.refit import Refit
from ._common import clock
from ._common.callbacks import Task
from ._dropin.blend import Blend
from ._dropin.loop import SearchLoop
from ._dropin.out_of_fold import OutOfFold
from ._ensemble import Ensemble

_ROUNDING = 1e-4  # the share by which a score may differ when it is computed from kept predictions


class FinalFits:
    """Fits the final models. Under a time budget, `refit` is given, and `end` is when it ends."""

    def __init__(
        self, loop: SearchLoop, validation: BoosterValidation, refit: Refit | None, end: float
    ) -> None:
        self._loop, self._validation, self._refit, self._end = loop, validation, refit, end

    def fit(self, best: int, task: Task) -> tuple[Fitted, Ensemble | None]:
        loop = self._loop
        weights = self._weights(best) if loop.blends else {best: 1.0}
        costs = [self._cost(index) for index in weights]
        members: dict[int, Fitted] = {}
        for place, index in enumerate(weights):
            share = costs[place] / sum(costs[place:])
            if index == best:
                members[index] = self._fit_one(index, share, task)
            elif costs[place] <= self._end - clock.now():  # otherwise, the earlier ones ran late
                with contextlib.suppress(Exception):  # the others can do without it
                    fitted = self._fit_one(index, share, Task())
                    if not fitted.is_cut_short and fitted.rows >= members[best].rows:
                        members[index] = fitted
        if self._refit:
            self._refit.warn_if_partial(members[best])
        if not loop.blends:
            return members[best], None
        kept = {index: weights[index] for index in members}
        kept = kept if len(kept) == len(weights) else self._checked(kept)
        shares = np.array(list(kept.values())) / sum(kept.values())
        ensemble = Ensemble([members[index].model for index in kept], shares, list(kept))
        if any(loop.candidates[index].mean("votes") for index in kept):
            ensemble.predict_by_votes()
        return members[best], ensemble

    def _fit_one(self, index: int, share: float, task: Task) -> Fitted:
        """Fit one candidate, in at most this share of the time that is left."""
        validation, candidate = self._validation, self._loop.candidates[index]
        if self._refit:
            end = clock.now() + share * (self._end - clock.now())
            return self._refit.fit(candidate, end, self._end, task)
        params = validation.with_rounds([candidate])[0]
        model = validation.fit(validation.configured(params), validation.rows, task)
        return Fitted(model, params, len(validation.rows))

    def _cost(self, index: int) -> float:
        return self._refit.forecast(self._loop.candidates[index]) if self._refit else 1.0

    def _weights(self, best: int) -> dict[int, float]:
        """The blend's weights by candidate index: the best first, then the heaviest."""
        loop, pool = self._loop, self._loop.blendable()
        if best not in pool:
            return {best: 1.0}
        pool = [best, *(index for index in pool if index != best)]
        weights = Blend(
            [loop.candidates[index].predictions for index in pool],
            loop.validation,
            np.array([self._cost(index) for index in pool]),
            self._end - clock.now() - self._cost(best) if self._refit else math.inf,
        ).weights
        order = [0, *(1 + np.argsort(-weights[1:], kind="stable"))]
        return self._checked({pool[at]: float(weights[at]) for at in order if weights[at]})

    def _checked(self, weights: dict[int, float]) -> dict[int, float]:
        """These weights if the blend scores no worse than its first member, or else that alone."""
        loop, best = self._loop, next(iter(weights))
        if len(weights) == 1:
            return {best: 1.0}
        winner, tested = loop.candidates[best], OutOfFold(self._validation, loop.metric)
        each: Any = [loop.candidates[index].predictions for index in weights]
        blend = np.average(each, axis=0, weights=list(weights.values()))
        like = self._validation.configured(winner.params)
        alone, together = (tested.scores(like, p).mean() for p in (winner.predictions, blend))
        # If all predictions were kept, they must give the score that the model itself had.
        is_faithful = self._validation.stride() > 1 or math.isclose(
            alone, winner.scores(loop.metric).mean(), rel_tol=_ROUNDING
        )
        if math.isnan(alone) or not is_faithful:
            warnings.warn(
                "scoring needs more of a model than its predictions for the test rows, so no "
                "blend can be checked by it. The ensemble is the best candidate alone",
                stacklevel=7,
            )
        return weights if is_faithful and together >= alone else {best: 1.0}
