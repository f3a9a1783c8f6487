"""From a constructor's arguments to an engine, with the checks that concern several of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .earlier.sources import read_related
from .engine import Engine
from .errors import AskTellTypeError, AskTellValueError
from .space import Space
from .strategy import Context, Settings, Strategy
from .support.records import field_types
from .trials.ledger import Ledger
from .view import LedgerView

_FOR_SEVERAL_OBJECTIVES = "Auto, BayesOpt, DE, GA, GridSearch, RandomSearch"


def check_option_names(
    name: str, strategy_class: type[Strategy], options: dict[str, Any], own: dict[str, Any]
) -> None:
    """`name` is the algorithm's, and `own` has the arguments of a user's subclass."""
    known = field_types(strategy_class.settings_class())
    if unknown := sorted(options.keys() - known.keys()):
        if "require" in unknown:
            raise AskTellTypeError("require= goes to the space: Space(parameters, require=...)")
        raise AskTellTypeError(
            f"{name} has no option {unknown[0]!r}; it has {', '.join(known | own)}"
        )


def build_engine(
    name: str, strategy_class: type[Strategy], space: Mapping[str, Any], options: dict[str, Any]
) -> Engine:
    related = options.pop("related", None)
    settings = strategy_class.settings_class()(**options)
    ledger = Ledger(
        space if isinstance(space, Space) else Space(space),
        settings.direction,
        settings.budget,
        settings.targets,
        settings.max_steps,
        settings.cost_budget,
        best_step=settings.best_step,
        noisy=settings.noisy,
        thresholds=settings.objective_thresholds,
    )
    if len(ledger.signs) > 1:
        _check_several_objectives(name, strategy_class, settings)
    if related is not None:
        ledger.related = read_related(related, ledger)
    context = Context(ledger.encoding, LedgerView(ledger), np.random.default_rng(settings.seed))
    return Engine(ledger, strategy_class(context, settings))


def _check_several_objectives(
    name: str, strategy_class: type[Strategy], settings: Settings
) -> None:
    if not strategy_class.several_objectives:
        raise AskTellValueError(
            f"{name} handles one objective; for several, use {_FOR_SEVERAL_OBJECTIVES}"
        )
    for option in ("target", "min_gain"):
        if getattr(settings, option) is not None:
            raise AskTellValueError(f"{option} needs a single direction")
    if settings.best_step:
        raise AskTellValueError("best_step needs a single direction, or no report is the best")
