"""Array types, and the sampling helpers that several algorithms share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def latin_hypercube(rng: np.random.Generator, count: int, dim: int) -> Array:
    """Points with one in each of `count` slices of every axis.

    scipy.stats.qmc has this too, but importing it costs more than 10,000 trials do.
    """
    slices = rng.random((count, dim)).argsort(axis=0)
    points: Array = (slices + rng.random((count, dim))) / max(count, 1)
    return points


def clip_unit(points: Array) -> Array:
    """np.clip to [0, 1], without its per-call overhead."""
    clipped: Array = np.minimum(np.maximum(points, 0.0), 1.0)
    return clipped


def reflect_unit(points: Array) -> Array:
    """Mirror points at the faces of the unit cube."""
    return np.where((points < 0) | (points > 1), np.abs((points + 1) % 2 - 1), points)


def principal_axes(points: Array) -> Array:
    """An orthonormal basis, one axis a column, along which the points are uncorrelated."""
    centred = points - points.sum(axis=0) / len(points)
    return np.linalg.eigh(centred.T @ centred)[1]
