"""How promising a Gaussian prediction is. Larger is better, and losses are minimized.

Each function returns its value and its derivatives by the mean and by the deviation.
"""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from ...support.arrays import Array
from ...trials.ranking import crowding

Graded = tuple[Array, Array, Array]
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_MAX_BOXES = 400  # their number grows steeply with the objectives, and each takes time


def log_improvement(z: Array) -> tuple[Array, Array]:
    """log(z Phi(z) + phi(z)) and its derivative, accurate for any z (Ament et al. 2023)."""
    upper, lower = np.maximum(z, -1.0), np.minimum(z, -1.0)
    cdf = ndtr(upper)
    plain = upper * cdf + np.exp(-0.5 * upper**2 - _LOG_ROOT_2PI)
    # Below -1 the sum is phi (1 + z Phi/phi). Far out even that cancels, and a series takes over.
    mills = math.sqrt(math.pi / 2) * erfcx(-lower / math.sqrt(2))
    inverse = 1 / lower**2
    series = inverse * (1 - inverse * (3 - inverse * (15 - 105 * inverse)))
    factor = np.where(lower < -100, series, 1 + lower * mills)
    tail = np.log(factor) - 0.5 * lower**2 - _LOG_ROOT_2PI
    return np.where(z > -1, np.log(plain), tail), np.where(z > -1, cdf / plain, mills / factor)


def log_ei(mean: Array, deviation: Array, best: Array | float) -> Graded:
    z = (best - mean) / deviation
    value, slope = log_improvement(z)
    return value + np.log(deviation), -slope / deviation, (1 - z * slope) / deviation


def log_pi(mean: Array, deviation: Array, best: Array | float) -> Graded:
    z = (best - mean) / deviation
    slope = math.sqrt(2 / math.pi) / erfcx(-np.minimum(z, 25) / math.sqrt(2))
    return log_ndtr(z), -slope / deviation, -z * slope / deviation


def confidence_bound(mean: Array, deviation: Array, width: float) -> Graded:
    return width * deviation - mean, -np.ones_like(mean), np.full_like(mean, width)


def open_boxes(front: Array, reference: Array) -> tuple[Array, Array]:
    """Corners of disjoint boxes that cover what is below `reference` and not yet dominated."""
    objectives = len(reference)
    while True:
        lower, upper = np.full((1, objectives), -np.inf), reference[None].copy()
        for point in front[front[:, 0].argsort()]:
            hit = (point < upper).all(axis=1)
            lows, highs, rest, top = [lower[~hit]], [upper[~hit]], lower[hit], upper[hit]
            for axis in range(objectives):
                part = rest[:, axis] < point[axis]
                lows.append(rest[part])
                highs.append(np.where(np.arange(objectives) == axis, point, top[part]))
                rest[:, axis] = np.maximum(rest[:, axis], point[axis])
            lower, upper = np.concatenate(lows), np.concatenate(highs)
            if len(lower) > _MAX_BOXES and len(front) > 1:
                break
        else:
            return lower, upper
        front = front[np.argsort(-crowding(front))[: 2 * len(front) // 3]]  # too many: thin it


def log_hypervolume_gain(means: Array, deviations: Array, lower: Array, upper: Array) -> Graded:
    """Log expected hypervolume improvement; means and deviations are (objectives, n).

    Within a box the gain is the product over objectives of EI(upper) - EI(lower).
    """
    mean, deviation = means[:, :, None], deviations[:, :, None]
    bounded = np.isfinite(lower.T)[:, None]
    high = log_ei(mean, deviation, upper.T[:, None])
    low = log_ei(mean, deviation, np.where(bounded, lower.T[:, None], 0.0))
    ratio = np.exp(np.minimum(low[0] - high[0], -1e-12)) * bounded
    boxes = (high[0] + np.log1p(-ratio)).sum(axis=0)
    peak = boxes.max(axis=1)
    shares = np.exp(boxes - peak[:, None])
    total = shares.sum(axis=1)
    by_mean, by_deviation = (
        ((high[k] - ratio * low[k]) / (1 - ratio) * shares).sum(axis=2) / total for k in (1, 2)
    )
    return peak + np.log(total), by_mean, by_deviation
