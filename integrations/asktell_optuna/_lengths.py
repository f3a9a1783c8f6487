"""`max_steps` as text, in a study that may not have shown the parameters that it names."""

import logging
from collections.abc import Mapping
from typing import Any

import asktell

logger = logging.getLogger("asktell")
MaxSteps = int | str | None


def names_in(max_steps: MaxSteps) -> set[str]:
    return (
        set(asktell.Space.names_in(max_steps)[max_steps]) if isinstance(max_steps, str) else set()
    )


def usable_in(space: asktell.Space, max_steps: MaxSteps) -> MaxSteps:
    """`max_steps`, or None if the space cannot evaluate it. The optimizer then infers lengths."""
    named = names_in(max_steps)
    hidden = {name for name in named if space.meanings.get(name, (name,))[0] is None}
    if hidden:
        logger.warning("inferring the trials' lengths, since the range of %r varies", min(hidden))
    return None if hidden or not named <= space.keys() else max_steps


def length_of(params: Mapping[str, Any], max_steps: MaxSteps) -> int | None:
    """A trial's length by its real params, which the inferred space may not hold yet."""
    if not isinstance(max_steps, str):
        return max_steps
    try:
        constants = {n: asktell.Choice([params[n]]) for n in names_in(max_steps) & params.keys()}
        return asktell.RandomSearch(constants, max_steps=max_steps, seed=0).ask().max_steps
    except asktell.AskTellError:  # a value is missing, or is no number
        return None
