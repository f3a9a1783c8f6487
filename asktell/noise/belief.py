"""What one objective's loss is expected to be, at each point that has a result.

It takes two models. The first is of the *typical* loss. Its warp makes little of a run that has
collapsed, so it resolves the fine differences between good points. But the mean includes collapses.
So the second is of what the first leaves of the plain losses. Where collapses strike all points
alike it finds nothing, and the first decides; where they favour a region, it finds that.
"""

from typing import NamedTuple

import numpy as np

from ..model.features import Features
from ..model.fitting import Bending, fit
from ..model.process import Data
from ..model.warping import Warp, outlier_limit
from ..support.arrays import HUGE, TINY, Array
from .pooling import Points, Pooled, pool
from .posterior import Posterior

_KERNEL = "matern52"
_MOST_NOISE = 1e3  # a deviation at which a result already counts for nothing
_REST_SPREAD = 2.0  # of the second model's outputs; its prior then expects mostly noise
# Points that differ in how often they collapse look alike in one run each. So a fit seldom finds
# such differences, and without this share of the noise, repeats could never show them.
_LEAST_OWN = 0.15


class Hyperparameters(NamedTuple):
    bends: Array
    typical: Array
    rest: Array


class Belief:
    """Its arrays have a row for each point. All but `expected` and `errors` are in `unit`.

    Attributes:
        expected: The mean loss of new runs. Being a posterior mean, it is not flattered by a choice
            of the best of many (Dawid 1994).
        errors: Its standard error.
        means: As `expected`, from the best loss told.
        covariance: Of the true means.
        run_noise: The variance of one more run.
        left_out: The means and variances that the points would have, had they not run.
    """

    def __init__(
        self,
        features: Features | None,
        codes: Array,
        points: Points,
        losses: Array,
        stderr: Array,
        known: Hyperparameters | None,
    ) -> None:
        """`codes` are those of the points. Without `features`, no two are nearer than others."""
        self._features, self._codes, self._runs = features, codes, points.runs
        losses, stderr = losses.clip(-HUGE, HUGE), stderr.clip(0, HUGE)
        self._warp = warp = Warp(losses)
        with np.errstate(over="ignore", divide="ignore"):  # for scores near the smallest float
            slopes = np.minimum(warp.slope(losses - 2 * stderr), HUGE)
        warped = pool(points, warp(losses), np.minimum(stderr * slopes, _MOST_NOISE))
        bends, theta = known[:2] if known else self._fit_typical(warped)
        self._features = features and features.with_bends(bends)
        self._typical = Posterior(self._data(warped), theta, points.runs, warped.freedom)
        outputs = warped.means + self._typical.shifts
        typical, typical_errors = self._unwarped(outputs, self._typical.covariance.diagonal())

        # One diverged run must not make all the others look noisy. It counts for its point alone.
        capped = np.minimum(losses, outlier_limit(losses))
        rests = capped - typical[points.of_run]
        width = float(np.ptp(losses.clip(max=capped.max()))) or float(stderr.max()) or 1.0
        spread = max(_spread(rests), float(np.median(stderr)), 1e-9 * width)
        self.unit = max(spread / _REST_SPREAD, TINY)
        with np.errstate(over="ignore"):
            rest = pool(points, rests / self.unit, np.minimum(stderr / self.unit, _MOST_NOISE))
        rest = rest._replace(freedom=warped.freedom)
        rest_theta = known.rest if known else fit(self._data(rest), None, use_prior=True)
        self._rest = posterior = Posterior(
            self._data(rest), rest_theta, points.runs, rest.freedom, _LEAST_OWN * rest.scatter
        )
        self.hyperparameters = Hyperparameters(bends, theta, rest_theta)

        overshoot = pool(points, losses - capped, 0 * stderr).means
        self.expected = typical + self.unit * (rest.means + posterior.shifts) + overshoot
        self.covariance, self.run_noise = posterior.covariance, posterior.noise * points.runs
        first = self._typical.covariance
        scale = (
            posterior.borrowed
            * self._in_units(typical_errors, 0)
            / np.sqrt(first.diagonal().clip(TINY))
        )
        self.covariance = posterior.covariance + scale[:, None] * first * scale
        self.errors = self.unit * np.sqrt(self.covariance.diagonal().clip(0))
        self.errors = np.hypot(self.errors, overshoot * (points.runs > 1))
        self.freedom, self.shows_noise = rest.freedom, bool(rest.scatter or stderr.any())
        if self.freedom == np.inf and not self.shows_noise:  # free of rounding errors too
            self.expected = points.mean(losses)
        elif len(losses) == 1:  # there is nothing to compare it with
            self.errors = np.where(stderr > 0, stderr, np.inf)

        self.means = self._in_units(self.expected)
        left_out = warped.means + self._typical.left_out_shifts, self._typical.left_out_variances
        middle, deviations = self._unwarped(*left_out)
        self.left_out = (
            self._in_units(middle) + rest.means + posterior.left_out_shifts,
            posterior.left_out_variances + np.square(self._in_units(deviations, 0)),
        )

    def _in_units(self, losses: Array, origin: float | None = None) -> Array:
        with np.errstate(over="ignore"):
            scaled = (losses - (self.expected.min() if origin is None else origin)) / self.unit
        return np.array(scaled.clip(-1e100, 1e100))

    def predict(self, codes: Array) -> tuple[Array, Array]:
        """As `expected` and `errors`, for points that have no result."""
        x = self._inputs(codes)
        typical, errors = self._unwarped(*self._typical.predict(x))
        rest, variances = self._rest.predict(x)
        errors = np.hypot(errors, self.unit * np.sqrt(variances))
        return typical + self.unit * rest, errors if len(self._runs) > 1 else errors + np.inf

    def _unwarped(self, means: Array, variances: Array) -> tuple[Array, Array]:
        deviations = np.sqrt(variances.clip(0))
        low, middle, high = (self._warp.inverse(means + k * deviations) for k in (-1, 0, 1))
        return middle, (high - low) / 2

    def _inputs(self, codes: Array) -> Array:
        return self._features(codes) if self._features else np.zeros((len(codes), 1))

    def _data(self, pooled: Pooled) -> Data:
        x, features = self._inputs(self._codes), self._features
        axes, parents = (features.axes, features.parents) if features else (np.zeros(1, int), ())
        return Data(x, pooled.means, pooled.variances, axes, _KERNEL, parents=parents)

    def _fit_typical(self, pooled: Pooled) -> tuple[Array, Array]:
        """The bends, and theta."""
        data, features = self._data(pooled), self._features
        if features is None:
            return np.empty(0), fit(data, None, use_prior=True)
        encoding = features.encoding
        coordinates = encoding.encode(self._codes, np.nan)[:, encoding.numeric]
        bending = Bending([data], coordinates, features.prior.given(coordinates, [data.y]), True)
        thetas, bends = bending.fit([], features.bends)
        return bends, thetas[0]


def _spread(values: Array) -> float:
    """The standard deviation, for values of any size."""
    largest = float(np.abs(values).max())
    return largest and largest * float((values / largest).std())
