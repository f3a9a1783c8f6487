"""A smaller space around the best results."""

import dataclasses
import math

import numpy as np

from ..errors import AskTellValueError
from ..space import Choice, Space
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE
from ..view import LedgerView

_FEWEST = 3  # trials, for their values to show a range


def narrowed(space: Space, ledger: LedgerView, top: float) -> Space:
    if len(ids := ledger.ids_in(COMPLETE)) < _FEWEST:
        raise AskTellValueError(f"narrowing needs {_FEWEST} complete trials, not {len(ids)}")
    best = ids[best_first(ledger.standings(ids))[: max(_FEWEST, math.ceil(top * len(ids)))]]
    parents = {parent for parameter in space.values() for parent in parameter.when or ()}
    parameters = dict(space)
    for (name, parameter), codes in zip(space.items(), ledger.codes[best].T, strict=True):
        values = codes[~np.isnan(codes)]
        is_free = name not in parents and name not in space.meanings
        if is_free and len(values) >= _FEWEST and not isinstance(parameter, Choice):
            parameters[name] = dataclasses.replace(parameter, low=values.min(), high=values.max())
    return Space(parameters, require=space.require, meanings=space.meanings)
