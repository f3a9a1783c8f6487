"""Maximizing a utility over a mixed space. Only valid, unseen points are ever compared."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from ...model.features import Features
from ...space.region import Region
from ...support.arrays import Array, clip_unit

_WIDE_SAMPLES, _NEAR_SAMPLES = 150, 350  # most gains lie near trials that were good already
_LEADER_BIAS = 3  # the power that makes the best leaders the likeliest to be sampled around
# The steps of near samples are drawn at every scale from `_WIDEST_STEP` down to 1/20 of it.
_WIDEST_STEP, _STEP_SPAN = 0.4, 0.05
# A near sample moves few axes and redraws few choices, which keeps it near in many dimensions.
_MOVED_AXES, _MOST_REDRAWN = 1.5, 0.3
# The climb has few starts and steps and a loose tolerance, since a rough maximum makes as good a
# trial.
_STARTS, _STEPS, _TOLERANCE = 4, 15, 1e-4
# The climb works in units of `_FIRST_STEP` lengthscales, each capped at `_LONGEST_SCALE`.
_FIRST_STEP, _LONGEST_SCALE = 0.2, 2.0
# All stand-ins for unseen proposals share these samples and steps, which keeps them cheap.
_GUESS_SAMPLES, _GUESS_STEPS = 150, 3
_REPAIRED = 32  # the most samples to repair, since a repair costs more than judging one
_ROUNDS = 2  # of climbing and then trying neighbours
_MAX_NEIGHBOURS = 200  # keeps many options from costing more than the samples do


class Differentiable(Protocol):
    def __call__(self, x: Array) -> Array: ...
    def with_gradient(self, x: Array) -> tuple[Array, Array]: ...


class AcquisitionSearch:
    """Sample widely, climb from the best samples, then try the winner's discrete neighbours.

    Its points are in the features' warped cube. `is_wanted` tells which codes may be proposed.
    """

    def __init__(
        self,
        utility: Differentiable,
        features: Features,
        rng: np.random.Generator,
        is_wanted: Callable[[Array], Array] | None,
        box: tuple[Array, Array],
        region: Region | None,
    ) -> None:
        self._utility, self._features, self._encoding = utility, features, features.encoding
        self._rng, self._is_wanted, self._region = rng, is_wanted, region
        self._low, self._high = box

    def best(self, leaders: Array, lengthscales: Array) -> Array:
        """The best point found. `leaders` are good known points, best first, to sample around."""
        points = self._partly_repaired(self._samples(leaders))
        values = self._values(points)
        starts = np.argsort(-values)[:_STARTS]
        points, values = points[starts], values[starts]
        for _ in range(_ROUNDS):
            climbed = self._partly_repaired(self._climb(points, lengthscales))
            points = np.concatenate([points, climbed])
            values = np.concatenate([values, self._values(climbed)])
            winner, value = points[values.argmax()], values.max()
            if not len(self._encoding.stepped):
                break
            points = self._neighbours(winner)
            values = self._values(points)
            if values.max() <= value:
                break
            winner = points[values.argmax()]
            points, values = winner[None], values.max(keepdims=True)
        found: Array = winner
        return found

    def best_of(self, points: Array) -> Array | None:
        """The best of these points, without any climb, or None if none of them is wanted."""
        values = self._values(points := self._partly_repaired(points))
        return points[values.argmax()] if values.max() > -np.inf else None

    def _partly_repaired(self, points: Array) -> Array:
        """The most promising points that break a requirement are moved onto its boundary."""
        if self._region is None:
            return points
        features, codes = self._features, self._features.decode(points)
        if len(rows := np.flatnonzero(~self._region.allows(codes))) > _REPAIRED:
            order = np.argsort(-self._utility(features(codes[rows])))
            rows = rows[np.append(order[: _REPAIRED // 2], self._rng.choice(order, _REPAIRED // 2))]
        points = points.copy()
        points[rows] = features.warped(
            self._region.repaired(features.unwarped(points[rows]), self._rng)
        )
        return points

    def rough_guesses(self, leaders: Array, lengthscales: Array, count: int) -> Array:
        """Stand-ins for `count` proposals: climbed from the best of as many groups of samples."""
        size = _GUESS_SAMPLES // count
        groups = self._rng.permutation(self._samples(leaders))[: count * size]
        values = self._values(groups).reshape(count, size)
        guesses: Array = groups.reshape(count, size, -1)[np.arange(count), values.argmax(axis=1)]
        return self._climb(guesses, lengthscales, _GUESS_STEPS)

    def _values(self, points: Array) -> Array:
        codes = self._features.decode(points)
        values = np.nan_to_num(self._utility(self._features(codes)), nan=-np.inf)
        return np.where(self._is_wanted(codes), values, -np.inf) if self._is_wanted else values

    def _samples(self, leaders: Array) -> Array:
        rng, dim, count = self._rng, self._encoding.dim, _NEAR_SAMPLES
        wide = self._low + (self._high - self._low) * rng.random((_WIDE_SAMPLES, dim))
        near = leaders[(len(leaders) * rng.random(count) ** _LEADER_BIAS).astype(int)]
        moved = rng.random((count, dim)) < np.maximum(rng.random((count, 1)), _MOVED_AXES / dim)
        scales = _WIDEST_STEP * _STEP_SPAN ** rng.random((count, 1))
        steps = scales * rng.standard_normal((count, dim))
        shifted = np.clip(near + moved * steps, self._low, self._high)
        if len(axes := self._encoding.choices):
            redrawn = rng.random((count, len(axes))) < min(_MOST_REDRAWN, _MOVED_AXES / len(axes))
            shifted[:, axes] = np.where(redrawn, rng.random(redrawn.shape), near[:, axes])
        return np.concatenate([wide, shifted])

    def _climb(self, starts: Array, lengthscales: Array, steps: int = _STEPS) -> Array:
        """L-BFGS-B on all starts at once, in lengthscale units, with integers relaxed."""
        encoding, numeric = self._encoding, self._encoding.numeric
        codes = self._features.decode(starts)
        x = self._features(codes)
        rows, columns = np.nonzero(~np.isnan(codes[:, encoding.free[numeric]]))
        if not len(rows):
            return starts
        axes = numeric[columns]
        unit = _FIRST_STEP * np.minimum(lengthscales[axes], _LONGEST_SCALE)

        def negative(scaled: Array) -> tuple[float, Array]:
            x[rows, columns] = scaled * unit
            values, gradients = self._utility.with_gradient(x)
            return -values.sum(), -gradients[rows, columns] * unit

        low, high = self._low[axes] / unit, self._high[axes] / unit
        result = minimize(
            negative,
            np.clip(x[rows, columns] / unit, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(low.tolist(), high.tolist(), strict=True)),
            options={"maxiter": steps, "maxfun": 2 * steps, "ftol": _TOLERANCE},
        )
        climbed = starts.copy()
        if np.isfinite(result.x).all():
            climbed[rows, axes] = clip_unit(result.x * unit)
        return climbed

    def _neighbours(self, point: Array) -> Array:
        """The points that differ in one option, or by one or two steps."""
        encoding = self._encoding
        values = encoding.axis_values(self._features.unwarped(point[None]))[0]
        axes, codes = [], []
        for axis in encoding.stepped.tolist():
            if axis in encoding.choices:
                others = np.arange(encoding.levels[axis])
            else:
                others = values[axis] + encoding.step[axis] * np.array([-2, -1, 1, 2])
            axes += [axis] * len(others)
            codes += others.clip(encoding.low[axis], encoding.high[axis]).tolist()
        kept = self._rng.permutation(len(axes))[:_MAX_NEIGHBOURS]
        rows, changed = np.arange(len(kept)), np.array(axes)[kept]
        table = np.tile(encoding.lowest_codes, (len(kept), 1))
        table[rows, encoding.free[changed]] = np.array(codes)[kept]
        neighbours = np.tile(point, (len(kept), 1))
        neighbours[rows, changed] = self._features.encode(table)[rows, changed]
        return neighbours
