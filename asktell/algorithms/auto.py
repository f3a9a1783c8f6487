"""Auto: picks an algorithm from the space, the budgets and the results so far.

It never reads the clock, so a resumed run makes the same choices. The strategy in charge gets
Auto's own context, and starts from the best results of those before it.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.features import MAX_FEATURES, Features
from ..optimizer import Optimizer
from ..strategy import Context, Proposal, Results, Settings, Strategy
from ..strategy.interface import MOST_SORTED
from ..support.arrays import Array
from ..support.records import from_plain
from .bayes.strategy import Bayesian
from .cmaes.optimizer import Adaptation
from .de import Differential
from .enkf.optimizer import Kalman
from .ga import Genetic

logger = logging.getLogger("asktell")
_STRATEGIES: dict[str, type[Strategy]] = {
    "BayesOpt": Bayesian,
    "CMAES": Adaptation,
    "DE": Differential,
    "EnKF": Kalman,
    "GA": Genetic,
}
_MODEL_FEATURES = MAX_FEATURES // 4  # BayesOpt takes more, but is then too slow for a default
_MODEL_BUDGET = 500  # up to this many trials, a model's sample efficiency outweighs its cost
# A longer run opens with BayesOpt for `_OPENING` trials and more for each axis, up to a limit.
_OPENING, _OPENING_PER_AXIS, _LONGEST_OPENING = 20, 10, 200
_CMAES_PER_AXIS = 200  # with this budget, CMAES has time enough to learn the space by itself
_STALL, _STALL_PER_AXIS = 100, 5  # results without gain after which the model is given up
_POPULATION_NEEDS = 200  # with fewer trials left, a population would do no better
_HANDED_ON = 200  # how many of the best results a successor starts from


@dataclass
class AutoState:
    decisions: list[tuple[int, str, str]] = field(default_factory=list)


class Chooser(Strategy):
    state: AutoState
    several_objectives = True
    uses_predictions = True

    def __init__(self, context: Context, settings: Settings) -> None:
        super().__init__(context, settings)
        self.state = AutoState()
        self.modelable = len(Features(self.encoding).axes) <= _MODEL_FEATURES
        self._switch(*self._choice())

    def _model_trials(self) -> int:
        """How many of its trials this run gives to BayesOpt."""
        budget = self.ledger.planned_trials()
        if not self.modelable:
            return 0
        if budget is None or budget <= _MODEL_BUDGET:
            return _MODEL_BUDGET
        plain = not len(self.encoding.stepped) and self.settings.targets is None
        is_certain = self.ledger.cost_budget is None  # a few cheap trials prove nothing
        is_long = is_certain and budget >= _CMAES_PER_AXIS * self.dim
        if plain and self.ledger.objectives == 1 and is_long:
            return 0
        return min(_LONGEST_OPENING, _OPENING + _OPENING_PER_AXIS * self.dim)

    def _model_has_stalled(self) -> bool:
        ledger, budget = self.ledger, self.ledger.planned_trials() or np.inf
        if ledger.best_id is None or budget - ledger.spent < _POPULATION_NEEDS:
            return False
        since_best = ledger.count - ledger.pending - max(ledger.best_id, ledger.inherited)
        return min(since_best, ledger.spent) > _STALL + _STALL_PER_AXIS * self.dim

    def _choice(self) -> tuple[str, str]:
        current = self.state.decisions[-1][1] if self.state.decisions else None
        why = "many trials" if self.modelable else "too many parameters for a model"
        if current in (None, "BayesOpt") and self.ledger.spent < self._model_trials():
            if not self._model_has_stalled():
                return "BayesOpt", "few trials so far, so each is worth a model"
            why = "the model has stopped finding better"
        if self.ledger.objectives > 1:
            return "GA", f"{why}, with several objectives"
        if self.settings.targets is not None and not self.modelable:
            return "EnKF", f"{why}, with predictions"
        if len(self.encoding.choices) > self.dim / 3 or self.encoding.conditions.children:
            return "DE", f"{why}, in a space ruled by choices"
        return "CMAES", f"{why}, in a numeric space"

    def _appoint(self, name: str, options: dict[str, Any]) -> None:
        options = options | {"targets": self.settings.targets}
        settings = from_plain(_STRATEGIES[name].settings_class(), options)
        self.child = _STRATEGIES[name](self.context, settings)

    def _switch(self, name: str, reason: str, most: int | None = None) -> None:
        ledger, budget = self.ledger, self.ledger.planned_trials()
        logger.info("Auto uses %s from trial %d: %s", name, ledger.count, reason)
        self.state.decisions.append((ledger.count, name, reason))
        if ledger.count:  # a successor gets a random stream of its own
            fresh = np.random.default_rng(int(self.rng.integers(2**62)))
            self.rng.bit_generator.state = fresh.bit_generator.state
        budget = budget if budget and budget > ledger.spent else None
        self._appoint(name, vars(self.settings) | {"budget": budget})
        self.child.start_from_ledger(
            most or (_HANDED_ON if ledger.objectives == 1 else MOST_SORTED)
        )

    def start_from_ledger(self, most: int) -> None:
        self.state = AutoState()
        self._switch(*self._choice(), most)

    def in_charge(self) -> Strategy:
        return self.child

    def propose(self, count: int) -> Proposal:
        name, reason = self._choice()
        if name != self.state.decisions[-1][1]:
            self._switch(name, reason)
        return self.child.propose(count)

    def costly_state(self) -> dict[str, Any] | None:
        stays = self._choice()[0] == self.state.decisions[-1][1]
        return self.child.costly_state() if stays else None

    def observe(self, results: Results) -> None:
        self.child.observe(results)

    def forget(self, point: Array, memo: dict[str, float]) -> None:
        self.child.forget(point, memo)

    def dump(self) -> dict[str, Any]:
        settings = vars(self.child.settings) | {"targets": None}  # Auto's own settings hold them
        return super().dump() | {"child": {"settings": settings, "state": self.child.dump()}}

    def restore(self, stored: dict[str, Any]) -> None:
        super().restore({key: value for key, value in stored.items() if key != "child"})
        self._appoint(self.state.decisions[-1][1], stored["child"]["settings"])
        self.child.restore(stored["child"]["state"])


class Auto(Optimizer, strategy=Chooser):
    """The default: BayesOpt for few trials, and CMAES, DE or GA for many.

    It takes the options of `Optimizer`. `decisions` says what it chose and why.
    """

    @property
    def decisions(self) -> list[tuple[int, str, str]]:
        """Each algorithm that has been in charge: (its first trial's id, its name, the reason)."""
        return list(self._strategy.state.decisions)
