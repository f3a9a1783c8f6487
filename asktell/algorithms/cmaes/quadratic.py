"""A quadratic model of recent results, which lets CMA-ES run generations without trials.

The model follows lq-CMA-ES (Hansen, GECCO 2019). It is used as in saACM-ES (Loshchilov et al.,
GECCO 2012): the better it ranked the latest real generation, the longer it stands in.
"""

import numpy as np

from ...support.arrays import Array

MAX_FULL_DIM = 25  # beyond it, cross terms cost more time than they save


def coefficients(dim: int, full: bool) -> int:
    return (dim + 1) * (dim + 2) // 2 if full else 2 * dim + 1


def capacity(dim: int) -> int:
    """How many recent results the model wants."""
    return 2 * coefficients(dim, dim <= MAX_FULL_DIM)


class Quadratic:
    """Weighted least squares, with cross terms once there are enough points for them."""

    def __init__(self, points: Array, losses: Array) -> None:
        count, dim = points.shape
        full = dim <= MAX_FULL_DIM and count > 1.1 * coefficients(dim, True)
        first, second = np.triu_indices(dim) if full else np.diag_indices(dim)
        design = np.hstack([np.ones((count, 1)), points, points[:, first] * points[:, second]])
        weights = np.linspace(20, 1, count)[losses.argsort().argsort()]
        design *= weights[:, None]
        norms = np.sqrt(np.square(design).sum(axis=0)) + 1e-300
        design /= norms
        gram = design.T @ design
        gram.flat[:: len(gram) + 1] += 1e-13
        spread = np.ptp(losses) or 1.0
        fitted = (
            np.linalg.solve(gram, (weights * (losses - losses.min()) / spread) @ design) / norms
        )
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
        curvatures = np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max() + 1e-100)
        point: Array = -axes @ (self._slope @ axes / curvatures)
        return point


def rank_agreement(first: Array, second: Array) -> float:
    """Spearman's correlation."""
    gaps = first.argsort().argsort() - second.argsort().argsort()
    return float(1 - 6 * np.square(gaps).sum() / (len(gaps) ** 3 - len(gaps)))
