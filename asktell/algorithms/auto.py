"""Auto: picks an algorithm from the space, the budget and the results so far.

It never reads the clock, so a resumed run makes the same choices. The algorithm in charge shares
Auto's history and generator, and starts from the best results of those before it.
"""

import logging
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ..optimizer import CommonOptions, Optimizer
from ..strategy.interface import MEMO_WIDTH, OUTSIDER, Proposal, Results
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE, FAILED, PRUNED
from . import get_algorithm
from .bayes.features import MAX_FEATURES, Features

logger = logging.getLogger("asktell")
_MODEL_BUDGET = 500  # up to this many trials, a model's sample efficiency outweighs its cost
_MODEL_OPENING = 200  # the most that a longer run spends on one
_HANDED_ON = 200


class Auto(Optimizer):
    """The default: BayesOpt for few trials, and CMAES, DE or GA for many.

    It takes the options of `Optimizer`. `decisions` says what it chose and why.
    """

    _STATE = ("decisions", "since")
    _SEVERAL_OBJECTIVES = True
    uses_predictions = True

    def __init__(self, space: Mapping[str, Any], **common: Unpack[CommonOptions]) -> None:
        super().__init__(space, **common)
        self._decisions: list[tuple[int, str, str]] = []
        self._modelable = len(Features(self._space).axes) <= MAX_FEATURES // 4
        self._switch(*self._choice())

    @property
    def decisions(self) -> list[tuple[int, str, str]]:
        """Each algorithm that has been in charge: (its first trial's id, its name, the reason)."""
        return list(self._decisions)

    def _model_trials(self) -> int:
        """How many of its trials this run gives to BayesOpt."""
        if not self._modelable:
            return 0
        if self._budget is None or self._budget <= _MODEL_BUDGET:
            return _MODEL_BUDGET
        plain = not len(self._space._stepped) and self._targets is None
        if plain and len(self._history.signs) == 1 and self._budget >= 200 * self._dim:
            return 0  # CMAES has its own model, and time enough to learn the space
        return min(_MODEL_OPENING, 20 + 10 * self._dim)

    def _model_has_stalled(self) -> bool:
        history = self._history
        if history.best_id is None or (self._budget or np.inf) - history.spent < 200:
            return False  # too few trials are left for a population to do better
        finished = history.count - len(self._dispatcher.pending)
        return min(finished - history.best_id, history.spent) > 100 + 5 * self._dim

    def _choice(self) -> tuple[str, str]:
        history, space = self._history, self._space
        current = self._decisions[-1][1] if self._decisions else None
        why = "many trials" if self._modelable else "too many parameters for a model"
        if history.spent < self._model_trials() and current in (None, "BayesOpt"):
            if not self._model_has_stalled():
                return "BayesOpt", "few trials so far, so each is worth a model"
            why = "the model has stopped finding better"
        if len(history.signs) > 1:
            return "GA", f"{why}, with several objectives"
        if self._targets is not None and not self._modelable:
            return "EnKF", f"{why}, with predictions"
        if 3 * len(space._choices) > self._dim or space._conditional:
            return "DE", f"{why}, in a space ruled by choices"
        return "CMAES", f"{why}, in a numeric space"

    def _build(self, name: str, settings: dict[str, Any]) -> Optimizer:
        settings = settings | {"targets": self._targets and self._targets.values}
        child = get_algorithm(name)(self._space, **settings)
        child._settings["targets"] = None  # Auto saves them
        self._rng.bit_generator.state = child._rng.bit_generator.state
        child._history, child._seen, child._rng = self._history, self._seen, self._rng
        return child

    def _switch(self, name: str, reason: str) -> None:
        history = self._history
        logger.info("Auto uses %s from trial %d: %s", name, history.count, reason)
        self._decisions.append((history.count, name, reason))
        self._since = history.count
        budget = self._budget if self._budget and self._budget > history.spent else None
        # The first algorithm runs exactly as it would alone.
        seed = int(self._rng.integers(2**62)) if history.count else self._settings["seed"]
        settings = {"direction": self.direction, "allow_repeats": self._allow_repeats}
        self._child = self._build(name, settings | {"budget": budget, "seed": seed})
        self._child._take_over()
        ids = history.ids_in(COMPLETE, FAILED, PRUNED)
        if len(ids):
            costs = history.costs(ids)
            rows = (
                np.arange(len(ids))[-10 * _HANDED_ON :]
                if costs.shape[1] > 2
                else best_first(costs)[:_HANDED_ON]
            )
            memos = np.full((len(rows), MEMO_WIDTH), OUTSIDER)
            self._child._absorb(
                Results(ids[rows], history.points(ids[rows]), memos, costs[rows], {})
            )

    def _propose(self, count: int) -> Proposal:
        name, reason = self._choice()
        if name != self._decisions[-1][1]:
            self._switch(name, reason)
        return self._child._propose(count)

    def _absorb(self, results: Results) -> None:
        results.memos[results.ids < self._since] = OUTSIDER  # asked of an earlier algorithm
        self._child._absorb(results)

    def _recommended_id(self) -> int | None:
        return self._child._recommended_id()

    def _dump_algorithm(self) -> dict[str, Any]:
        child = {"settings": self._child._settings, "state": self._child._dump_algorithm()}
        return super()._dump_algorithm() | {"child": child}

    def _restore_algorithm(self, stored: dict[str, Any]) -> None:
        super()._restore_algorithm(stored)
        generator = self._rng.bit_generator.state
        self._child = self._build(self._decisions[-1][1], stored["child"]["settings"])
        self._rng.bit_generator.state = generator
        self._child._restore_algorithm(stored["child"]["state"])
