"""What can be saved of a run whose searcher's file was cut short by a kill.

Tune copies its state to the storage in place, so a kill during the copy can leave that file empty.
If the searcher then raised, Tune would begin the experiment anew, and behind a `ConcurrencyLimiter`
it would wait for ever for trials that it has forgotten. Tune's own record of the trials serves
instead. It has each one's config and last result, but not the results before that.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ray.tune import ExperimentAnalysis
from ray.tune.search import Searcher
from ray.tune.search.repeater import TRIAL_INDEX
from ray.tune.utils import flatten_dict

import asktell

from . import _copies
from ._template import Template


class TuneTrial(NamedTuple):
    id: str
    config: dict[str, Any]  # as it was suggested, with any placeholders
    last_result: dict[str, Any]
    has_ended: bool
    has_failed: bool


def is_cut_short(folder: str) -> bool:
    """Whether the newest searcher's file in the folder of an experiment is incomplete."""
    newest = max(Path(folder).glob(Searcher.CKPT_FILE_TMPL.format("*")), default=None)
    try:
        json.loads(newest.read_bytes() if newest else "null")
    except json.JSONDecodeError:
        return True
    return False


def read_trials(folder: str) -> list[TuneTrial]:
    """The experiment's trials. Of a `Repeater`'s, the searcher knows only the first of a group."""
    return [
        TuneTrial(
            id=trial.trial_id,
            config={k: v for k, v in trial.evaluated_params.items() if k != TRIAL_INDEX},
            last_result=flatten_dict(trial.last_result),
            has_ended=trial.status in (trial.TERMINATED, trial.ERROR),
            has_failed=trial.status == trial.ERROR,
        )
        for trial in ExperimentAnalysis(str(Path(folder).resolve())).trials
        if not trial.evaluated_params.get(TRIAL_INDEX)
    ]


def fits(trial: TuneTrial, template: Template, space: asktell.Space) -> bool:
    """Whether the trial's config is a point of the space, which may have changed since."""
    try:
        params = template.params(trial.config, strict=True)
    except asktell.AskTellError:
        return False
    return _copies.fitting(space, params, whole=True) == params
