"""Hyperparameters by maximum a posteriori, for outputs of unit variance."""

import math

import numpy as np
from scipy.optimize import minimize

from ...support.arrays import Array
from .process import Data, GaussianProcess

_WARM_STEPS, _COLD_STEPS = 12, 50  # a few new results move the optimum only a little
_TOLERANCES = {"ftol": 1e-4, "gtol": 0.05}  # loose: the data fix theta only roughly
_NUMBER_SCALE, _CHOICE_SCALE = 0.25, 0.35  # typical lengthscales in one dimension
_SCALE_DOUBT = 0.8  # the deviation of their logarithms: a factor of about 2
_VARIANCES, _VARIANCE_DOUBTS = [0.0, -5.0], [1.0, 2.5]  # logs of signal and noise, which is vague
_BOUNDS, _NOISE_BOUNDS = (-7.0, 7.0), (math.log(1e-8), 1.0)  # keep the covariance factorizable


def prior(data: Data) -> tuple[Array, Array]:
    """The mean and deviation of a normal prior on theta.

    Distances in the cube grow with the root of the dimension, so the lengthscales do too
    (Hvarfner et al. 2024).
    """
    widths = np.bincount(data.axes)  # above 1 for a choice
    typical = np.where(widths > 1, _CHOICE_SCALE, _NUMBER_SCALE) * math.sqrt(axes := len(widths))
    mean = np.append(np.log(typical), _VARIANCES)
    return mean, np.append(np.full(axes, _SCALE_DOUBT), _VARIANCE_DOUBTS)


def loss_and_gradient(theta: Array, data: Data, use_prior: bool) -> tuple[float, Array]:
    process = GaussianProcess(data, theta)
    loss, gradient = -process.log_likelihood(), -process.log_likelihood_gradient()
    if use_prior:
        mean, deviation = prior(data)
        gap = (theta - mean) / deviation
        loss, gradient = loss + 0.5 * gap @ gap, gradient + gap / deviation
    return loss, gradient


def fit(data: Data, previous: Array | None, use_prior: bool) -> Array:
    """Start from the last fit; failing that from the prior; failing that, keep the prior."""
    default = prior(data)[0]
    bounds = [_BOUNDS] * (len(default) - 1) + [_NOISE_BOUNDS]
    starts = [] if previous is None else [(previous, _WARM_STEPS)]
    for start, steps in [*starts, (default, _COLD_STEPS)]:
        try:
            result = minimize(
                loss_and_gradient,
                start,
                args=(data, use_prior),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options={"maxiter": steps, "maxfun": 2 * steps, **_TOLERANCES},
            )
        except np.linalg.LinAlgError:
            continue
        if np.isfinite(result.fun):
            theta: Array = result.x
            return theta
    return default
