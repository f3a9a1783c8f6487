"""The recommended trial, as `run`, `show` and `report` give it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..noise.answer import shows_noise
from ..optimizer import Optimizer, engine_of
from ..trials.trial import Trial
from .terminal import brief, record_of

Tolerance = float | list[float]


class Answer(NamedTuple):
    trial: Trial
    expected: Any  # the expected score; it and its error come from `Optimizer.estimate`
    error: Any
    is_noisy: bool  # whether its told score is not to be relied on
    is_suspicion: bool  # whether only the model says so, and no repeat or setting does

    def score_in_words(self) -> str:
        if not self.is_noisy:
            return f"with the score {brief(self.trial.score)}"
        pairs = zip(np.ravel(self.expected).tolist(), np.ravel(self.error).tolist(), strict=True)
        words = "expected to score " + " and ".join(_with_error(*pair) for pair in pairs)
        if self.is_suspicion:
            return f"{words} if scores vary from run to run; if they do not, take the best trial"
        return words

    def record(self) -> dict[str, Any]:
        return record_of(self.trial) | {"expected": self.expected, "error": self.error}


def _with_error(mean: float, error: float) -> str:
    return f"{brief(mean)} " + (f"+/- {error:.2g}" if error < math.inf else "(error unknown)")


def answer_of(optimizer: Optimizer, tolerance: Tolerance) -> Answer | None:
    if (trial := optimizer.recommend(tolerance=tolerance)) is None:
        return None
    is_known = shows_noise(engine_of(optimizer).ledger)
    is_suspicion = not is_known and bool(engine_of(optimizer).advice_on_luck())
    return Answer(trial, *optimizer.estimate(trial), is_known or is_suspicion, is_suspicion)


def answer_to_show(optimizer: Optimizer, tolerance: Tolerance) -> Answer | None:
    """The answer, or None if the best trial says it all: one objective, and no sign of noise."""
    answer = answer_of(optimizer, tolerance)
    has_several = len(engine_of(optimizer).ledger.signs) > 1
    return answer if answer and (answer.is_noisy or has_several) else None
