"""The first release's `asktell.algorithms.choices`."""

from typing import Any

import numpy as np

from asktell.algorithms.shared import choices
from asktell.algorithms.shared.choices import OptionTable as OptionTable
from asktell.support.arrays import Array


def mutate_choices(
    space: Any = None,
    rng: np.random.Generator | None = None,
    points: Array | None = None,
    rate: float | None = None,
    *,
    encoding: Any = None,
) -> None:
    """Its first argument has been called both `space` and `encoding`."""
    if rng is None or points is None:
        raise TypeError("mutate_choices needs a space, rng and points")
    choices.mutate_choices(space if encoding is None else encoding, rng, points, rate)
