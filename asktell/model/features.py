"""What the Gaussian process sees of a point.

A number is its coordinate in the unit cube, warped to the axis's scale. A choice is one-hot, scaled
so that two options are at distance 1. An inactive parameter takes one fixed value, so it adds no
distance between points that both lack it.
"""

import copy
import math
from typing import Self

import numpy as np

from ..space.encoding import Encoding
from ..support.arrays import Array, clip_unit
from .input_warps import prior_of, unwarp_input, warp_input

MAX_FEATURES = 2000  # the time and memory of a proposal grow with their number


class Features:
    """Maps codes to model inputs. `encode` and `decode` work on points of the warped cube."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding, self.prior = encoding, prior_of(encoding)
        self.input_warps = self.prior.centre  # of the numeric axes
        parameters = [encoding.parameters[column] for column in encoding.free[encoding.numeric]]
        self.is_linear = np.array([not getattr(each, "log", False) for each in parameters], bool)
        widths = encoding.levels[encoding.choices].astype(int)
        # The axis behind each feature; the numeric ones come first.
        self.axes = np.concatenate([encoding.numeric, np.repeat(encoding.choices, widths)])
        parents = {column for rule in encoding.conditions.rules for column in rule}
        self.parents = tuple(a for a in encoding.choices.tolist() if encoding.free[a] in parents)
        self._options = np.concatenate([np.arange(width) for width in (0, *widths)])

    def with_input_warps(self, input_warps: Array) -> Self:
        other = copy.copy(self)
        other.input_warps = input_warps
        return other

    def warped(self, points: Array) -> Array:
        points, numeric = points.copy(), self.encoding.numeric
        points[..., numeric] = warp_input(points[..., numeric], self.input_warps)
        return points

    def unwarped(self, points: Array) -> Array:
        points, numeric = points.copy(), self.encoding.numeric
        points[..., numeric] = unwarp_input(points[..., numeric], self.input_warps)
        return points

    def encode(self, codes: Array, inactive: float | Array = 0.5) -> Array:
        points = self.warped(self.encoding.encode(codes, np.nan))
        return np.where(np.isnan(points), inactive, points)

    def decode(self, points: Array) -> Array:
        return self.encoding.decode(self.unwarped(points))

    def __call__(self, codes: Array) -> Array:
        return self.of_positions(self.encoding.positions(codes))

    def of_positions(self, positions: Array) -> Array:
        """The inputs at these positions. Beyond the cube, an axis continues without its warp."""
        encoding, numbers = self.encoding, positions[:, self.encoding.numeric]
        inside = clip_unit(numbers)
        x: Array = warp_input(inside, self.input_warps) + (numbers - inside)
        x[np.isnan(x)] = 0.5
        if not len(encoding.choices):
            return x
        axes = self.axes[len(encoding.numeric) :]
        chosen = np.floor(positions[:, axes] * encoding.levels[axes]) == self._options
        return np.hstack([x, chosen / math.sqrt(2)])
