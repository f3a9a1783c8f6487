"""The volume that a front dominates, up to a reference point (Zitzler and Thiele 1999)."""

import numpy as np

from ..errors import AskTellValueError
from ..support.arrays import Array
from .ranking import non_dominated

# The default reference point lies beyond the front's worst scores by this share of its width.
_MARGIN = 0.1
_SAMPLE_BITS = 16  # this many bits of Sobol' points give a volume to about 0.1% of its box


def default_reference(each: list[Array], limits: Array) -> Array:
    """The reference point for several runs: the limits, or else just beyond all their fronts.

    `each` has an array of losses for each run.
    """
    if not len(fronts := np.concatenate([losses[non_dominated(losses)] for losses in each])):
        raise AskTellValueError("there is no front yet: no trial is complete and feasible")
    widths = np.ptp(fronts, axis=0)
    widths = np.where(widths > 0, widths, np.ptp(np.concatenate(each), axis=0))
    beyond = fronts.max(axis=0) + _MARGIN * np.where(widths > 0, widths, 1)
    return np.array(np.where(limits < np.inf, limits, beyond))


def hypervolumes_so_far(losses: Array, reference: Array) -> Array:
    """The hypervolume after each row. A row of NaN adds nothing.

    It is exact for two objectives, and estimated by sampling for more.
    """
    rows = np.flatnonzero((losses < reference).all(axis=1))
    volumes = np.zeros(len(losses))
    if len(rows):
        volumes[rows] = (_areas if len(reference) == 2 else _sampled)(losses[rows], reference)
    return np.maximum.accumulate(volumes)


def _areas(losses: Array, reference: Array) -> Array:
    """The dominated area after each row, or 0 for a row that does not change the front."""
    front, areas = losses[:0], np.zeros(len(losses))
    for row, point in enumerate(losses):
        if not (front <= point).all(axis=1).any():
            front = front[(front < point).any(axis=1)]
            front = np.insert(front, front[:, 0].searchsorted(point[0]), point, axis=0)
            areas[row] = np.diff(front[:, 0], append=reference[0]) @ (reference[1] - front[:, 1])
    return areas


def _sampled(losses: Array, reference: Array) -> Array:
    from scipy.stats import qmc  # it is slow to import

    sides = reference - losses.min(axis=0)
    unit = qmc.Sobol(len(reference), seed=0).random_base2(_SAMPLE_BITS)
    free, covered = reference - sides * unit, np.zeros(len(losses))
    for row, point in enumerate(losses):
        if not (losses[:row] <= point).all(axis=1).any():
            free = free[(free < point).any(axis=1)]
            covered[row] = 1 - len(free) / len(unit)
    volumes: Array = covered * sides.prod()
    return volumes
