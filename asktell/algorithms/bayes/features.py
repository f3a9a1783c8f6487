"""What the Gaussian process sees of a point.

A number is its coordinate in the unit cube. A choice is one-hot, scaled so that two options are
at distance 1. An inactive parameter takes one fixed value, so it adds no distance between points
that both lack it.
"""

import math

import numpy as np

from ...space.encoding import Encoding
from ...support.arrays import Array

MAX_FEATURES = 2000  # the time and memory of a proposal grow with their number


class Features:
    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        widths = encoding.levels[encoding.choices].astype(int)
        # The axis behind each feature; the numeric ones come first.
        self.axes = np.concatenate([encoding.numeric, np.repeat(encoding.choices, widths)])
        self._options = np.concatenate([np.arange(width) for width in (0, *widths)])

    def __call__(self, codes: Array) -> Array:
        encoding = self.encoding
        points = encoding.encode(codes)
        if not len(encoding.choices):
            return points
        chosen = codes[:, encoding.free[self.axes[len(encoding.numeric) :]]] == self._options
        return np.hstack([points[:, encoding.numeric], chosen / math.sqrt(2)])
