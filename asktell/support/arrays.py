"""Array types, and the sampling helpers that several algorithms share."""

from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
MAX_CELLS = 10**8  # rows times parameters in one batch or population: 800 MB
TINY = 1e-300  # added to a divisor that can be 0
HUGE = 1e150  # the square of anything larger may overflow


def empty_field() -> Any:
    """A dataclass field that starts as an empty array."""
    return field(default_factory=lambda: np.empty(0))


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


def single_precision(values: Array) -> Array:
    """Convert to float32 to halve the storage. Values are clipped so that their squares fit."""
    return values.clip(-1e18, 1e18).astype(np.float32)
