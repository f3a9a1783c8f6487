"""A model of the whole prediction vector, for scores that follow its squared error.

One Gaussian process interpolates the residuals r(x), so the predicted loss |r(x)|^2 has the
curvature of a Gauss-Newton step long before a model of the score alone could learn it (compare
Astudillo and Frazier 2019). Only inner products of residuals enter, never a matrix of rows by rows.

With r_0 the best trial's residual and d_i = r_i - r_0:  gram = d_i . d_j,  pull = d_i . r_0
"""

import math
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ...model.process import BELIEF_NOISE, LEAST_VARIANCE, correlation, factorize
from ...support.arrays import TINY, Array

_ROWS_WORTH = 10  # rows are correlated, so the likelihood counts them as this many independent ones
# A surprise is expected to add its square to the loss. Part of that is undone because models that
# differ from the interpolation are still fitted models; the full charge makes steps too timid.
_SURPRISE_CHARGE = 0.5
_KERNEL = "matern52"
# The nugget of the best trial has this factor. That of another trial grows with the distance
# between their predictions.
_LOOSENESS = 0.1
_SCALE, _SCALE_DOUBT = 0.5, 1.0  # the prior on lengthscales; predictions are smoother than scores
_NUGGET, _NUGGET_DOUBT = -6.0, 2.0  # the prior on the nugget's logarithm
_BOUNDS, _NUGGET_BOUNDS = (-4.0, 6.0), (-14.0, 1.0)  # keep the covariance factorizable
_STEPS = 8  # of one fit, which goes on from the last
_MAGNIFICATION = 1e3  # of the utility, so that the search's tolerance does not end a climb early


class _Kriging:
    """Interpolation weights under an unknown constant mean."""

    def __init__(self, scaled: Array, nugget: Array) -> None:
        self.scaled = scaled
        matrix, self.slope = correlation(_KERNEL, scaled, scaled)
        matrix.flat[:: len(matrix) + 1] += nugget
        factor = factorize(matrix)
        lower = lapack.dpotri(factor, lower=True)[0]
        self.inverse = lower + np.tril(lower, -1).T
        sums = self.inverse.sum(axis=1)
        self.total = float(sums.sum())
        self.mean_weights = sums / self.total
        self.projection = self.inverse - np.outer(sums, self.mean_weights)
        self.half_log_det = np.log(factor.diagonal()).sum() + 0.5 * math.log(self.total)


class ResidualModel:
    """A utility: minus a lower confidence bound on the squared error, relative to the best's.

    theta holds the logarithms of the lengthscales and of the nugget.
    """

    def __init__(self, x: Array, residuals: Array, axes: Array) -> None:
        """The first row is the best trial."""
        self._centre, self._axes = x.mean(axis=0), axes
        self._x = x - self._centre
        differences = residuals - residuals[0]
        gram = differences @ differences.T
        unit = float(np.median(gram.diagonal())) or 1.0
        self._gram, self._pull = gram / unit, differences @ residuals[0] / unit
        self._looseness = _LOOSENESS + self._gram.diagonal()  # a diverged one hardly counts

    def _prior(self) -> tuple[Array, Array]:
        count = self._axes.max() + 1
        mean = np.append(np.full(count, math.log(_SCALE * math.sqrt(count))), _NUGGET)
        return mean, np.append(np.full(count, _SCALE_DOUBT), _NUGGET_DOUBT)

    def loss_and_gradient(self, theta: Array) -> tuple[float, Array]:
        """The restricted likelihood with the prior, negated."""
        scaled, nugget = self._x * np.exp(-theta[self._axes]), math.exp(theta[-1]) * self._looseness
        kriging, freedom = _Kriging(scaled, nugget), len(scaled) - 1
        projected = kriging.projection @ self._gram
        variance = max(projected.trace(), TINY)
        inner = freedom / variance * projected @ kriging.projection - kriging.projection
        weighted = inner * kriging.slope
        by_feature = weighted.sum(axis=1) @ scaled**2 - (scaled * (weighted @ scaled)).sum(axis=0)
        gradient = np.bincount(self._axes, by_feature, len(theta))
        gradient[-1] = 0.5 * inner.diagonal() @ nugget
        mean, deviation = self._prior()
        gap = (theta - mean) / deviation
        loss = _ROWS_WORTH * (kriging.half_log_det + 0.5 * freedom * math.log(variance))
        return loss + 0.5 * gap @ gap, gap / deviation - _ROWS_WORTH * gradient

    def fit(self, previous: Array | None) -> Array:
        start = self._prior()[0] if previous is None else previous
        theta: Array = minimize(
            self.loss_and_gradient,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[_BOUNDS] * (len(start) - 1) + [_NUGGET_BOUNDS],
            options={"maxiter": _STEPS, "maxfun": 2 * _STEPS},
        ).x
        return theta if np.isfinite(theta).all() else start

    def condition(self, theta: Array, pending: Array) -> Self:
        """Pending points shrink the variance, and leave the mean as it is."""
        self._inverse_scales, nugget = np.exp(-theta[self._axes]), math.exp(theta[-1])
        self._known = _Kriging(self._x * self._inverse_scales, nugget * self._looseness)
        self._all = self._known
        if len(pending):
            x = np.concatenate([self._x, pending - self._centre]) * self._inverse_scales
            exact = np.full(len(pending), BELIEF_NOISE)
            self._all = _Kriging(x, np.append(nugget * self._looseness, exact))
        projection, freedom = self._known.projection, len(self._x) - 1
        # Per unit of kriging variance: the squared size of a surprise, and its variance along r_0.
        self._surprise = np.vdot(projection, self._gram) / freedom
        self._doubt = math.sqrt(max(self._pull @ projection @ self._pull / freedom, 0.0))
        self._scale = _MAGNIFICATION * (1 / (self._doubt + self._surprise + TINY))
        return self

    def __call__(self, x: Array) -> Array:
        return self.with_gradient(x)[0]

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        known, every, count = self._known, self._all, len(self._x)
        scaled = (x - self._centre) * self._inverse_scales
        cross, slope = correlation(_KERNEL, scaled, every.scaled)
        weights = known.mean_weights + cross[:, :count] @ known.projection
        mixed = weights @ self._gram
        loss = (weights * (2 * self._pull + mixed)).sum(axis=1)
        all_weights = every.mean_weights + cross @ every.projection
        variance = 1 + 1 / every.total - (cross * (all_weights + every.mean_weights)).sum(axis=1)
        deviation = np.sqrt(np.maximum(variance, LEAST_VARIANCE))
        # A surprise may also add or remove twice its part along r_0.
        cost, hope = _SURPRISE_CHARGE * self._surprise, 2 * self._doubt
        value = hope * deviation - cost * deviation**2 - loss
        by_cross = (2 * cost - hope / deviation)[:, None] * all_weights
        by_cross[:, :count] -= 2 * (self._pull + mixed) @ known.projection
        by_cross *= slope
        gradient = by_cross @ every.scaled - by_cross.sum(axis=1, keepdims=True) * scaled
        return self._scale * value, self._scale * gradient * self._inverse_scales
