"""`Optimizer.should_stop` as a trial scheduler."""

from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler, TrialScheduler

import asktell

from . import _wrappers
from ._searcher import AskTellSearcher


class AskTellScheduler(FIFOScheduler):
    """Stops a trial once it is not worth the rest of its steps, or has reached its own length.

    A step is one `training_iteration`. The scheduler has no state: the searcher's is all of it.

    Args:
        searcher: The `AskTellSearcher` that is the run's `search_alg`, or a limiter around it.
    """

    def __init__(self, searcher: Any) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        _searcher_in(searcher)

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        _searcher_in(tune_controller.search_alg)

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        # A restored run has another searcher than the one that the constructor was given.
        searcher = _searcher_in(tune_controller.search_alg)
        stops = searcher._should_stop(trial.trial_id, result)  # noqa: SLF001 - its other half
        return TrialScheduler.STOP if stops else TrialScheduler.CONTINUE

    def debug_string(self) -> str:
        return "Using AskTellScheduler."


def _searcher_in(wrapped: Any) -> AskTellSearcher:
    chain = _wrappers.unwrapped(wrapped)
    if not isinstance(chain[-1], AskTellSearcher):
        raise asktell.AskTellTypeError(
            "AskTellScheduler needs an AskTellSearcher, which must also be the run's search_alg, "
            f"not {type(chain[-1]).__name__}"
        )
    if any(map(_wrappers.is_repeater, chain)):
        raise asktell.AskTellValueError(
            "AskTellScheduler cannot stop the trials of a Repeater, whose scores are averaged"
        )
    return chain[-1]
