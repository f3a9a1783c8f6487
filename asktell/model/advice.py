"""What the results say about the space itself, in plain sentences."""

import math
from collections.abc import Iterator

import numpy as np

from ..space.encoding import Encoding
from ..space.parameters import Choice, Float, Int, Parameter
from ..support.arrays import Array
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE, PRUNED
from ..view import LedgerView
from .features import MAX_FEATURES, Features
from .surrogate import Fit, ModelOptions, Surrogate

_FEWEST, _FEWEST_PER_AXIS = 10, 2  # results, below which any advice would be a guess
_PER_AXIS_TO_DISMISS = 4  # results for each axis; showing that one does not matter takes more
# Advice needs these log odds that the results are more than noise, plus 1 for each axis.
_LEAST_EVIDENCE = 3.0
_SLIGHT = 0.08  # a change in the modelled score, in its deviations, that does not matter
_LEAST_SPREAD = 0.3  # of a range, over which a parameter must have been tried
_PROBES = 512
_EDGE, _INSIDE = 0.05, 0.25  # of a range: what counts as its end, and what that is compared with
# Good values are in a sliver if they lie within this share of the range from an end. An input warp
# is clear once it magnifies that end about fivefold.
_SLIVER, _CLEAR_WARP = 0.1, 2.5
_GOOD = 5  # the best trials, whose median is a parameter's typical good value
_MOST_FACTOR = 100  # by which a range on a log scale is extended


def advice(encoding: Encoding, ledger: LedgerView) -> list[str]:
    features, results = Features(encoding), len(ledger.ids_in(COMPLETE, PRUNED))
    is_early = results < max(_FEWEST, _FEWEST_PER_AXIS * encoding.dim)
    if is_early or not 0 < len(features.axes) <= MAX_FEATURES:
        return []
    surrogate = Surrogate(ledger, features, ModelOptions(), Fit(), broad=False)
    if surrogate.is_flat or surrogate.evidence() < _LEAST_EVIDENCE + encoding.dim:
        return []
    reading, sentences = _Reading(surrogate), []
    for axis, column in enumerate(encoding.free.tolist()):
        name = encoding.names[column]
        if (effect := reading.effect(axis)) is None:
            continue
        is_ruled = ledger.region is not None and ledger.region.decides(axis)
        if effect < _SLIGHT and results >= _PER_AXIS_TO_DISMISS * encoding.dim and not is_ruled:
            sentences.append(f"{name!r} does not seem to matter: consider fixing it at one value.")
        elif effect >= _SLIGHT and ledger.best_id is not None and axis in encoding.numeric:
            sentences += reading.about_range(axis, ledger.codes[ledger.best_id])
    return sentences


class _Reading:
    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._features = surrogate, surrogate.features
        self._encoding = surrogate.features.encoding
        self._points = self._features.encode(surrogate.codes, np.nan)

    def _means(self, points: Array) -> Array:
        """A row for each objective and constraint."""
        x = self._features(self._features.decode(points))
        return np.array([process.predict_mean(x) for process in self._surrogate.processes])

    def effect(self, axis: int) -> float | None:
        """How much the model changes at the trials when the axis does. None if it cannot say."""
        tried = self._points[~np.isnan(self._points[:, axis])]
        if len(tried) < _FEWEST or np.ptp(tried[:, axis]) < _LEAST_SPREAD:
            return None
        rng = np.random.default_rng(0)
        points = np.nan_to_num(rng.choice(tried, _PROBES), nan=0.5)
        moved = points.copy()
        moved[:, axis] = rng.uniform(tried[:, axis].min(), tried[:, axis].max(), _PROBES)
        if axis in self._encoding.choices:
            moved[:, axis] = rng.random(_PROBES)
        return float(np.sqrt(np.square(self._means(moved) - self._means(points)).mean(1).max()))

    def about_range(self, axis: int, best: Array) -> Iterator[str]:
        encoding, column = self._encoding, self._encoding.free[axis]
        name, parameter = encoding.names[column], encoding.parameters[column]
        if np.isnan(best[column]):
            return
        if side := self._pressed_side(axis, best):
            value = encoding.params_of(best)[name]
            yield _about_bound(name, value, side, parameter)
        if isinstance(parameter, Choice) or parameter.log or parameter.low < 0:
            return
        order = best_first(self._surrogate.standings)
        good = self._surrogate.codes[order, column]
        typical = float(np.median(good[~np.isnan(good)][:_GOOD]))
        place = (typical - parameter.low) / (parameter.high - parameter.low)
        warp = self._features.input_warps[encoding.numeric.tolist().index(axis)]
        if warp > _CLEAR_WARP and place < _SLIVER and typical < 2 * _SLIVER * parameter.high:
            low = "" if parameter.low else ", with a low bound above 0"
            yield (
                f"Good values of {name!r} are near {typical:.3g}, in a sliver at the bottom of its "
                f"range: it wants log=True{low}."
            )
        elif warp < -_CLEAR_WARP and place > 1 - _SLIVER and not side:
            yield (
                f"Good values of {name!r} are near {typical:.6g}, in a sliver at the top of its "
                "range: search its distance from the top on a log scale."
            )

    def _pressed_side(self, axis: int, best: Array) -> str | None:
        """The bound, "lower" or "upper", that the best value is at and the model slopes toward."""
        encoding, features = self._encoding, self._features
        if encoding.levels[axis] <= 2:
            return None
        code, plain = best[encoding.free[axis]], encoding.encode(best[None])
        for side, end, bound in (("lower", 0, encoding.low), ("upper", 1, encoding.high)):
            line = np.repeat(features.encode(best[None]), 3, axis=0)
            gaps = abs(plain[0, axis] - end), abs(line[0, axis] - end)  # unwarped, warped
            line[1:, axis] = end, abs(end - _INSIDE)
            if encoding.step[axis]:  # at least one value inward
                inward = max(_INSIDE, 1.5 / encoding.levels[axis])
                line[2, axis] = features.warped(np.full_like(plain, abs(end - inward)))[0, axis]
            at_best, at_end, inside = self._means(line)[0]
            is_as_good = gaps[0] < _EDGE and at_end < at_best + _SLIGHT
            if (code == bound[axis] or max(gaps) < _EDGE or is_as_good) and at_end < inside:
                return side
        return None


def _about_bound(name: str, value: object, side: str, parameter: Parameter) -> str:
    if isinstance(parameter, Choice):
        place = "first" if side == "lower" else "last"
        return (
            f"The best value of {name!r}, {value!r}, presses on a bound: it is the {place} option, "
            "so list more beyond it, if there are any."
        )
    shown = f"{value:.4g}" if isinstance(value, float) else value
    return (
        f"The best value of {name!r}, {shown}, presses on its {side} bound: widen the range, if it "
        f"can go {'lower' if side == 'lower' else 'higher'}.{_wider_range(parameter, side)}"
    )


def _wider_range(parameter: Float | Int, side: str) -> str:
    """Suggest a range twice as wide on its scale, short of 0, and of 1 for a probability."""
    low, high = parameter.low, parameter.high
    factor = min(high / low, _MOST_FACTOR) if parameter.log else 0
    if side == "upper":
        high = float(f"{high * factor:.2g}") if factor else 2 * high - low
        if isinstance(parameter, Float) and low >= 0 and parameter.high < 1 < high and not factor:
            high = 1 - (1 - parameter.high) / 10
    elif factor or (low > 0 and 2 * low <= high):
        low = float(f"{low / (factor or 10):.2g}")
    elif low:
        low = 2 * low - high
    if parameter.step:  # the old values stay on the grid
        reach = (parameter.low - low) / parameter.step
        low = parameter.low - math.floor(reach + 1e-9) * parameter.step
        high = parameter.high + (high - parameter.high + 1e-9) // parameter.step * parameter.step
    is_wider = (low, high) != (parameter.low, parameter.high) and math.isfinite(high - low)
    return f" Try {low:.12g} to {high:.12g}." if is_wider else ""
