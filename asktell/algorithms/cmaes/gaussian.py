"""The search distribution of CMA-ES, and its update (Hansen, arXiv:1604.00772, 2023 version).

    x = mean + sigma * stretch * (basis @ (scales * z)),    z standard normal

`stretch` is 1 except on discrete axes, where it keeps a margin. With `diagonal`, `covariance` is
a vector, and the learning rates are those of Ros and Hansen (2008). The numbers in the formulas
are the papers' own, but `c_sigma` is pycma's.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ...support.arrays import Array

_LEAST_LENGTH = 1e-30  # of a step or of sigma, whose square must not underflow
_LEAST_VARIANCE = 1e-16  # the smallest variance, as a share of the largest
_SCALE_RANGE = (1e-8, 1e8)  # of the largest variance; beyond it, sigma takes over the scale


class Rates(NamedTuple):
    weights: Array  # by rank; negative for the worse half
    parents: int
    mu_eff: float
    c_c: float
    c_sigma: float
    c_1: float
    c_mu: float
    damping: float


@lru_cache(maxsize=64)
def rates(dim: int, size: int, diagonal: bool) -> Rates:
    raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    good, bad = raw[: size // 2], raw[size // 2 :]
    mu_eff, mu_bad = (float(part.sum() ** 2 / np.square(part).sum()) for part in (good, bad))
    boost = (dim + 2) / 3 if diagonal else 1
    c_1 = min(0.5, boost * 2 / ((dim + 1.3) ** 2 + mu_eff))
    c_mu = boost * 2 * (0.25 + mu_eff - 2 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff)
    c_mu = min(1 - c_1 - 1e-8, c_mu)
    negative = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu))
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 3)
    return Rates(
        weights=np.concatenate([good / good.sum(), negative * bad / -bad.sum()]),
        parents=size // 2,
        mu_eff=mu_eff,
        c_c=(4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim),
        c_sigma=c_sigma,
        c_1=c_1,
        c_mu=c_mu,
        damping=1 + 2 * max(0.0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + c_sigma,
    )


@dataclass
class Gaussian:
    mean: Array
    sigma: float
    covariance: Array
    basis: Array | None
    scales: Array
    stretch: Array
    sigma_path: Array
    covariance_path: Array
    generation: int = 0

    @classmethod
    def around(cls, mean: Array, deviations: Array, diagonal: bool) -> Self:
        dim, sigma = len(mean), float(deviations.max(initial=1e-9))
        scales = deviations / sigma
        covariance, basis = (scales**2, None) if diagonal else (np.diag(scales**2), np.eye(dim))
        return cls(mean, sigma, covariance, basis, scales, np.ones(dim), *np.zeros((2, dim)))

    def deviations(self) -> Array:
        """The deviation of each coordinate, before any margin."""
        variances = self.covariance if self.basis is None else self.covariance.diagonal()
        deviations: Array = self.sigma * np.sqrt(variances)
        return deviations

    def from_white(self, white: Array) -> Array:
        steps = white * self.scales if self.basis is None else (white * self.scales) @ self.basis.T
        points: Array = self.mean + self.sigma * self.stretch * steps
        return points

    def to_white(self, points: Array) -> Array:
        steps = (points - self.mean) / (self.sigma * self.stretch)
        white: Array = (steps if self.basis is None else steps @ self.basis) / self.scales
        return white

    def update(self, ranked: Array, sampled: Array) -> None:
        """Update from one generation, whose points are `ranked` best first.

        Points that are not plain samples of this distribution (late, added, clipped) have their
        length capped and get no negative weight (Hansen, arXiv:1110.4181).
        """
        size, dim = ranked.shape
        r = rates(dim, size, self.basis is None)
        white = self.to_white(ranked)
        lengths = np.sqrt(np.square(white).sum(axis=1)) + _LEAST_LENGTH
        cap = np.where(sampled, 1.0, np.minimum(1.0, (dim**0.5 + 2 * dim / (dim + 2)) / lengths))
        steps = (ranked - self.mean) / (self.sigma * self.stretch) * cap[:, None]
        best = slice(r.parents)
        step = r.weights[best] @ steps[best]
        white_step = (r.weights * cap)[best] @ white[best]
        self.mean = self.mean + self.sigma * self.stretch * step
        self.generation += 1

        turned = white_step if self.basis is None else self.basis @ white_step
        boost = math.sqrt(r.c_sigma * (2 - r.c_sigma) * r.mu_eff)
        self.sigma_path = (1 - r.c_sigma) * self.sigma_path + boost * turned
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim * dim))
        ratio = math.sqrt(self.sigma_path @ self.sigma_path) / expected
        self.sigma *= math.exp(min(1.0, r.c_sigma / r.damping * (ratio - 1)))
        warm_up = math.sqrt(1 - (1 - r.c_sigma) ** (2 * self.generation))
        steady = ratio / warm_up < 1.4 + 2 / (dim + 1)
        gain = r.c_c * (2 - r.c_c)
        path = (1 - r.c_c) * self.covariance_path + steady * math.sqrt(gain * r.mu_eff) * step
        self.covariance_path = path

        weights = np.where(sampled | (r.weights > 0), r.weights, 0.0)
        kept = 1 + r.c_1 * ((1 - steady) * gain - 1) - r.c_mu * weights.sum()
        weighted = steps.T * np.where(weights < 0, weights * dim / lengths**2, weights)
        if self.basis is None:
            learned = r.c_1 * path**2 + r.c_mu * (weighted * steps.T).sum(axis=1)
        else:
            learned = r.c_1 * np.outer(path, path) + r.c_mu * weighted @ steps
        self.covariance = kept * self.covariance + learned
        if self.generation % max(1, int(0.1 / ((r.c_1 + r.c_mu) * dim))) == 0:
            self._factorize()
        # Keep every number finite, however long the run goes on without a restart.
        self.sigma = min(max(self.sigma, _LEAST_LENGTH), 1 / float(self.scales.max()))

    def _factorize(self) -> None:
        if self.basis is None:
            variances = self.covariance
        else:
            variances, self.basis = np.linalg.eigh(self.covariance)
        top = float(variances.max())
        if (lift := _LEAST_VARIANCE * top - variances.min()) > 0:
            variances = variances + lift
            identity = 1 if self.basis is None else np.eye(len(variances))
            self.covariance = self.covariance + lift * identity
        if not _SCALE_RANGE[0] < top < _SCALE_RANGE[1]:
            self.covariance, variances = self.covariance / top, variances / top
            self.covariance_path = self.covariance_path / math.sqrt(top)
            self.sigma *= math.sqrt(top)
        self.scales = np.sqrt(variances)
