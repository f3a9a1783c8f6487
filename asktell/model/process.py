"""Gaussian-process regression (Rasmussen and Williams 2006, chapters 2 and 5).

x      (n, features)   inputs
y      (n,)            outputs
theta  (axes + 2,)     logarithms of the lengthscales, the signal variance and the noise variance
"""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from ..support.arrays import Array

KERNELS = ("matern52", "squared_exponential")
_JITTERS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # relative, and tried in order
_MOST_DECAY = 200  # beyond exp(-200) lie denormal numbers, which are slow
# A table is worked on in blocks of this many cells, since larger temporary arrays cost more than
# the arithmetic on them. A block has at least `_FEWEST_ROWS` rows.
_BLOCK, _FEWEST_ROWS = 16_000, 32
LEAST_VARIANCE = 1e-14  # rounding can make a variance negative
BELIEF_NOISE = 1e-8  # of a pending point, which is taken as all but certain


def blocks(rows: int, columns: int) -> list[slice]:
    """Parts of a table that are small enough to stay in the cache."""
    size = max(_BLOCK // max(columns, 1), _FEWEST_ROWS)
    return [slice(start, start + size) for start in range(0, rows or 1, size)]


def correlation(kernel: str, first: Array, second: Array) -> tuple[Array, Array]:
    """Correlations of scaled inputs, and -2 times their derivative by the squared distance."""
    squared = first @ (-2 * second.T)
    squared += np.square(first).sum(axis=1)[:, None]
    squared += np.square(second).sum(axis=1)
    return by_distance(kernel, squared)


def by_distance(kernel: str, squared: Array) -> tuple[Array, Array]:
    """As `correlation`, from the squared distances, which it overwrites."""
    np.maximum(squared, 0, out=squared)
    if kernel == "squared_exponential":
        value = np.exp(np.maximum(-0.5 * squared, -_MOST_DECAY))
        return value, value
    slopes = np.empty_like(squared)
    for rows in blocks(*squared.shape):
        value, slope = squared[rows], slopes[rows]
        root = np.sqrt(np.multiply(value, 5, out=slope), out=slope)
        decay = np.exp(-np.minimum(root, _MOST_DECAY))
        slope += 1
        slope *= decay
        value *= decay
        value *= 5 / 3
        value += slope
        slope *= 5 / 3
    return squared, slopes


def factorize(matrix: Array) -> Array:
    """The lower Cholesky factor, with as little added to the diagonal as makes it exist."""
    for jitter in _JITTERS:
        padded = matrix + jitter * np.diag(matrix.diagonal()) if jitter else matrix
        factor: Array
        # The transpose is the same matrix, in the order that LAPACK reads.
        factor, info = lapack.dpotrf(padded.T, lower=True)
        if not info and np.isfinite(factor.diagonal()).all():
            return factor
    raise np.linalg.LinAlgError("the covariance is not positive definite")


@dataclass(frozen=True)
class Data:
    x: Array
    y: Array
    noise: Array  # the known variance of each output
    axes: Array  # which lengthscale each feature uses
    kernel: str
    mean: float | None = None  # None estimates it by generalized least squares
    parents: tuple[int, ...] = ()  # the axes that decide which others are active
    expects_noise: bool = False  # for the prior on theta


class GaussianProcess:
    def __init__(self, data: Data, theta: Array) -> None:
        self.data, self.theta = data, theta
        self._inverse_scales = np.exp(-theta[data.axes])
        self.signal, self.noise = math.exp(theta[-2]), math.exp(theta[-1])
        self._centre = data.x.sum(axis=0) / len(data.x)  # keeps the distances' precision
        self._scaled = (data.x - self._centre) * self._inverse_scales
        self._correlation, self._slope = correlation(data.kernel, self._scaled, self._scaled)
        covariance = self.signal * self._correlation
        covariance.flat[:: len(covariance) + 1] += data.noise + self.noise
        self._factor = factorize(covariance)
        solved = self.solve(np.array([data.y, np.ones(len(data.y))]).T)
        self.mean = (
            float(solved[:, 0].sum() / solved[:, 1].sum()) if data.mean is None else data.mean
        )
        self.alpha = solved[:, 0] - self.mean * solved[:, 1]

    def solve(self, right: Array) -> Array:
        solved: Array = lapack.dpotrs(self._factor, right, lower=True)[0]
        return solved

    def log_likelihood(self) -> float:
        fit = (self.data.y - self.mean) @ self.alpha + len(self.alpha) * math.log(2 * math.pi)
        return float(-0.5 * fit - np.log(self._factor.diagonal()).sum())

    def log_likelihood_gradients(self) -> tuple[Array, Array]:
        """The gradients by theta and by x. An estimated mean is at its optimum, so adds no term."""
        lower = lapack.dpotri(self._factor, lower=True)[0]
        inner = np.outer(self.alpha, self.alpha) - lower - lower.T
        inner.flat[:: len(inner) + 1] += lower.diagonal()
        weighted, x = inner * self._slope, self._scaled
        pushes = self.signal * (weighted.sum(axis=1)[:, None] * x - weighted @ x)
        gradient = np.bincount(self.data.axes, (pushes * x).sum(axis=0), len(self.theta))
        gradient[-2] = 0.5 * self.signal * np.vdot(inner, self._correlation)
        gradient[-1] = 0.5 * self.noise * inner.trace()
        return gradient, -pushes * self._inverse_scales

    def _cross(self, x: Array) -> tuple[Array, Array, Array]:
        scaled = (x - self._centre) * self._inverse_scales
        return scaled, *correlation(self.data.kernel, scaled, self._scaled)

    def _deviation(self, cross: Array) -> tuple[Array, Array]:
        half = blas.dtrsm(self.signal, self._factor, cross.T, lower=True)
        variance = self.signal - np.square(half).sum(axis=0)
        return np.sqrt(np.maximum(variance, LEAST_VARIANCE * self.signal)), half

    def predict_mean(self, x: Array) -> Array:
        mean: Array = self.mean + self.signal * (self._cross(x)[1] @ self.alpha)
        return mean

    def fitted_mean(self) -> Array:
        """`predict_mean` at the data's own inputs, whose correlations are at hand."""
        mean: Array = self.mean + self.signal * (self._correlation @ self.alpha)
        return mean

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and deviation of the noise-free function."""
        means, deviations = np.empty((2, len(x)))
        for rows in blocks(len(x), len(self.alpha)):
            cross = self._cross(x[rows])[1]
            means[rows] = self.mean + self.signal * (cross @ self.alpha)
            deviations[rows] = self._deviation(cross)[0]
        return means, deviations

    def predict_with_gradients(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, the deviation, and the gradient of each by x."""
        scaled, cross, slope = self._cross(x)
        deviation, half = self._deviation(cross)
        solved = blas.dtrsm(1.0, self._factor, half, lower=True, trans_a=1).T
        weights = slope * np.array([np.broadcast_to(self.alpha, solved.shape), -solved])
        pulls = weights @ self._scaled - weights.sum(axis=2, keepdims=True) * scaled
        pulls *= self.signal * self._inverse_scales
        mean = self.mean + self.signal * (cross @ self.alpha)
        return mean, deviation, pulls[0], pulls[1] / deviation[:, None]

    def believing(self, x: Array) -> Self:
        """A copy that takes x to have turned out as predicted: the same mean, but less doubt there.

        It adds rows to the Cholesky factor, which is far cheaper than making a new one.
        """
        scaled, cross, _ = self._cross(x)
        half = self._deviation(cross)[1]
        left = self.signal * correlation(self.data.kernel, scaled, scaled)[0] - half.T @ half
        left.flat[:: len(x) + 1] = np.maximum(left.diagonal(), 0) + BELIEF_NOISE * self.signal
        grown = copy.copy(self)
        grown.add_rows(scaled, half.T, factorize(left))
        return grown

    def add_rows(self, scaled: Array, below: Array, corner: Array) -> None:
        known = len(self._factor)
        factor = np.zeros((known + len(scaled),) * 2, order="F")
        factor[:known, :known] = self._factor
        factor[known:, :known], factor[known:, known:] = below, corner
        self._factor, self._scaled = factor, np.concatenate([self._scaled, scaled])
        self.alpha = np.concatenate([self.alpha, np.zeros(len(scaled))])
