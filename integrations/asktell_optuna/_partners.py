"""A study's sampler and pruner, where both are ours. What one is told holds for the other too."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import asktell

from . import _host


class Plan(NamedTuple):
    """What an optimizer is built from, apart from the study."""

    algorithm: type[asktell.Optimizer]
    options: Mapping[str, Any]
    budget: int | None = None


class Partner:
    def _plan(self) -> Plan:
        raise NotImplementedError


def plan_of(sampler_or_pruner: object) -> Plan | None:
    """None if it is not ours, and is no wrapper around one of ours."""
    inner = _host.unwrapped(sampler_or_pruner)
    return inner._plan() if isinstance(inner, Partner) else None  # noqa: SLF001 - not for users


def step_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `max_steps` and `best_step` that were given, as plain values."""
    given: dict[str, Any] = {"best_step": True} if options.get("best_step") else {}
    if max_steps := options.get("max_steps"):
        given["max_steps"] = max_steps if isinstance(max_steps, str) else int(max_steps)
    return given


def is_built_in(algorithm: type[asktell.Optimizer]) -> bool:
    """A user's own class may lack options, and building it a second time may have effects."""
    return getattr(asktell, algorithm.__name__, None) is algorithm
