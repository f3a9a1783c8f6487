"""Related studies as the mean that a model of the new results starts from.

Each study has a Gaussian process of its ranks (compare Salinas et al. 2020). The new results are
taken to be a weighted sum of these, plus a process of their own. So a study counts as far as it
agrees with them, and one that contradicts them is read in reverse.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..support.arrays import Array
from ..trials.related import Study
from .features import Features
from .fitting import fit
from .input_warps import slope_by_coordinate, unwarp_input, warp_input
from .process import Data, GaussianProcess, blocks, by_distance

_KERNEL = "matern52"
_SMOOTHER = 1.8  # times the usual prior lengthscales, since broad trends are what carries over
# The prior on the weights: the mean and deviation of their sum, and how much they differ.
_TOTAL, _TOTAL_DOUBT, _OWN_DOUBT = 1.0, 1.5, 1.0
# A study knows where the bad regions are far better than where exactly the best point is. So the
# weights fade, to a half at this many results and then by this power of their number, or they would
# hold the search at the studies' best.
_HALF_WEIGHT_AT, _FADING = 8, 3


class Guide:
    """All the studies' predictions at once. It depends on the studies alone, so is not saved."""

    def __init__(self, studies: Sequence[Study], features: Features) -> None:
        self.studies, self._input_warps = len(studies), features.input_warps
        processes, precisions = [], []
        for points, ranks in studies:
            x = features.of_positions(points)
            data = Data(
                x, ranks, np.zeros(len(x)), features.axes, _KERNEL, parents=features.parents
            )
            theta = fit(replace(data, x=x / _SMOOTHER), None, use_prior=True)
            theta[:-2] += math.log(_SMOOTHER)
            processes.append(process := GaussianProcess(data, theta))
            # A study says nothing of a parameter that it did not vary.
            varies = np.bincount(features.axes, np.ptp(x, axis=0)) > 0
            precisions.append((varies * np.exp(-2 * process.theta[:-2]))[features.axes])
        self.lengthscales = np.exp(np.mean([each.theta[:-2] for each in processes], axis=0))
        self._sizes = [len(ranks) for _, ranks in studies]
        self._means = np.array([each.mean for each in processes])
        # From here on, there is a row for each result of each study.
        self._alpha = np.concatenate([each.signal * each.alpha for each in processes])
        self._precisions = np.repeat(precisions, self._sizes, axis=0)
        x = np.concatenate([each.data.x for each in processes])
        self._pulls = self._precisions * x
        self._lengths = (self._pulls * x).sum(axis=1)

    def _own_inputs(self, x: Array, input_warps: Array) -> tuple[Array, Array]:
        """Convert inputs with these input warps to the guide's own; also give the derivative."""
        own, stretch, numbers = x.copy(), np.ones(x.shape), x[:, : len(input_warps)]
        plain, is_inactive = unwarp_input(numbers.clip(0, 1), input_warps), numbers == 0.5
        own[:, : len(input_warps)] = np.where(
            is_inactive, 0.5, warp_input(plain, self._input_warps)
        )
        slopes = [slope_by_coordinate(plain, each) for each in (self._input_warps, input_warps)]
        stretch[:, : len(input_warps)] = slopes[0] / slopes[1]
        return own, stretch

    def _correlations(self, own: Array) -> tuple[Array, Array]:
        squared = np.square(own) @ self._precisions.T - 2 * own @ self._pulls.T + self._lengths
        return by_distance(_KERNEL, squared)

    def each(self, x: Array, input_warps: Array) -> Array:
        """A column of predictions for each study."""
        own, starts = self._own_inputs(x, input_warps)[0], np.cumsum([0, *self._sizes[:-1]])
        sums = [
            np.add.reduceat(self._correlations(own[rows])[0] * self._alpha, starts, axis=1)
            for rows in blocks(len(own), len(self._alpha))
        ]
        predictions: Array = self._means + np.concatenate(sums)
        return predictions

    def gradient(self, x: Array, input_warps: Array, weights: Array) -> Array:
        """The gradient by x of the weighted sum of the studies' predictions."""
        own, stretch = self._own_inputs(x, input_warps)
        slope = self._correlations(own)[1] * (self._alpha * np.repeat(weights, self._sizes))
        gradient: Array = (slope @ self._pulls - own * (slope @ self._precisions)) * stretch
        return gradient


def _weights(process: GaussianProcess, predictions: Array) -> Array:
    """The posterior mean of the studies' weights, given the results in `process`, then faded."""
    y, count = process.data.y, predictions.shape[1]
    usual = np.full(count, _TOTAL / count)
    prior = (_TOTAL_DOUBT / count) ** 2 + _OWN_DOUBT**2 / count * np.eye(count)
    solved, constant = process.solve(predictions), process.solve(np.ones(len(y)))
    solved -= np.outer(constant, solved.sum(axis=0) / constant.sum())  # the mean is unknown
    precision = predictions.T @ solved + np.linalg.inv(prior)
    weights: Array = usual + np.linalg.solve(precision, solved.T @ (y - predictions @ usual))
    return weights / (1 + (len(y) / _HALF_WEIGHT_AT) ** _FADING)


class Guided(GaussianProcess):
    """A process of what the studies do not explain of `plain`'s results, with them added back."""

    def __init__(self, plain: GaussianProcess, guide: Guide, input_warps: Array) -> None:
        predictions = guide.each(plain.data.x, input_warps)
        self.weights = _weights(plain, predictions)
        self._fitted_trend = predictions @ self.weights
        super().__init__(replace(plain.data, y=plain.data.y - self._fitted_trend), plain.theta)
        self._guide, self._input_warps = guide, input_warps

    def _trend(self, x: Array) -> Array:
        trend: Array = self._guide.each(x, self._input_warps) @ self.weights
        return trend

    def predict_mean(self, x: Array) -> Array:
        mean: Array = super().predict_mean(x) + self._trend(x)
        return mean

    def fitted_mean(self) -> Array:
        mean: Array = super().fitted_mean() + self._fitted_trend
        return mean

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, deviation = super().predict(x)
        return mean + self._trend(x), deviation

    def predict_with_gradients(self, x: Array) -> tuple[Array, Array, Array, Array]:
        mean, deviation, mean_slope, deviation_slope = super().predict_with_gradients(x)
        mean_slope += self._guide.gradient(x, self._input_warps, self.weights)
        return mean + self._trend(x), deviation, mean_slope, deviation_slope
