"""The part of the unit cube where a space's requirements hold: testing, sampling and repair."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import AskTellValueError, NoValidPointError
from ..support.arrays import Array, clip_unit, reflect_unit
from .encoding import Encoding
from .rules import Rule

_ANCHORS = 64  # valid points that are kept, so that one is always at hand
_CELLS = 2**18  # the most coordinates that are tested at a time
_MOST_LISTED = 2**18  # the most points of a grid that is searched and counted whole
# If random draws find few valid points, a grid of up to `_MOST_SCANNED` points is scanned whole,
# and up to `_MOST_ANCHORS` of its valid points are kept.
_MOST_SCANNED, _MOST_ANCHORS = 2**21, 4096
_MOST_GRID_CELLS = 2**23
# Random points are drawn `_DRAWS` or more at a time. Drawing gives up after `_MOST_DRAWS`, or after
# more for a large sample, and a random walk then supplies the rest.
_DRAWS, _MOST_DRAWS = 512, 2**13
_RARE = 1e-3  # a share of the cube at which drawing and testing takes too long
# Differential evolution of this size looks for a region that is too small to hit by chance.
_POPULATION, _GENERATIONS = 128, 300
# A random walk takes `_WALK` steps, and `_SPREADING_WALKS` walks spread out the anchors.
_WALK, _SPREADING_WALKS = 30, 12
_STRIDES = np.geomspace(1e-5, 1.5, 24)[:, None]  # the step lengths that a repair tries
_HALVINGS = 12  # bisections of the line from a valid point to an invalid one
_SHAKE = 1e-10  # a point counts as inside the region only if it stays valid after this move
_PROBE = 1e-6  # the step that measures a slope


class Region:
    """The valid points of a space. It depends on the space alone, so it is never saved."""

    def __init__(self, encoding: Encoding, rules: Sequence[Rule]) -> None:
        self._encoding, self._rules = encoding, rules
        # For each rule, the axes that can decide whether it holds.
        self._axes_of = np.array([self._deciding_axes(rule) for rule in rules])
        self._ruled: Array = np.array(self._axes_of.any(axis=0))
        self._has_all_anchors = False  # whether every valid combination on those axes is an anchor
        self._anchors = self._find_anchors(np.random.default_rng(0))

    def _deciding_axes(self, rule: Rule) -> Array:
        conditions, columns = self._encoding.conditions, set(rule.columns)
        for column in reversed(conditions.order):
            if column in columns:
                columns.update(conditions.rules[column])
        return np.isin(self._encoding.free, list(columns))

    def _gaps(self, codes: Array) -> Array:
        return np.array([rule.gaps(codes) for rule in self._rules])

    def allows(self, codes: Array) -> Array:
        return np.array(~self._gaps(codes).any(axis=0))

    def allows_params(self, params: Mapping[str, Any]) -> bool:
        return self.broken_by(self._encoding.codes_of(params, partial=True)) is None

    def decides(self, axis: int) -> bool:
        """Whether a value on this axis can limit those on others."""
        return bool(self._ruled[axis])

    def broken_by(self, row: Array) -> str | None:
        return next((rule.text for rule in self._rules if rule.gaps(row[None])[0]), None)

    def check(self, row: Array) -> None:
        """Refuse a row that breaks a rule, however its open (NaN) parameters are filled in."""
        encoding = self._encoding
        if broken := self.broken_by(row):
            problem = f"break the requirement {broken!r:.200}"
        elif self.completion(row, np.full(encoding.dim, 0.5), np.random.default_rng(0)) is None:
            problem = (
                f"leave no way to meet the requirements {[r.text for r in self._rules]!r:.200}"
            )
        else:
            return
        raise AskTellValueError(f"the params {encoding.params_of(row)!r:.300} {problem}")

    def _gap_at(self, points: Array, fixed: Array | None = None) -> Array:
        """How far each point is from meeting the rules, or 0. The array may have any shape."""
        flat = points.reshape(math.prod(points.shape[:-1]), points.shape[-1])
        gaps: Array = self._gaps(self._encoding.decode(flat, fixed)).sum(axis=0)
        return gaps.reshape(points.shape[:-1])

    @cached_property
    def listed(self) -> Array | None:
        """The codes of every valid point, some more than once; None if there are too many."""
        if self._has_all_anchors and self._ruled.all():
            return self._encoding.decode(self._anchors)
        grid = self._grid(np.ones(self._encoding.dim, dtype=bool))
        codes = None if grid is None else self._encoding.decode(grid)
        return None if codes is None else codes[self.allows(codes)]

    def _grid(self, axes: Array, most: int = _MOST_LISTED) -> Array | None:
        """Every combination of values on these axes as points, or None if there are too many."""
        encoding = self._encoding
        levels = np.where(axes, encoding.levels, 1)
        size = math.prod(levels.tolist())
        if size > most or size * len(encoding.names) > _MOST_GRID_CELLS:
            return None
        codes, rest = np.tile(encoding.lowest_codes, (int(size), 1)), np.arange(int(size))
        for axis in np.flatnonzero(axes):
            rest, level = np.divmod(rest, int(levels[axis]))
            codes[:, encoding.free[axis]] += level * encoding.step[axis]
        return encoding.encode(codes)

    def _find_anchors(self, rng: np.random.Generator) -> Array:
        found = self._drawn(_ANCHORS, rng)
        if len(found) < _ANCHORS and (grid := self._grid(self._ruled, _MOST_SCANNED)) is not None:
            # Whole numbers may be valid only here and there, where no walk leads.
            valid = grid[self._gap_at(grid) == 0]
            self._has_all_anchors = 0 < len(valid) <= _MOST_ANCHORS
            if len(valid):
                return rng.permutation(valid)[:_MOST_ANCHORS]
        found, closest = (found, found[0]) if len(found) else self._search(_ANCHORS, rng)
        # Only a region with some volume can be searched: not the ends of the line a + b == 1.
        shake = _SHAKE * np.isinf(self._encoding.levels) * rng.uniform(0.5, 1, len(closest))
        found = found[self._gap_at(reflect_unit(found + shake)) == 0]
        if not len(found):
            broken = self.broken_by(self._encoding.decode(reflect_unit(closest + shake)[None])[0])
            hint = " Two real numbers are all but never equal: compute one from the others instead."
            is_real = shake[self._ruled].any() and "==" in str(broken)
            error = NoValidPointError(
                f"found no valid point: the nearest to meeting the requirements still breaks "
                f"{broken!r:.200}.{hint if is_real else ''}"
            )
            error.rule = broken
            raise error
        if len(found) < _ANCHORS or self.share <= _RARE:  # they are few, or huddled together
            for _ in range(_SPREADING_WALKS):
                found = self._walked(found, _ANCHORS, rng)
        return found

    def completion(self, fixed: Array, point: Array, rng: np.random.Generator) -> Array | None:
        """Valid codes near `point` that have the values `fixed`, or None if none is found."""
        found = point[None]
        if self._gap_at(found, fixed)[0]:
            found = self._search(_ANCHORS, rng, fixed)[0]
            if not len(found):  # the search in `check` may have had more luck
                found = self._search(_ANCHORS, np.random.default_rng(0), fixed)[0]
            found = np.where(self._ruled, found, point)
            found = found[np.square(found - point).sum(axis=1).argsort()[:1]]
        return self._encoding.decode(found, fixed) if len(found) else None

    def _drawn(self, count: int, rng: np.random.Generator, fixed: Array | None = None) -> Array:
        """Up to `count` uniform valid points."""
        dim, found, drawn = self._encoding.dim, list[Array](), 0
        size = max(min(max(_DRAWS, 2 * count), _CELLS // max(dim, 1)), 1)
        while sum(map(len, found)) < count and drawn < max(_MOST_DRAWS, 200 * count):
            points = rng.random((size, dim))
            found.append(points[self._gap_at(points, fixed) == 0])
            drawn += size
        return np.concatenate(found)[:count]

    def _search(
        self, count: int, rng: np.random.Generator, fixed: Array | None = None
    ) -> tuple[Array, Array]:
        """Up to `count` valid points and, for when there is none, the point that came closest."""
        encoding = self._encoding
        open_axes = self._ruled if fixed is None else self._ruled & np.isnan(fixed[encoding.free])
        if open_axes.any() and len(found := self._drawn(count, rng, fixed)):
            return found, found[0]
        if (grid := self._grid(open_axes)) is not None:
            points = np.where(open_axes, rng.permutation(grid), rng.random(grid.shape))
            gaps = self._gap_at(points, fixed)
        else:
            points, gaps = self._evolved(rng, fixed)
        return points[gaps == 0][:count], points[gaps.argmin()]

    def _evolved(self, rng: np.random.Generator, fixed: Array | None) -> tuple[Array, Array]:
        """Minimize the gap by differential evolution, and return the points and their gaps."""
        points = rng.random((_POPULATION, self._encoding.dim))
        gaps = self._gap_at(points, fixed)
        for _ in range(_GENERATIONS):
            if np.count_nonzero(gaps == 0) >= _ANCHORS:
                break
            leaders = points[rng.choice(gaps.argsort()[: _POPULATION // 5], _POPULATION)]
            steps = leaders - points + rng.permutation(points) - rng.permutation(points)
            moved = rng.random(points.shape) < rng.uniform(0.2, 1.5, (_POPULATION, 1))
            trials = clip_unit(points + moved * rng.uniform(0.3, 1, (_POPULATION, 1)) * steps)
            trial_gaps = self._gap_at(trials, fixed)
            better = trial_gaps <= gaps
            points[better], gaps[better] = trials[better], trial_gaps[better]
        return points, gaps

    def _walked(self, starts: Array, count: int, rng: np.random.Generator) -> Array:
        """A random walk that stays valid, and so spreads evenly (ter Braak 2006)."""
        points = starts[np.resize(rng.permutation(len(starts)), count)]
        for _ in range(_WALK):
            first, second = starts[rng.integers(len(starts), size=(2, count))]
            along = rng.random((count, 1)) ** 2 * (first - second)
            few = rng.random(points.shape) * self._ruled.sum() < 1.5
            noise = few * rng.choice(_STRIDES[12:], count) * rng.standard_normal(points.shape)
            trials = reflect_unit(points + np.where(rng.random((count, 1)) < 0.5, along, noise))
            points = np.where((self._gap_at(trials) == 0)[:, None], trials, points)
        return np.where(self._ruled, points, rng.random(points.shape))

    @cached_property
    def share(self) -> float:
        """The estimated share of the cube that is valid, but at least `_RARE`."""
        shape = min(_MOST_DRAWS, _CELLS // max(self._encoding.dim, 1) + 1), self._encoding.dim
        return max(float((self._gap_at(np.random.default_rng(0).random(shape)) == 0).mean()), _RARE)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Valid points: uniform, or nearly so if the region is too small to hit by chance."""
        found = self._drawn(count, rng) if self.share > _RARE else self._anchors[:0]
        if len(found) == count:
            return found
        if self._has_all_anchors:
            anchors = rng.choice(self._anchors, count)
            return np.where(self._ruled, anchors, rng.random(anchors.shape))
        return np.concatenate([found, self._walked(self._anchors, count - len(found), rng)])

    def repaired(self, points: Array, rng: np.random.Generator) -> Array:
        """Each invalid point is moved about as little as makes it valid: onto the boundary."""
        points, invalid = points.copy(), np.flatnonzero(self._gap_at(points))
        size = max(_CELLS // (2 * _ANCHORS * points.shape[1]), 1)
        for start in range(0, len(invalid), size):
            rows = invalid[start : start + size]
            points[rows] = self.last_valid(self._valid_near(points[rows], rng), points[rows])
        return points

    def _valid_near(self, points: Array, rng: np.random.Generator) -> Array:
        """For each point, the nearest valid one of several candidates.

        They are steps straight into the region, random steps, and moves to the anchors.
        """
        broken = self._gaps(self._encoding.decode(points)).T > 0
        movable = (broken @ self._axes_of)[:, None]
        here, shape = points[:, None], (len(points), len(_STRIDES), points.shape[1])
        steps = [self._inward(points)[:, None] * _STRIDES, rng.normal(size=shape) * _STRIDES]
        candidates = [clip_unit(here + movable * step) for step in steps]
        anchors = self._anchors[rng.integers(len(self._anchors), size=_ANCHORS // 2)]
        candidates += [np.where(movable, anchors, here), np.where(self._ruled, anchors[:8], here)]
        pool = np.concatenate(candidates, axis=1)
        distances = np.where(self._gap_at(pool), np.inf, np.square(pool - here).sum(axis=2))
        nearest: Array = pool[np.arange(len(points)), distances.argmin(axis=1)]
        return nearest

    def _inward(self, points: Array) -> Array:
        """Unit vectors along which the gap falls fastest, without leaving the cube."""
        encoding, axes = self._encoding, np.flatnonzero(self._ruled)
        sizes = np.maximum(1 / encoding.levels[axes], _PROBE)
        steps = np.zeros((len(axes), encoding.dim))
        steps[np.arange(len(axes)), axes] = sizes
        below, above = (self._gap_at(clip_unit(points[:, None] + s * steps)) for s in (-1, 1))
        inward = np.zeros(points.shape)
        inward[:, axes] = (below - above) / sizes
        inward[((points <= 0) & (inward < 0)) | ((points >= 1) & (inward > 0))] = 0
        lengths = np.linalg.norm(inward, axis=1, keepdims=True)
        return inward / np.where(lengths > 0, lengths, 1)

    def last_valid(self, valid: Array, beyond: Array) -> Array:
        """A valid point close to where the line between each pair crosses the boundary."""
        for _ in range(_HALVINGS):
            middle = (valid + beyond) / 2
            is_valid = (self._gap_at(middle) == 0)[:, None]
            valid, beyond = np.where(is_valid, middle, valid), np.where(is_valid, beyond, middle)
        return valid
