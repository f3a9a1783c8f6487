"""One ensemble: where its next members come from, and how its results move it."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ...support.arrays import Array, clip_unit
from ...trials.ranking import best_first, ranks
from ..shared.choices import OptionTable
from . import algebra

# The cosine between successive steps at which the spread stays as it is. Steps from ranks are
# noisier, so they agree less.
_STEADY, _STEADY_BY_RANK = 0.6, 0.3
_RANK_TARGET = 2.0  # deviations below the mean rank
_LARGEST = 1e18  # of a residual, so that single precision can hold its square


@dataclass(frozen=True)
class Settings:
    size: int
    memory: int
    spread: float
    redraw: bool
    damping: float
    observation_noise: float
    cutoff: float
    pace: float  # how fast the spread may change, per update
    table: OptionTable


@dataclass
class Ensemble:
    """`mean` is over the numeric axes; choices follow `probabilities`."""

    mean: Array
    spread: float
    probabilities: Array
    step: Array  # the last move of the mean
    directions: Array  # what is left of the current orthogonal set
    planned: Array  # members that wait to be asked for
    # The latest results, oldest first.
    points: Array
    costs: Array
    residuals: list[Array | None] = field(default_factory=list)
    fresh: int = 0  # results since the last update
    updates: int = 0  # in this round

    @classmethod
    def around(cls, mean: Array, settings: Settings) -> Self:
        table, none = settings.table, np.empty((0, len(mean)))
        results = np.empty((0, table.space._dim)), np.empty((0, 2))
        return cls(mean, settings.spread, table.uniform(), 0 * mean, none, none, *results)

    def best_cost(self, settings: Settings) -> list[float]:
        return min(self.costs[-settings.size :].tolist(), default=[math.inf, math.inf])

    def draw(self, settings: Settings, rng: np.random.Generator, count: int) -> Array:
        """The planned members if there are any, or else `count` new ones around the mean."""
        space, dim = settings.table.space, len(self.mean)
        numeric, self.planned = self.planned, self.planned[:0]
        if not len(numeric):
            if len(self.directions) < count:
                # Whole sets, so that successive generations explore different directions.
                more = algebra.orthogonal_directions(rng, max(count, min(dim, 200)), dim)
                self.directions = np.concatenate([self.directions, more])
            directions, self.directions = self.directions[:count], self.directions[count:]
            lengths = rng.standard_normal((count, 1))
            if settings.redraw:  # a member too close to the mean would teach nothing
                lengths = np.sqrt(rng.chisquare(max(dim, 1), (count, 1)) / max(dim, 1))
            spread = np.maximum(self.spread, 0.35 / space._levels[space._numeric])
            numeric = self.mean + spread * math.sqrt(dim) * lengths * directions
        points = np.empty((len(numeric), space._dim))
        points[:, space._numeric] = clip_unit(numeric)
        settings.table.draw(self.probabilities, rng, points)
        return points

    def record(
        self, settings: Settings, points: Array, costs: Array, residuals: list[Array | None]
    ) -> None:
        self.fresh += len(points)
        kept = slice(-settings.memory, None)
        self.points = np.concatenate([self.points, points])[kept]
        self.costs = np.concatenate([self.costs, costs])[kept]
        compact = [
            None if r is None else r.clip(-_LARGEST, _LARGEST).astype(np.float32)
            for r in residuals[kept]
        ]
        self.residuals = (self.residuals + compact)[kept]

    def _observed(self, count: int) -> Array | None:
        """The results that have predictions, unless too many of the last `count` lack them.

        Predictions say nothing of failures or constraints; ranks do.
        """
        usable = np.array([r is not None for r in self.residuals]) & (self.costs[:, 0] == 0)
        return np.flatnonzero(usable) if usable[-count:].mean() > 0.7 and usable.sum() > 1 else None

    def _stacked(self, rows: Array) -> Array:
        return np.array([self.residuals[row] for row in rows], dtype=float)

    def update(self, settings: Settings, rng: np.random.Generator) -> None:
        count = min(self.fresh, len(self.points))
        self.fresh, self.updates = 0, self.updates + 1
        if (self.costs[-count:, 1] == np.inf).all():  # nothing to learn from: look further afield
            self.spread = min(1.5 * self.spread, 0.5)
            return
        places = ranks(self.costs[-count:])
        shares = np.maximum(math.log((count + 1) / 2) - np.log1p(places), 0)
        self.probabilities = settings.table.learned(
            self.probabilities, self.points[-count:], shares
        )
        rows, latest = self._observed(count), len(self.points) - count
        if rows is None:
            rows, residuals = (
                np.arange(latest, len(self.points)),
                rank_residuals(self.costs[latest:]),
            )
        else:
            rows = rows if settings.redraw else rows[rows >= latest]
            residuals = self._stacked(rows)
        members = self.points[rows][:, settings.table.space._numeric]
        if not len(self.mean):
            return
        if settings.redraw:
            weights = self._weights(rows, residuals, settings)
            aim = algebra.mean_analysis(members, residuals, weights, settings.damping)
            self._move(aim, settings, _STEADY if residuals.shape[1] > 1 else _STEADY_BY_RANK)
        else:
            noise = rng.standard_normal(residuals.shape)
            noise *= settings.observation_noise * math.sqrt(np.square(residuals).mean())
            moved = algebra.analysis(members, residuals, noise, settings.damping, settings.cutoff)
            self.plan(moved)

    def plan(self, members: Array) -> None:
        self.planned = clip_unit(members)
        self.mean = self.planned.mean(axis=0)
        self.spread = math.sqrt(self.planned.var(axis=0).sum() / max(len(self.mean), 1))

    def _weights(self, rows: Array, residuals: Array, settings: Settings) -> Array:
        """Old results fade, and so do those whose predictions are far from the best one's."""
        if residuals.shape[1] == 1:
            return np.ones(len(rows))
        best = residuals[best_first(self.costs[rows])[0]]
        gaps = np.array([np.square(row - best).sum() for row in residuals])
        fading = np.exp(-2 * (len(self.points) - 1 - rows) / settings.memory)
        weights: Array = fading / (1 + gaps / (4 * np.median(gaps) + 1e-100)) ** 2
        return weights

    def _move(self, aim: Array, settings: Settings, steady: float) -> None:
        """Step no further than the members vouch for. Widen while steps agree, else narrow."""
        step = clip_unit(aim) - self.mean
        length = float(np.linalg.norm(step)) + 1e-300
        reach = 1.5 * self.spread * math.sqrt(max(len(step), 4))
        agreement = step @ self.step / (length * np.linalg.norm(self.step) + 1e-300)
        if length > reach:
            step *= reach / length
        elif length < 0.1 * reach:
            agreement = min(agreement, 0.0)
        self.mean, self.step = self.mean + step, step
        change = math.exp(settings.pace * (agreement - steady))
        self.spread = min(max(self.spread * change, 1e-15), settings.spread)

    def merged_with(self, other: Self, settings: Settings) -> Self:
        merged = self.around((self.mean + other.mean) / 2, settings)
        merged.probabilities = (self.probabilities + other.probabilities) / 2
        pair, count = (self, other), min(settings.size, len(self.points), len(other.points))
        found = [each._observed(count) for each in pair]
        if found[0] is None or found[1] is None:
            rows = [np.arange(len(each.points))[-count:] for each in pair]
            joint = rank_residuals(np.concatenate([self.costs[-count:], other.costs[-count:]]))
            residuals = [joint[:count], joint[count:]]
        else:
            count = min(count, len(found[0]), len(found[1]))
            rows = [found[0][-count:], found[1][-count:]]
            residuals = [each._stacked(own) for each, own in zip(pair, rows, strict=True)]
        numeric = settings.table.space._numeric
        first, second = ((pair[i].points[rows[i]][:, numeric], residuals[i]) for i in range(2))
        merged.plan(algebra.merge(first, second, settings.damping, settings.cutoff))
        if settings.redraw:  # merging pulls the members together, often into two points
            merged.spread = max(self.spread, other.spread)
        return merged


def rank_residuals(costs: Array) -> Array:
    """A stand-in for predictions: standardized ranks, above a target that beats them all."""
    order = np.unique(costs, axis=0, return_inverse=True)[1].reshape(-1, 1).astype(float)
    standardized: Array = (order - order.mean()) / (order.std() or 1.0) + _RANK_TARGET
    return standardized
