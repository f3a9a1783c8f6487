"""What the Gaussian process sees of a point.

A number is its coordinate in the unit cube. A choice is one-hot, scaled so that two options are
at distance 1. An inactive parameter takes one fixed value, so it adds no distance between points
that both lack it.
"""

import math

import numpy as np

from ...space.space import Space
from ...support.arrays import Array

MAX_FEATURES = 2000


class Features:
    def __init__(self, space: Space) -> None:
        self.space = space
        widths = space._levels[space._choices].astype(int)
        # The axis behind each feature; the numeric ones come first.
        self.axes = np.concatenate([space._numeric, np.repeat(space._choices, widths)])
        self._options = np.concatenate([np.arange(width) for width in (0, *widths)])

    def __call__(self, codes: Array) -> Array:
        space = self.space
        points = space._encode(codes)
        if not len(space._choices):
            return points
        chosen = codes[:, space._free[self.axes[len(space._numeric) :]]] == self._options
        return np.hstack([points[:, space._numeric], chosen / math.sqrt(2)])
