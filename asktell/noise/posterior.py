"""What the true mean of each point is, given the pooled results of all.

A pooled result is a smooth function of the point, plus a part that is the point's own, plus noise:
stochastic kriging (Ankenman, Nelson and Staum 2010). The first two make up the true mean.
"""

from dataclasses import replace

import numpy as np

from ..model.process import Data, GaussianProcess
from ..support.arrays import TINY, Array

# What a fit leaves unexplained is noise or the point's own, and only repeats can tell which. It
# counts as noise as long as they are few, and most points have run once. A trace is left, so that
# the told scores decide between points that look alike.
_NOISE_SHARE = 0.99
_PRIOR_FREEDOM = 24  # repeats that halve that share; a few often miss the rare collapses


class Posterior:
    """The posterior of the true means. `data.noise` is the variance that repeats and `stderr` show.

    Args:
        freedom: The degrees of freedom of the repeats.
        least_own: A variance of the points' own part, in addition to what the fit has found.
    """

    def __init__(
        self, data: Data, theta: Array, runs: Array, freedom: float, least_own: float = 0.0
    ) -> None:
        unexplained = np.exp(theta[-1])
        share = _NOISE_SHARE * np.mean(1 / runs) / (1 + freedom / _PRIOR_FREEDOM)
        self.noise = data.noise + share * unexplained / runs  # of each pooled result
        own = (1 - share) * unexplained + least_own
        self._process = process = GaussianProcess(
            replace(data, noise=self.noise), np.append(theta[:-1], np.log(own))
        )
        inverse = process.solve(np.eye(len(runs)))
        sums = inverse.sum(axis=0)
        precision = inverse - np.outer(sums, sums) / sums.sum()  # the level is unknown too
        diagonal = np.maximum(precision.diagonal(), TINY)

        self.shifts = -self.noise * process.alpha  # from the pooled results to the true means
        self.covariance = np.diag(self.noise) - self.noise[:, None] * precision * self.noise
        self.borrowed = self.noise * diagonal  # the weight of the other points in each mean
        # What the other points alone say of each (Rasmussen and Williams 2006, section 5.4.2).
        self.left_out_shifts = -process.alpha / diagonal
        self.left_out_variances = np.maximum(1 / diagonal - self.noise, 0)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and variance at inputs that have no result."""
        mean, deviation = self._process.predict(x)
        return mean, np.square(deviation) + self._process.noise
