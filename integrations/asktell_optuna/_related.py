"""The sampler's `related`. Most of it can be read only once the study's space is known."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from optuna import Study
from optuna.trial import TrialState

import asktell
from asktell.errors import NoSharedParameterError

from ._export import to_optimizer


def sources_of(related: Any) -> list[Any]:
    sources = related if isinstance(related, list | tuple) else [related]
    return [] if related is None else list(map(_checked, sources))


def _checked(source: Any) -> Any:
    if isinstance(source, str | os.PathLike) and not Path(source).expanduser().is_file():
        raise asktell.AskTellValueError(f"related names {os.fspath(source)!r}, which is not a file")
    if not isinstance(source, Study):
        return source
    trials = source.get_trials(deepcopy=False)
    if sum(trial.state == TrialState.COMPLETE for trial in trials) < 2:
        raise asktell.AskTellValueError(
            f"the related study {source.study_name!r} needs at least two complete trials"
        )
    directions = [direction.name.lower() for direction in source.directions]
    direction = directions if len(directions) > 1 else directions[0]
    return to_optimizer(trials, partial(asktell.RandomSearch, direction=direction, seed=0))


def overlapping(sources: Sequence[Any], space: asktell.Space) -> list[Any]:
    """The sources that share a parameter with the space. The others may fit a later branch."""
    kept = []
    for index, source in enumerate(sources):
        try:
            asktell.RandomSearch(space, related=[source])
            kept.append(source)
        except NoSharedParameterError:
            message = f"related[{index}] shares no parameter with the trials so far"
            warnings.warn(message, stacklevel=1)
        except asktell.AskTellError as error:  # the error itself calls every source the first
            raise type(error)(f"related[{index}]: {error.__cause__ or error}") from None
    return kept
