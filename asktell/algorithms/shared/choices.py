"""Unordered choices. In the unit cube, option i of k owns the slice from i/k to (i+1)/k.

Only the slice means anything, so algorithms copy these coordinates or draw them from learned
weights, and never do arithmetic on them.
"""

import numpy as np

from ...space.encoding import Encoding
from ...support.arrays import TINY, Array

# The old probabilities weigh as much as `_INERTIA` points, plus `_INERTIA_PER_ROOT` times the root
# of the table's degrees of freedom.
_INERTIA, _INERTIA_PER_ROOT = 2, 1.5


def mutate_choices(
    encoding: Encoding, rng: np.random.Generator, points: Array, rate: float | None = None
) -> None:
    """Redraw some choices, in place, so that an option that died out can come back.

    `rate` is the chance for each. By default, less than one choice per point is redrawn.
    """
    if len(axes := encoding.choices):
        rate = 1 / (encoding.dim + 2) if rate is None else rate
        draws = rng.random((2, len(points), len(axes)))
        points[:, axes] = np.where(draws[0] < rate, draws[1], points[:, axes])


class OptionTable:
    """Operations on a table with a row of weights for each of some axes, padded with zeros."""

    def __init__(self, encoding: Encoding, axes: Array) -> None:
        self.encoding, self.axes = encoding, axes
        self.counts = encoding.levels[axes].astype(int)
        self.valid = np.arange(self.counts.max(initial=1)) < self.counts[:, None]
        self._columns = encoding.free[axes]

    def uniform(self) -> Array:
        weights: Array = self.valid / self.counts[:, None]
        return weights

    def draw(self, weights: Array, rng: np.random.Generator, points: Array) -> None:
        """Set the table's axes of `points` to options drawn in proportion to `weights`."""
        if not len(self.axes):
            return
        codes = np.zeros((len(points), len(self.encoding.names)))
        codes[:] = self.encoding.lowest_codes
        for row, (axis, count) in enumerate(zip(self.axes, self.counts, strict=True)):
            edges = weights[row, :count].cumsum()
            levels = edges[:-1].searchsorted(rng.random(len(points)) * edges[-1], side="right")
            codes[:, self._columns[row]] += levels * self.encoding.step[axis]
        points[:, self.axes] = self.encoding.encode(codes)[:, self.axes]

    def cells(self, points: Array) -> tuple[Array, tuple[Array, Array]]:
        """For each active option of each point: the point's row, and the option's cell."""
        encoding, axes = self.encoding, self.axes
        levels = np.rint(
            (encoding.decode(points)[:, self._columns] - encoding.low[axes]) / encoding.step[axes]
        )
        point, row = np.nonzero(~np.isnan(levels))
        return point, (row, levels[point, row].astype(int))

    def shares(self, points: Array, weights: Array, otherwise: Array) -> Array:
        """How the weight of `points` splits over options; `otherwise` where none was active."""
        (point, cells), table = self.cells(points), np.zeros(self.valid.shape)
        np.add.at(table, cells, weights[point])
        total = table.sum(axis=1, keepdims=True)
        return np.where(total > 0, table / np.maximum(total, TINY), otherwise)

    def learned(self, probabilities: Array, points: Array, weights: Array) -> Array:
        """Move probabilities toward the weighted points, leaving every option some chance."""
        if not len(self.axes):
            return probabilities
        effective = weights.sum() ** 2 / np.square(weights).sum()
        freedom = (self.counts - 1).sum()
        rate = effective / (effective + _INERTIA_PER_ROOT * np.sqrt(freedom) + _INERTIA)
        moved = probabilities + rate * (self.shares(points, weights, probabilities) - probabilities)
        floored = np.maximum(moved, self.uniform() / (self.encoding.dim + 2))
        normalized: Array = floored / floored.sum(axis=1, keepdims=True)
        return normalized
