"""Values for a parameter that no finished trial has shown yet."""

import copy
import math
import random
from collections.abc import Mapping, Sequence
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

import asktell

from ._ranges import Numeric, value_at
from ._replica import Factory

# This many first trials of a study take their values from the algorithm's own first proposals.
_OPENING = 32
# A range with steps is sampled at this many places, more than the workers that start together.
_SLICES = 64
# The digits in `_shuffled_digit` have to tell only this many trials apart.
_MOST_TRIALS = 10**6
# A stand-in for the unknown space has this many axes. Further parameters get another stand-in.
_AXES = 8
_STAND_IN = asktell.Space({str(axis): asktell.Float(0, 1) for axis in range(_AXES)})


class FirstDraws:
    """Draws values from the seed and the trial alone, so that every process draws the same."""

    def __init__(self, build: Factory) -> None:
        self._build = build
        self._openings: dict[int, asktell.Optimizer] = {}

    def value(self, seed: int, trial: FrozenTrial, name: str, asked: BaseDistribution) -> Any:
        if (count := len(levels := _levels(asked))) > 1:
            return levels[_shuffled_digit(seed, trial, name, count)]
        if not isinstance(asked, Numeric):
            return asked.to_external_repr(0)
        drawn = random.Random(repr((seed, trial.number, name))).random()
        return value_at(asked, self._opening_position(seed, trial) or drawn)

    def values(
        self, seed: int, trial: FrozenTrial, asked: Mapping[str, BaseDistribution]
    ) -> FrozenTrial:
        """The trial as it will be if it asks for these, in this order."""
        drawn = copy.copy(trial)
        drawn.params, drawn.distributions = {}, {}
        for name, distribution in asked.items():
            drawn.params[name] = self.value(seed, drawn, name, distribution)
            drawn.distributions[name] = distribution
        return drawn

    def _opening_position(self, seed: int, trial: FrozenTrial) -> float | None:
        block, axis = divmod(len(trial.params), _AXES)
        if trial.number >= _OPENING:
            return None
        key = seed + 1 + block  # not the search's own seed, which would bring these points again
        if key not in self._openings:
            try:
                self._openings[key] = self._build(_STAND_IN, key, ())
            except asktell.AskTellError:  # its options name the real parameters
                return None
        optimizer = self._openings[key]
        while len(optimizer.trials) <= trial.number:
            optimizer.ask()
        *earlier, own = optimizer.to_columns()[f"param_{axis}"][: trial.number + 1].tolist()
        return None if own in earlier else float(own)


def _levels(distribution: BaseDistribution) -> Sequence[Any]:
    """The values to choose among: none if it is continuous, and an even spread if it has many."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    if not isinstance(distribution, Numeric) or distribution.step is None:
        return ()
    return sorted({value_at(distribution, (k + 0.5) / _SLICES) for k in range(_SLICES)})


def _shuffled_digit(seed: int, trial: FrozenTrial, name: str, count: int) -> int:
    """Each discrete parameter is a digit of the trial's number, so no two trials are alike."""
    place, earlier = 1, []
    for other, used in trial.distributions.items():
        if place > _MOST_TRIALS:
            break
        if other != name and (shares := len(_levels(used))) > 1:
            place *= shares
            earlier.append(used.to_internal_repr(trial.params[other]))
    shuffle = random.Random(repr((seed, name, earlier)))
    offset, stride = shuffle.randrange(count), shuffle.randrange(count)
    while math.gcd(stride, count) != 1:
        stride = shuffle.randrange(count)
    return (offset + stride * (trial.number // place)) % count
