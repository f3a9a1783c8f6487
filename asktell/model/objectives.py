"""The scale on which each of several objectives is modelled, and hypervolume is measured.

That scale decides which parts of a front seem worth a trial. So it must not depend on the
objective's units, on how far its worst results lie, or on where the search happens to have been.
"""

import numpy as np

from ..support.arrays import HUGE, Array
from .features import Features
from .warping import Warp

_PROBES = 256  # random points that stand for the whole space
_FEWEST_BELOW = 4  # distinct results, before a gap above them can be told from chance
_STEP = 0.15  # what is left of a cliff, as a share of the range below it


def probes(features: Features) -> Array:
    """The codes of points from all over the space, on its likely scales; always the same ones."""
    points = np.random.default_rng(0).random((_PROBES, features.encoding.dim))
    return features.with_input_warps(features.prior.centre).decode(points)


def typical_rows(features: Features, codes: Array) -> Array:
    """For each probe, the row of the nearest trial.

    Their results are what a random search would see. A warp that was fitted to the trials
    themselves would magnify the end of the front where they crowd, and so draw still more there.
    """
    features = features.with_input_warps(features.prior.centre)
    spread, tried = features(probes(features)), features(codes)
    rows: Array = (np.square(tried).sum(axis=1) - 2 * spread @ tried.T).argmin(axis=1)
    return rows


def _cliff(losses: Array) -> tuple[float, float, float]:
    """The first gap in the worse half that is wider than the whole range below it.

    Returns where it begins, its width, and the width that it is to have. Without one, they are 0.
    """
    values = np.unique(losses)
    gaps, below = np.diff(values), values[:-1] - values[0]
    first = max(_FEWEST_BELOW - 1, len(values) // 2)
    found = first + np.flatnonzero(gaps[first:] > below[first:])
    if not len(found):
        return 0.0, 0.0, 0.0
    return float(values[found[0]]), float(gaps[found[0]]), _STEP * float(below[found[0]])


class ObjectiveWarp(Warp):
    """A warp that first shrinks a cliff, such as that between models that learn and the rest.

    The results beyond keep their order and still count, since they may be the large models that
    are wanted. But the empty space before them no longer looks like most of the front.
    """

    def __init__(self, losses: Array, typical_rows: Array, enabled: bool) -> None:
        losses = np.clip(losses, -HUGE, HUGE)
        self._edge, self._wide, self._narrow = _cliff(losses) if enabled else (0.0, 0.0, 0.0)
        self.cliff = self._edge if self._wide else np.inf
        closed = self._resized(losses, self._wide, self._narrow)
        super().__init__(closed, enabled, typical=closed[typical_rows])

    def _resized(self, losses: Array, old: float, new: float) -> Array:
        if not old:
            return losses
        losses = np.clip(losses, -HUGE, HUGE)
        within = np.clip(losses - self._edge, 0, old) / old * new
        beyond = np.maximum(losses - self._edge - old, 0)
        resized: Array = np.minimum(losses, self._edge) + within + beyond
        return resized

    def __call__(self, losses: Array) -> Array:
        return super().__call__(self._resized(losses, self._wide, self._narrow))

    def slope(self, losses: Array) -> Array:
        slopes = super().slope(self._resized(losses, self._wide, self._narrow))
        is_within = (self._edge < losses) & (losses < self._edge + self._wide)
        return np.where(is_within, slopes * self._narrow / (self._wide or 1), slopes)

    def inverse(self, outputs: Array) -> Array:
        return self._resized(super().inverse(outputs), self._narrow, self._wide)
