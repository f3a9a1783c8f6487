"""The linear algebra of WO 2015/184729, in ensemble space. Members are rows here.

members    (N, parameters)   the source's A, transposed
residuals  (N, rows)         predictions minus targets: HA - d0, transposed

With Z the stacked deviations, Z (Z'Z)^+ = (Z Z')^+ Z, so no matrix of rows by rows is needed.
"""

import numpy as np
from scipy import linalg

from ...support.arrays import TINY, Array

_LEAST_RIDGE = 1e-14  # relative; keeps the system solvable when members coincide
_MEAN_CUTOFF = 1e-8  # the mean's step keeps all that is not rounding error


def orthogonal_directions(rng: np.random.Generator, count: int, dim: int) -> Array:
    """Random unit vectors. Only `dim` can be orthogonal, so more come in orthogonal blocks."""
    blocks = [np.empty((0, dim))]
    for start in range(0, count if dim else 0, max(dim, 1)):
        q, r = np.linalg.qr(rng.standard_normal((dim, min(dim, count - start))))
        blocks.append((q * np.sign(r.diagonal())).T)
    return np.concatenate(blocks) if dim else np.empty((count, 0))


def gain(
    deviations: Array, others: Array | None, innovations: Array, damping: float, cutoff: float
) -> Array:
    """For each innovation d, the weights Y' (Y Y' + G G' + ridge)^+ d on the deviations Y.

    The ridge is `damping` times the mean squared deviation. Without one, pivoted QR drops the
    directions weaker than `cutoff` times the strongest.
    """
    stacked = deviations if others is None else np.concatenate([deviations, others])
    if damping:
        gram = stacked @ stacked.T
        ridge = damping * gram.diagonal()[: len(deviations)].mean()
        gram.flat[:: len(gram) + 1] += ridge + _LEAST_RIDGE * gram.diagonal() + TINY
        weights = np.linalg.solve(gram, stacked @ innovations.T)
    else:
        weights = linalg.lstsq(
            stacked.T, innovations.T, cond=cutoff, lapack_driver="gelsy", check_finite=False
        )[0]
    by_innovation: Array = weights[: len(deviations)].T
    return by_innovation


def analysis(
    members: Array, residuals: Array, noise: Array, damping: float, cutoff: float
) -> Array:
    """Move every member toward its own perturbed copy of the targets."""
    weights = gain(residuals - residuals.mean(axis=0), noise, noise - residuals, damping, cutoff)
    moved: Array = members + weights @ (members - members.mean(axis=0))
    return moved


def mean_analysis(members: Array, residuals: Array, weights: Array, damping: float) -> Array:
    """The analysis step of the weighted mean, where the targets' perturbations cancel."""
    weights = weights / weights.sum()
    mean, mean_residual, roots = weights @ members, weights @ residuals, np.sqrt(weights)[:, None]
    deviations = residuals - mean_residual
    deviations *= roots
    shares = gain(deviations, None, -mean_residual[None], damping, _MEAN_CUTOFF)
    moved: Array = mean + (shares @ (roots * (members - mean)))[0]
    return moved


def merge(
    first: tuple[Array, Array], second: tuple[Array, Array], damping: float, cutoff: float
) -> Array:
    """Update each (members, residuals) toward the other; keep the N with the largest pivots."""
    candidates, pivots = [], []
    for (members, own), (_, other) in ((first, second), (second, first)):
        deviations = own - own.mean(axis=0), other - other.mean(axis=0)
        q = np.eye(len(members)) + gain(*deviations, other - own, damping, cutoff).T
        triangle, order = linalg.qr(q, mode="r", pivoting=True)
        mean = members.mean(axis=0)
        candidates.append((mean + q.T @ (members - mean))[order])
        pivots.append(np.abs(triangle.diagonal()))
    kept = np.argsort(-np.concatenate(pivots), kind="stable")[: len(first[0])]
    merged: Array = np.concatenate(candidates)[kept]
    return merged
