"""The first trials, which come before there is anything to model."""

import numpy as np

from ...model.features import Features
from ...model.guide import Guide
from ...support.arrays import Array, clip_unit, latin_hypercube
from ...view import LedgerView
from .costs import cost_model

_WIDTH = 0.5  # users tend to centre a range on a sensible value, and its ends on bad ones
_CENTRE_SLICES = 10  # a trial within the middle tenth of every range counts as the centre
_DOWNHILL, _MOST_DOWNHILL = 0.2, 0.35  # how far a design point moves against the slope of cost


def in_the_middle(features: Features, points: Array) -> Array:
    points, numeric = points.copy(), features.encoding.numeric
    points[:, numeric] = 0.5 + _WIDTH * (points[:, numeric] - 0.5)
    return points


def initial_design(features: Features, rng: np.random.Generator, count: int) -> Array:
    """The centre, and points around the middle of each range's likely scale."""
    around = in_the_middle(features, latin_hypercube(rng, count, features.encoding.dim))
    design = features.straight(around)
    design[0, features.encoding.numeric] = 0.5
    return design


def is_central(features: Features, codes: Array) -> Array:
    encoding, numeric = features.encoding, features.encoding.numeric
    gaps = np.abs(encoding.encode(codes)[:, numeric] - 0.5)
    return np.array(
        (gaps <= 0.5 / np.minimum(encoding.levels[numeric], _CENTRE_SLICES)).all(axis=1)
    )


def made_cheap(point: Array, features: Features, ledger: LedgerView) -> Array:
    """Under a cost budget, the design surrounds the first trial, and leans to the cheap side.

    That trial is the centre, unless the user has enqueued a cheap start.
    """
    if ledger.cost_budget is None or not ledger.count:
        return point
    numeric, first = features.encoding.numeric, ledger.codes[:1]
    shift = np.zeros(features.encoding.dim)
    if not is_central(features, first)[0]:
        shift[numeric] = features.encode(first)[0, numeric] - 0.5
    if costs := cost_model(ledger, features):
        downhill = _DOWNHILL * costs.slopes[: len(numeric)]
        shift[numeric] -= downhill.clip(-_MOST_DOWNHILL, _MOST_DOWNHILL)
    return features.straight(clip_unit(features.bent(point) + shift))


class Expectation:
    """A utility: how good a point is by a weighted sum of the related studies."""

    def __init__(self, guide: Guide, features: Features, weights: Array) -> None:
        self._guide, self._bends, self._weights = guide, features.bends, -weights

    def __call__(self, x: Array) -> Array:
        values: Array = self._guide.each(x, self._bends) @ self._weights
        return values

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        return self(x), self._guide.gradient(x, self._bends, self._weights)
