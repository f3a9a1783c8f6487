"""One ensemble: where its next members come from, and how its results move it."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ...support.arrays import TINY, Array, clip_unit, single_precision
from ...trials.ranking import best_first, ranks
from . import algebra
from .setup import Setup

# The cosine between successive steps at which the spread stays as it is. Steps from ranks are
# noisier, so they agree less.
_STEADY, _STEADY_BY_RANK = 0.6, 0.3
_RANK_TARGET = 2.0  # without predictions, the target lies this many deviations below the mean rank
_MOST_DIRECTIONS = 200  # orthogonalized at a time, which takes cubic time
_LEAST_IN_STEPS = 0.35  # the spread of an integer, so that some members leave its current value
_ENOUGH_PREDICTED = 0.7  # the share of a generation that must have predictions to use them
# When a whole generation fails, the spread grows by this factor, up to `_WIDEST`.
_WIDENING, _WIDEST = 1.5, 0.5
_FADING = 2  # the oldest remembered result weighs exp(-2) of the latest
# A result weighs 1/4 at this many times the median squared gap from the best predictions.
_FAR = 4
# The longest step is `_REACH` typical distances of a member from the mean, reckoned for at least
# `_FEWEST_AXES` axes.
_REACH, _FEWEST_AXES = 1.5, 4
# A step below this share of the reach shows that the optimum is among the members, so they do not
# widen.
_SHORT_STEP = 0.1
_LEAST_SPREAD = 1e-15  # below this, the spread would be rounding error


@dataclass
class KalmanEnsemble:
    """`mean` is over the numeric axes; choices follow `probabilities`."""

    mean: Array
    spread: float
    probabilities: Array
    step: Array  # the last move of the mean
    directions: Array  # what is left of the current orthogonal set
    planned: Array  # members that wait to be asked for
    # The latest results, oldest first.
    points: Array
    standings: Array
    residuals: list[Array | None] = field(default_factory=list)
    fresh: int = 0  # results since the last update
    updates: int = 0  # in this round

    @classmethod
    def around(cls, mean: Array, setup: Setup) -> Self:
        table, none = setup.table, np.empty((0, len(mean)))
        results = np.empty((0, setup.encoding.dim)), np.empty((0, 2))
        return cls(mean, setup.settings.spread, table.uniform(), 0 * mean, none, none, *results)

    def draw(self, setup: Setup, rng: np.random.Generator, count: int) -> Array:
        """The planned members if there are any, or else `count` new ones around the mean."""
        encoding, dim = setup.encoding, len(self.mean)
        numeric, self.planned = self.planned, self.planned[:0]
        if not len(numeric):
            if len(self.directions) < count:
                # Whole sets, so that successive generations explore different directions.
                size = max(count, min(dim, _MOST_DIRECTIONS))
                more = algebra.orthogonal_directions(rng, size, dim)
                self.directions = np.concatenate([self.directions, more])
            directions, self.directions = self.directions[:count], self.directions[count:]
            lengths = rng.standard_normal((count, 1))
            if setup.settings.redraw:  # a member too close to the mean would teach nothing
                lengths = np.sqrt(rng.chisquare(max(dim, 1), (count, 1)) / max(dim, 1))
            least = _LEAST_IN_STEPS / encoding.levels[encoding.numeric]
            spread = np.maximum(self.spread * setup.scales, least)
            numeric = self.mean + spread * math.sqrt(dim) * lengths * directions
        points = np.empty((len(numeric), encoding.dim))
        points[:, encoding.numeric] = clip_unit(numeric)
        setup.table.draw(self.probabilities, rng, points)
        return points

    def record(
        self, setup: Setup, points: Array, standings: Array, residuals: list[Array | None]
    ) -> None:
        self.fresh += len(points)
        kept = slice(-setup.memory, None)
        self.points = np.concatenate([self.points, points])[kept]
        self.standings = np.concatenate([self.standings, standings])[kept]
        compact = [None if row is None else single_precision(row) for row in residuals[kept]]
        self.residuals = (self.residuals + compact)[kept]

    def observed(self, count: int) -> Array | None:
        """The results that have predictions, unless too many of the last `count` lack them.

        Predictions say nothing of failures or constraints; ranks do.
        """
        usable = np.array([r is not None for r in self.residuals]) & (self.standings[:, 0] == 0)
        enough = usable[-count:].mean() > _ENOUGH_PREDICTED and usable.sum() > 1
        return np.flatnonzero(usable) if enough else None

    def stacked(self, rows: Array) -> Array:
        return np.array([self.residuals[row] for row in rows], dtype=float)

    def update(self, setup: Setup, rng: np.random.Generator) -> None:
        settings, count = setup.settings, min(self.fresh, len(self.points))
        self.fresh, self.updates = 0, self.updates + 1
        if (self.standings[-count:, 1] == np.inf).all():
            self.spread = min(_WIDENING * self.spread, _WIDEST)
            return
        places = ranks(self.standings[-count:])
        shares = np.maximum(math.log((count + 1) / 2) - np.log1p(places), 0)
        self.probabilities = setup.table.learned(self.probabilities, self.points[-count:], shares)
        rows, latest = self.observed(count), len(self.points) - count
        if rows is None:
            rows = np.arange(latest, len(self.points))
            residuals = rank_residuals(self.standings[latest:])
        else:
            rows = rows if settings.redraw else rows[rows >= latest]
            residuals = self.stacked(rows)
        members = self.points[rows][:, setup.encoding.numeric]
        if not len(self.mean):
            return
        if settings.redraw:
            weights = self._weights(rows, residuals, setup)
            aim = algebra.mean_analysis(members, residuals, weights, settings.damping)
            self._move(aim, setup, _STEADY if residuals.shape[1] > 1 else _STEADY_BY_RANK)
        else:
            noise = rng.standard_normal(residuals.shape)
            noise *= settings.observation_noise * math.sqrt(np.square(residuals).mean())
            moved = algebra.analysis(members, residuals, noise, settings.damping, settings.cutoff)
            self.plan(moved, setup)

    def plan(self, members: Array, setup: Setup) -> None:
        self.planned = clip_unit(members)
        self.mean = self.planned.mean(axis=0)
        variances = self.planned.var(axis=0) / setup.scales**2
        self.spread = math.sqrt(variances.sum() / max(len(self.mean), 1))

    def _weights(self, rows: Array, residuals: Array, setup: Setup) -> Array:
        """Each result's weight: less if it is old, or its predictions are far from the best's."""
        if residuals.shape[1] == 1:
            return np.ones(len(rows))
        best = residuals[best_first(self.standings[rows])[0]]
        gaps = np.array([np.square(row - best).sum() for row in residuals])
        fading = np.exp(-_FADING * (len(self.points) - 1 - rows) / setup.memory)
        weights: Array = fading / (1 + gaps / (_FAR * np.median(gaps) + 1e-100)) ** 2
        return weights

    def _move(self, aim: Array, setup: Setup, steady: float) -> None:
        """Step no further than the members vouch for. Widen while steps agree, else narrow."""
        step = clip_unit(aim) - self.mean
        length = float(np.linalg.norm(step / setup.scales)) + TINY
        reach = _REACH * self.spread * math.sqrt(max(len(step), _FEWEST_AXES))
        last = self.step / setup.scales
        agreement = (step / setup.scales) @ last / (length * np.linalg.norm(last) + TINY)
        if length > reach:
            step *= reach / length
        elif length < _SHORT_STEP * reach:
            agreement = min(agreement, 0.0)
        self.mean, self.step = self.mean + step, step
        change = math.exp(setup.pace * (agreement - steady))
        self.spread = min(max(self.spread * change, _LEAST_SPREAD), setup.settings.spread)

    def merged_with(self, other: Self, setup: Setup) -> Self:
        merged = self.around((self.mean + other.mean) / 2, setup)
        merged.probabilities = (self.probabilities + other.probabilities) / 2
        pair, count = (self, other), min(setup.size, len(self.points), len(other.points))
        found = [each.observed(count) for each in pair]
        if found[0] is None or found[1] is None:
            rows = [np.arange(len(each.points))[-count:] for each in pair]
            joint = rank_residuals(np.concatenate([each.standings[-count:] for each in pair]))
            residuals = [joint[:count], joint[count:]]
        else:
            count = min(count, len(found[0]), len(found[1]))
            rows = [found[0][-count:], found[1][-count:]]
            residuals = [each.stacked(own) for each, own in zip(pair, rows, strict=True)]
        numeric = setup.encoding.numeric
        first, second = ((pair[i].points[rows[i]][:, numeric], residuals[i]) for i in range(2))
        members = algebra.merge(first, second, setup.settings.damping, setup.settings.cutoff)
        merged.plan(members, setup)
        if setup.settings.redraw:  # merging pulls the members together, often into two points
            merged.spread = max(self.spread, other.spread)
        return merged


def rank_residuals(standings: Array) -> Array:
    """A stand-in for predictions: standardized ranks, above a target that beats them all."""
    order = np.unique(standings, axis=0, return_inverse=True)[1].reshape(-1, 1).astype(float)
    standardized: Array = (order - order.mean()) / (order.std() or 1.0) + _RANK_TARGET
    return standardized
