"""What one objective's loss is expected to be, at each point that has a result.

It takes two models. The first is of the *typical* loss. Its warp makes little of a run that has
collapsed, so it resolves the fine differences between good points. But the mean includes collapses.
So the second is of the *rest*: what the first leaves of the plain losses. Where collapses strike
all points alike it finds nothing, and the first decides; where they favour a region, it finds that.
"""

from typing import NamedTuple

import numpy as np

from ..model.features import Features
from ..model.fitting import InputWarpFit, fit
from ..model.process import Data
from ..model.warping import Warp, outlier_limit
from ..support.arrays import HUGE, TINY, Array
from .pooling import Points, Pooled, pool
from .posterior import Posterior

_KERNEL = "matern52"
_MOST_NOISE = 1e3  # a deviation at which a result already counts for nothing
# The second model's outputs are scaled to this deviation, at which its prior expects mostly noise.
_REST_SPREAD = 4.0
# Points that differ in how often they collapse look alike in one run each. So a fit seldom finds
# such differences, and without this share of the noise, repeats could never show them.
_LEAST_OWN = 0.1
# This share of a point's unconfirmed lead over its neighbours counts as error, so that two standard
# errors cover it.
_UNCONFIRMED = 0.5


class Hyperparameters(NamedTuple):
    input_warps: Array
    typical: Array
    rest: Array


class Observations(NamedTuple):
    """The told results of one objective."""

    codes: Array  # a row for each point
    points: Points
    losses: Array  # one for each run
    stderr: Array


def _inputs(features: Features | None, codes: Array) -> Array:
    """The model's inputs. Without features they are all 0, so no two points are nearer."""
    return features(codes) if features else np.zeros((len(codes), 1))


def _data(features: Features | None, codes: Array, pooled: Pooled) -> Data:
    axes, parents = (features.axes, features.parents) if features else (np.zeros(1, int), ())
    x, y, noise = _inputs(features, codes), pooled.means, pooled.variances
    return Data(x, y, noise, axes, _KERNEL, parents=parents, expects_noise=True)


class Typical:
    """The model of the typical loss. It is fitted to warped losses, but gives plain ones."""

    def __init__(
        self, features: Features | None, results: Observations, known: Hyperparameters | None
    ) -> None:
        codes, points, losses, stderr = results
        self._warp = warp = Warp(losses)
        with np.errstate(over="ignore", divide="ignore"):  # for scores near the smallest float
            slopes = np.minimum(warp.slope(losses - 2 * stderr), HUGE)
        pooled = pool(points, warp(losses), np.minimum(stderr * slopes, _MOST_NOISE))
        self.input_warps, self.theta = (
            known[:2] if known else _fit_with_input_warps(features, codes, pooled)
        )
        self.features, self.freedom = (
            features and features.with_input_warps(self.input_warps),
            pooled.freedom,
        )
        data = _data(self.features, codes, pooled)
        self._posterior = posterior = Posterior(data, self.theta, points.runs, self.freedom)

        means, variances = pooled.means + posterior.shifts, posterior.covariance.diagonal()
        self.losses, self.errors = self._unwarped(means, variances)
        deviations = np.sqrt(variances.clip(TINY**0.5))
        self.correlations = posterior.covariance / np.outer(deviations, deviations)
        self.noise = self._unwarped(means, posterior.noise - pooled.variances)[1]  # as fitted
        left_out = pooled.means + posterior.left_out_shifts
        self.left_out = self._unwarped(left_out, posterior.left_out_variances)

    def predict(self, codes: Array) -> tuple[Array, Array]:
        return self._unwarped(*self._posterior.predict(_inputs(self.features, codes)))

    def _unwarped(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The losses, and their deviations."""
        deviations = np.sqrt(variances.clip(0))
        low, middle, high = (self._warp.inverse(means + k * deviations) for k in (-1, 0, 1))
        return middle, (high - low) / 2


def _fit_with_input_warps(
    features: Features | None, codes: Array, pooled: Pooled
) -> tuple[Array, Array]:
    data = _data(features, codes, pooled)
    if features is None:
        return np.empty(0), fit(data, None, use_prior=True)
    coordinates = features.encoding.encode(codes, np.nan)[:, features.encoding.numeric]
    warp_fit = InputWarpFit([data], coordinates, features.prior.given(coordinates, [data.y]), True)
    thetas, input_warps = warp_fit.fit([], features.input_warps)
    return input_warps, thetas[0]


class Belief:
    """Both models together. Arrays have a row for each point.

    Attributes:
        expected: The mean loss of new runs. As a posterior mean, it allows for the luck of being
            the best of many.
        errors: Its standard error.
        is_uncertain: Whether repeats have differed, or a `stderr` was told.
        unit: The unit of the attributes below, in which their squares stay finite.
        means: `expected`, less its least value.
        covariance: The covariance of the true means.
        run_noise: The variance of one more run.
        left_out: The means and variances that the points would have, had they not run.
    """

    def __init__(
        self, features: Features | None, results: Observations, known: Hyperparameters | None
    ) -> None:
        self._typical = typical = Typical(features, results, known)
        self.freedom, self._is_alone = typical.freedom, len(results.codes) == 1
        # One diverged run must not make all the others look noisy. It counts for its point alone.
        limit = outlier_limit(results.losses)
        overshoot = results.points.mean(np.maximum(results.losses - limit, 0))
        trend = np.minimum(typical.losses, limit)
        rest = self._pool_the_rest(results, trend, limit)
        data = _data(typical.features, results.codes, rest)
        theta = known.rest if known else fit(data, None, use_prior=True)
        runs, least_own = results.points.runs, _LEAST_OWN * rest.scatter
        self._rest = posterior = Posterior(data, theta, runs, self.freedom, least_own)
        self.hyperparameters = Hyperparameters(typical.input_warps, typical.theta, theta)
        self.is_uncertain = bool(rest.scatter or results.stderr.any())

        self.expected = trend + self.unit * (rest.means + posterior.shifts) + overshoot
        # The first model's doubt carries over, as far as a point's own runs have not settled it.
        carried = posterior.borrowed * self._in_units(typical.errors)
        self.covariance = posterior.covariance + np.outer(carried, carried) * typical.correlations
        errors = self.unit * np.sqrt(self.covariance.diagonal().clip(0))
        errors = np.hypot(errors, overshoot * (runs > 1) * self.is_uncertain)
        # Before any repeat, a point's lead over what its neighbours predict may all be luck.
        unconfirmed = (typical.losses - typical.left_out[0]) * (
            results.points.mean(results.stderr) == 0
        )
        self.errors = np.hypot(errors, _UNCONFIRMED * unconfirmed / (1 + self.freedom))
        if self.freedom == np.inf and not self.is_uncertain:  # free of rounding errors too
            self.expected = results.points.mean(results.losses)
        elif len(results.losses) == 1:  # there is nothing to compare it with
            self.errors = np.where(results.stderr > 0, results.stderr, np.inf)

        self.means = self._in_units(self.expected - self.expected.min())
        self.run_noise = posterior.noise * runs
        losses, deviations = typical.left_out
        self.left_out = (
            self._in_units(losses - self.expected.min()) + rest.means + posterior.left_out_shifts,
            np.square(self._in_units(deviations)) + posterior.left_out_variances,
        )

    def _pool_the_rest(self, results: Observations, trend: Array, limit: float) -> Pooled:
        """Pool what the trend leaves of the losses. This sets `unit`, and the result is in it."""
        _, points, losses, stderr = results
        capped = np.minimum(losses, limit)
        rests = capped - trend[points.of_run]
        rounding = 1e-9 * (float(np.ptp(capped)) or float(stderr.max()) or 1.0)
        spread = max(_deviation_of(rests), float(np.median(stderr)), rounding)
        self.unit = max(spread / _REST_SPREAD, TINY)
        pooled = pool(points, rests / self.unit, self._in_units(stderr).clip(max=_MOST_NOISE))
        # What the first model took for noise must not come back as fact, unless repeats say so.
        noise = self._in_units(self._typical.noise).clip(max=_MOST_NOISE)
        least = np.square(noise) / (1 + self.freedom)
        return pooled._replace(variances=np.maximum(pooled.variances, least))

    def _in_units(self, losses: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.array((losses / self.unit).clip(-1e50, 1e50))

    def predict(self, codes: Array) -> tuple[Array, Array]:
        """The expected losses and their standard errors, for points that have no result."""
        losses, errors = self._typical.predict(codes)
        rest, variances = self._rest.predict(_inputs(self._typical.features, codes))
        errors = np.hypot(errors, self.unit * np.sqrt(variances))
        return losses + self.unit * rest, errors + (np.inf if self._is_alone else 0)


def _deviation_of(values: Array) -> float:
    """The standard deviation, scaled so that values of any size do not overflow."""
    largest = float(np.abs(values).max())
    return largest and largest * float((values / largest).std())
