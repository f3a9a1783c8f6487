"""Hyperparameters by maximum a posteriori, for outputs of unit variance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from ..support.arrays import Array
from .input_warps import Prior, slope_by_warp, warp_input
from .process import Data, GaussianProcess

_WARM_STEPS, _COLD_STEPS = 12, 50  # a few new results move the optimum only a little
_TOLERANCES = {"ftol": 1e-4, "gtol": 0.05}  # loose: the data fix theta only roughly
# Typical lengthscales in one dimension. Most choices shift the score and leave the effects of other
# parameters as they were, which a long one expresses. A parent's options are different models.
_NUMBER_SCALE, _CHOICE_SCALE, _PARENT_SCALE = 0.25, 0.7, 0.35
_SCALE_DOUBT = 0.8  # the deviation of their logarithms: a factor of about 2
_SIGNAL_DOUBT = 1.0  # of the logarithm of the signal's variance, whose mean is 0
# The mean and deviation of the logarithm of the noise's variance. Under the vague prior, a few
# results are interpolated.
_VAGUE_NOISE, _LIKELY_NOISE = (-5.0, 2.5), (-2.0, 1.5)
# The degrees of freedom of the input warps' prior, whose heavy tails let the results overrule what
# a range hints at.
_FREEDOM = 2
_BOUNDS, _NOISE_BOUNDS = (-7.0, 7.0), (math.log(1e-8), 1.0)  # keep the covariance factorizable


def prior(data: Data) -> tuple[Array, Array]:
    """The mean and deviation of a normal prior on theta.

    Distances in the cube grow with the root of the dimension, so the lengthscales do too
    (Hvarfner et al. 2024).
    """
    widths = np.bincount(data.axes)  # above 1 for a choice
    typical = np.where(widths > 1, _CHOICE_SCALE, _NUMBER_SCALE)
    typical[list(data.parents)] = _PARENT_SCALE
    noise, noise_doubt = _LIKELY_NOISE if data.expects_noise else _VAGUE_NOISE
    mean = np.append(np.log(typical * math.sqrt(axes := len(widths))), [0, noise])
    return mean, np.append(np.full(axes, _SCALE_DOUBT), [_SIGNAL_DOUBT, noise_doubt])


def surprise(process: GaussianProcess) -> float:
    """How far its lengthscales and signal had to leave the prior to fit, as a log density."""
    mean, deviation = prior(process.data)
    return float(0.5 * np.square((process.theta - mean) / deviation)[:-1].sum())


def _judged(theta: Array, data: Data, use_prior: bool) -> tuple[float, Array, Array]:
    """The loss, and its gradients by theta and by x."""
    process = GaussianProcess(data, theta)
    loss, (gradient, by_x) = process.log_likelihood(), process.log_likelihood_gradients()
    if use_prior:
        mean, deviation = prior(data)
        gap = (theta - mean) / deviation
        loss, gradient = loss - 0.5 * gap @ gap, gradient - gap / deviation
    return -loss, -gradient, -by_x


def loss_and_gradient(theta: Array, data: Data, use_prior: bool) -> tuple[float, Array]:
    return _judged(theta, data, use_prior)[:2]


def _minimized(
    loss: Callable[[Array], tuple[float, Array]],
    previous: Array | None,
    default: Array,
    bounds: list[tuple[float, float]],
) -> Array:
    """Start from the last fit; failing that from the prior; failing that, keep the prior."""
    starts = [] if previous is None else [(previous, _WARM_STEPS)]
    for start, steps in [*starts, (default, _COLD_STEPS)]:
        options = {"maxiter": steps, "maxfun": 2 * steps, **_TOLERANCES}
        try:
            result = minimize(
                loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        except np.linalg.LinAlgError:
            continue
        if np.isfinite(result.fun):
            found: Array = result.x
            return found
    return default


def _bounds(theta: Array) -> list[tuple[float, float]]:
    return [_BOUNDS] * (len(theta) - 1) + [_NOISE_BOUNDS]


def fit(data: Data, previous: Array | None, use_prior: bool) -> Array:
    loss, default = partial(loss_and_gradient, data=data, use_prior=use_prior), prior(data)[0]
    return _minimized(loss, previous, default, _bounds(default))


class InputWarpFit:
    """Fits the input warps together with a theta for each of several outputs at the same inputs.

    In the vector, the input warps follow the thetas, in units of their prior.

    Args:
        coordinates: The data's numeric features before warping; NaN where inactive.
    """

    def __init__(
        self, outputs: list[Data], coordinates: Array, warp_prior: Prior, use_prior: bool
    ) -> None:
        self._x, self._use_prior = outputs[0].x.copy(), use_prior
        self._outputs = [replace(data, x=self._x) for data in outputs]
        self._free, self._unfitted = np.flatnonzero(warp_prior.limit), warp_prior.centre
        self._centre, self._spread, self._limit = (each[self._free] for each in warp_prior)
        self._is_active = ~np.isnan(coordinates[:, self._free])
        self._coordinates = np.nan_to_num(coordinates[:, self._free])
        self._default = prior(outputs[0])[0]

    def _split(self, vector: Array) -> tuple[Array, Array]:
        """Split into a row for each theta, and the input warps' gaps from their prior's centre."""
        count = len(self._outputs) * len(self._default)
        return vector[:count].reshape(len(self._outputs), -1), vector[count:]

    def loss_and_gradient(self, vector: Array) -> tuple[float, Array]:
        thetas, gaps = self._split(vector)
        input_warps = self._centre + self._spread * gaps
        warped = warp_input(self._coordinates, input_warps)
        self._x[:, self._free] = np.where(self._is_active, warped, 0.5)
        judged = map(partial(_judged, use_prior=self._use_prior), thetas, self._outputs)
        losses, by_thetas, by_x = zip(*judged, strict=True)
        slopes = slope_by_warp(self._coordinates, warped, input_warps) * self._is_active
        by_gaps = (np.sum(by_x, axis=0)[:, self._free] * slopes).sum(axis=0) * self._spread
        loss = sum(losses) + (_FREEDOM + 1) / 2 * np.log1p(gaps**2 / _FREEDOM).sum()
        by_gaps += (_FREEDOM + 1) * gaps / (_FREEDOM + gaps**2)
        return loss, np.concatenate([*by_thetas, by_gaps])

    def fit(self, thetas: list[Array], input_warps: Array) -> tuple[list[Array], Array]:
        """Fit the thetas and input warps, starting from these or, without `thetas`, the prior."""
        centre, spread, count = self._centre, self._spread, len(self._outputs)
        limits = zip((-self._limit - centre) / spread, (self._limit - centre) / spread, strict=True)
        gaps = (input_warps[self._free] - centre) / spread
        previous = np.concatenate([*thetas, gaps]) if thetas else None
        default = np.concatenate([*[self._default] * count, 0 * centre])
        bounds = [*_bounds(self._default) * count, *limits]
        found, gaps = self._split(_minimized(self.loss_and_gradient, previous, default, bounds))
        input_warps = self._unfitted.copy()
        input_warps[self._free] = centre + spread * gaps
        return list(found), input_warps
