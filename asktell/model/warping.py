"""Monotone maps from losses to outputs that a Gaussian process can model.

Each is fitted to differences of losses only, so the score's units and offset cancel.
"""

import numpy as np

from ..support.arrays import HUGE, TINY, Array

_POWERS: list[float] = np.linspace(-1, 1, 9).tolist()  # from bounded to linear
# Gaps are capped here when a power is chosen, or a diverged trial would buy itself room in the
# output.
_MOST_GAP = 100
# A broad warp flattens only beyond `_BROAD_REACH` times the gap at this quantile.
_BROAD_QUANTILE, _BROAD_REACH = 0.9, 6
_BROAD_LIMIT = 200  # the most that reach may be, in median gaps, in case over a tenth have diverged
# The first values of a constraint, about as many as a design has, set a floor for its scale.
_FIRST = 10
_CONSTRAINT_LIMIT = 5  # of a squashed constraint, so that an infinite one is just a large one


def _box_cox(gaps: Array, power: float) -> Array:
    logs = np.log1p(gaps)
    return np.expm1(power * logs) / power if power else logs


def _most_normal_power(gaps: Array) -> float:
    jacobian = np.log1p(np.minimum(gaps, _MOST_GAP)).mean()
    return max(_POWERS, key=lambda p: (p - 1) * jacobian - np.log(_box_cox(gaps, p).std()))


def _reach(gaps: Array) -> float:
    far = _BROAD_REACH * float(np.quantile(gaps, _BROAD_QUANTILE))
    return min(far, _BROAD_LIMIT * float(np.median(gaps)))


def outlier_limit(losses: Array) -> float:
    """The loss beyond which a trial has diverged, rather than done badly."""
    best = float(losses.min())
    above = losses[losses > best] - best
    return best + _reach(above) if len(above) else best


class Warp:
    """Box-Cox of 1 + (loss - best) / (median - best), standardized; linear beyond the data.

    The power is the one under which the losses look most normal. A negative power bounds the
    output, so that a diverged trial, however large, is just a bad trial.

    That brings out the detail near the best loss, but makes it a spike, and hides the trends that
    lead away from it. A `broad` warp is nearly linear instead, and bounds only the outliers.
    """

    cliff = np.inf  # the loss beyond which results stand apart; see `ObjectiveWarp`

    def __init__(
        self, losses: Array, enabled: bool = True, broad: bool = False, typical: Array | None = None
    ) -> None:
        """The shape is chosen for the `typical` losses, which by default are all of them."""
        losses = np.clip(losses, -HUGE, HUGE)
        self._best, self._power = float(losses.min()), 1.0
        typical = losses if typical is None or not np.ptp(typical) else typical
        above = typical[typical > self._best] - self._best
        self._unit = float(np.median(above)) if len(above) else abs(self._best) or 1.0
        if enabled and len(above) > 1 and broad:
            self._unit, self._power = _reach(above), -1.0
        elif enabled and len(above) > 1:
            self._power = _most_normal_power(self._gaps(typical))
        gaps = self._gaps(losses)
        warped = _box_cox(gaps, self._power)
        self._shift, self._scale = float(warped.mean()), float(warped.std()) or 1.0
        self._widest, self._top = float(gaps.max()), float(warped.max())

    def _gaps(self, losses: Array) -> Array:
        with np.errstate(over="ignore"):
            gaps: Array = (np.clip(losses, -HUGE, HUGE) - self._best) / self._unit
        return gaps.clip(-1e100, 1e100)  # so that their powers stay finite

    def __call__(self, losses: Array) -> Array:
        gaps = self._gaps(losses)
        warped = _box_cox(np.maximum(gaps, 0), self._power) + np.minimum(gaps, 0)
        outputs: Array = (warped - self._shift) / self._scale
        return outputs

    def slope(self, losses: Array) -> Array:
        gaps = np.maximum(self._gaps(losses), 0)
        slopes: Array = (1 + gaps) ** (self._power - 1) / (self._unit * self._scale)
        return slopes

    def inverse(self, outputs: Array) -> Array:
        warped, power = outputs * self._scale + self._shift, self._power
        inside = np.clip(warped, 0, self._top)
        logs = np.log(np.maximum(1 + power * inside, TINY)) / power if power else inside
        gaps = np.expm1(np.minimum(logs, np.log1p(self._widest))) + np.minimum(warped, 0)
        chord = self._widest / self._top if self._top else 1.0
        losses: Array = self._best + self._unit * (gaps + chord * np.maximum(warped - self._top, 0))
        return losses


def squash_constraint(values: Array) -> Array:
    """Compress both tails and scale to unit size, keeping the boundary at 0."""
    values = np.clip(values, -HUGE, HUGE)
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return values - 1
    # A search closes in on the boundary. By its later values alone, a slope would become a step,
    # and the model would forget where the constraint is broken.
    typical = max(np.median(sizes), np.median(sizes[:_FIRST]))
    squashed: Array = np.arcsinh(values / (2 * typical))
    squashed = squashed.clip(-_CONSTRAINT_LIMIT, _CONSTRAINT_LIMIT)
    if (values >= 0).all():  # a violation cut off at 0: the zeros lie inside, not on the boundary
        squashed[values == 0] = -np.median(squashed[values > 0])
    scaled: Array = squashed / (squashed.std() or np.abs(squashed).max())
    return scaled
