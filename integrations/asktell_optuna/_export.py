"""A study as an optimizer in the user's own terms, for `recommend` and the plots."""

from collections.abc import Callable
from functools import partial
from typing import Any

from optuna.trial import FrozenTrial

import asktell

from ._axes import Axis, Options, Positions, axis_for
from ._ranges import Numeric, hull
from ._results import tell_result
from ._shape import Shape

_LARGEST = 1e307  # the width of a range must be a float too


def to_optimizer(
    trials: list[FrozenTrial],
    build: Callable[[asktell.Space], asktell.Optimizer],
    best_step: bool = False,
) -> asktell.Optimizer:
    """Copy the trials into a new optimizer, whose trial ids are the study's trial numbers."""
    shape = Shape.infer([trial for trial in trials if trial.state.is_finished()], by_size=False)
    for name in shape.varying:
        used = [trial.distributions.get(name) for trial in trials]
        ranges = [each for each in used if isinstance(each, Numeric)]
        shape.axes[name] = axis_for(hull(ranges), varies=False, by_size=False)
    optimizer = build(asktell.Space({name: _parameter(shape, name) for name in shape.axes}))
    # Trials with equal params get the same stand-ins for missing values, so they still look alike.
    firsts: dict[str, int] = {}
    for trial in trials:
        first = firsts.setdefault(repr(sorted(trial.params.items())), trial.number)
        point = shape.point(shape.values(trial), partial(shape.filler, first))
        optimizer.enqueue({name: _shown(shape.axes[name], value) for name, value in point.items()})
        asked = optimizer.ask()
        is_finished = trial.state.is_finished()
        # With best_step, a result from outside the space could become the best.
        if not trial.params or (best_step and is_finished and shape.is_outdated(trial)):
            optimizer.cancel(asked)
        elif is_finished:
            tell_result(partial(optimizer.tell, asked), trial, shape, best_step=best_step)
    return optimizer


def _shown(axis: Axis, internal: Any) -> Any:
    if isinstance(axis, Positions):  # too wide to be an Int
        return min(max(float(axis.external(internal, axis.distribution)), -_LARGEST), _LARGEST)
    return axis.options[internal] if isinstance(axis, Options) else internal


def _parameter(shape: Shape, name: str) -> Any:
    axis, conditions = shape.axes[name], shape.conditions.get(name, {})
    when = {p: [_shown(shape.axes[p], each) for each in levels] for p, levels in conditions.items()}
    if isinstance(axis, Options):
        return asktell.Choice(axis.options, when=when)
    if isinstance(axis, Positions):
        low, high = max(axis.distribution.low, -_LARGEST), min(axis.distribution.high, _LARGEST)
        return asktell.Float(low, high, log=axis.distribution.log, when=when)
    return axis.parameter(when)
