"""What can be saved of a run whose searcher's file was cut short by a kill.

Tune copies its state to the storage in place, so a kill during the copy can leave that file empty.
If the searcher then raised, Tune would begin the experiment anew, and behind a `ConcurrencyLimiter`
it would wait for ever for trials that it has forgotten.

Tune's own record has each trial's last result. That does not say whether the trial was stopped, was
one of several repeats or did better earlier, so it may guide the search but is never its answer.
"""

import json
from pathlib import Path
from typing import Any

from ray.tune import ExperimentAnalysis
from ray.tune.search import Searcher


def is_cut_short(folder: str) -> bool:
    """Whether the newest searcher's file in the folder of an experiment is incomplete."""
    newest = max(Path(folder).glob(Searcher.CKPT_FILE_TMPL.format("*")), default=None)
    try:
        json.loads(newest.read_bytes() if newest else "null")
    except json.JSONDecodeError:
        return True
    return False


def with_last_results(related: Any, folder: str) -> list[Any]:
    """The related studies, and the table of the experiment's last results as one more."""
    sources = related if isinstance(related, list | tuple) else [related]
    last_results = ExperimentAnalysis(str(Path(folder).resolve())).results_df
    return [each for each in (*sources, last_results) if each is not None]
