"""A quadratic model of recent results, which lets CMA-ES run generations without trials.

The model follows lq-CMA-ES (Hansen, GECCO 2019). It is used as in saACM-ES (Loshchilov et al.,
GECCO 2012): the better it ranked the latest real generation, the longer it stands in.
"""

import numpy as np

from ...support.arrays import TINY, Array

MAX_FULL_DIM = 25  # beyond it, cross terms cost more time than they save
_SURPLUS = 1.1  # results for each coefficient before a fit means anything
_BEST_WEIGHT = 20  # of the best result against the worst, as in lq-CMA-ES
_RIDGE = 1e-13  # just enough to solve a singular system
# Curvatures have a floor relative to the largest, and an absolute one, to keep the minimum finite.
_FLATTEST, _LEAST_CURVATURE = 1e-12, 1e-100


def coefficients(dim: int, full: bool) -> int:
    return (dim + 1) * (dim + 2) // 2 if full else 2 * dim + 1


def can_fit(count: int, dim: int, full: bool) -> bool:
    return count > _SURPLUS * coefficients(dim, full)


def capacity(dim: int) -> int:
    """How many recent results the model wants."""
    return 2 * coefficients(dim, dim <= MAX_FULL_DIM)


class Quadratic:
    """Weighted least squares, with cross terms once there are enough points for them."""

    def __init__(self, points: Array, losses: Array) -> None:
        count, dim = points.shape
        full = dim <= MAX_FULL_DIM and can_fit(count, dim, full=True)
        first, second = np.triu_indices(dim) if full else np.diag_indices(dim)
        design = np.hstack([np.ones((count, 1)), points, points[:, first] * points[:, second]])
        weights = np.linspace(_BEST_WEIGHT, 1, count)[losses.argsort().argsort()]
        design *= weights[:, None]
        norms = np.sqrt(np.square(design).sum(axis=0)) + TINY
        design /= norms
        gram = design.T @ design
        gram.flat[:: len(gram) + 1] += _RIDGE
        scaled = weights * (losses - losses.min()) / (np.ptp(losses) or 1.0)
        fitted = np.linalg.solve(gram, scaled @ design) / norms
        self._slope = fitted[1 : dim + 1]
        upper = np.zeros((dim, dim))
        upper[first, second] = fitted[dim + 1 :]
        self._hessian = upper + upper.T

    def __call__(self, points: Array) -> Array:
        values: Array = ((self._slope + 0.5 * points @ self._hessian) * points).sum(axis=1)
        return values

    def newton_point(self) -> Array:
        """The minimum, with any downward curvature turned upward."""
        curvatures, axes = np.linalg.eigh(self._hessian)
        sizes = np.abs(curvatures)
        curvatures = np.maximum(sizes, _FLATTEST * sizes.max() + _LEAST_CURVATURE)
        point: Array = -axes @ (self._slope @ axes / curvatures)
        return point
