"""Results that were told for the same point are repeats, and are pooled into its mean."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import TINY, Array
from ..trials.novelty import row_keys

# Against a point's own repeats, the variance that all points share weighs as this many.
_SHARED_FREEDOM = 8
_EXACT = 1e-12  # stands in for a variance of 0, as a share of the largest
_TIES = 2.0  # identical repeats that show a score to be free of noise
# A tie counts for only this much if other points have that score too, as they do at a cap.
_CAPPED_TIE = 0.2


class Points(NamedTuple):
    """Runs, grouped by their points in the order of their first runs."""

    of_run: Array  # the row of each run's point
    first_run: Array
    runs: Array  # how many each point has

    @classmethod
    def of(cls, codes: Array) -> "Points":
        _, first, rows = np.unique(row_keys(codes), return_index=True, return_inverse=True)
        rows = first.argsort().argsort()[rows]
        return cls(rows, np.sort(first), np.bincount(rows))

    def total(self, values: Array) -> Array:
        return np.bincount(self.of_run, values)

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """The mean of each point's values. It is exact where they are all the same."""
        weights = np.ones(len(values)) if weights is None else weights
        first = values[self.first_run]
        shift = self.total(weights * (values - first[self.of_run])) / self.total(weights)
        means: Array = first + shift
        return means


class Pooled(NamedTuple):
    means: Array
    variances: Array  # of the means, as far as repeats and `stderr` show them
    scatter: float  # the variance between the runs of a point, beyond their `stderr`
    freedom: float  # the degrees of freedom of `scatter`; infinite if it is surely 0


def pool(points: Points, values: Array, stderr: Array) -> Pooled:
    """Pool the runs of each point into a mean and its variance.

    Noise is often uneven, so an erratic point's variance moves from the shared one to its own. A
    steady point's does not, since its runs may only have missed the collapses.
    """
    repeats, told = points.runs - 1, np.square(stderr)
    means = points.mean(values)
    squares = points.total(np.square(values - means[points.of_run]))
    unexplained = squares - repeats * points.mean(told)
    freedom = float(repeats.sum())
    scatter = max(float(unexplained.sum()), 0) / max(freedom, 1)
    own = scatter + np.maximum(unexplained - repeats * scatter, 0) / (repeats + _SHARED_FREEDOM)
    if not squares.any() and _evidence_of_ties(means, repeats) >= _TIES:
        freedom = np.inf
    variances = own[points.of_run] + told
    weights = 1 / (variances / max(variances.max(), TINY) + _EXACT)
    shares = weights / points.total(weights)[points.of_run]
    return Pooled(
        points.mean(values, weights), points.total(shares**2 * variances), scatter, freedom
    )


def _evidence_of_ties(means: Array, repeats: Array) -> float:
    _, rows, counts = np.unique(means, return_inverse=True, return_counts=True)
    return float(repeats @ np.where(counts[rows] == 1, 1, _CAPPED_TIE))
