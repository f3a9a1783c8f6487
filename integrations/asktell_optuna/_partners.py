"""A study's sampler and pruner, where both are ours. What one is told holds for the other too."""

from collections.abc import Mapping
from typing import Any

from . import _host


class Partner:
    def _step_options(self) -> dict[str, Any]:
        raise NotImplementedError


def is_ours(sampler_or_pruner: object) -> bool:
    return isinstance(_host.unwrapped(sampler_or_pruner), Partner)


def step_options_of(sampler_or_pruner: object) -> dict[str, Any]:
    """The step options of an asktell sampler or pruner, even a wrapped one; otherwise empty."""
    inner = _host.unwrapped(sampler_or_pruner)
    return inner._step_options() if isinstance(inner, Partner) else {}  # noqa: SLF001 - not for users


def step_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `max_steps` and `best_step` that were given, as plain values."""
    given: dict[str, Any] = {"best_step": True} if options.get("best_step") else {}
    if max_steps := options.get("max_steps"):
        given["max_steps"] = max_steps if isinstance(max_steps, str) else int(max_steps)
    return given
