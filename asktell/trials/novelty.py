"""Keeps proposals from repeating a point while unseen ones remain."""

from collections import Counter
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..space.encoding import Encoding
from ..space.lattice import ENDLESS, Lattice
from ..space.region import Region
from ..support.arrays import Array, reflect_unit

# The sizes of the random steps off a repeat. They are tried in order, so that a repeat moves no
# further than it has to.
_NUDGES = np.geomspace(1e-3, 1.0, 48)[:, None]
# Only this many of the latest detours are kept, since every proposal is compared with each.
_DETOURS = 64
_SCAN = 64  # points of a nearly full grid that are looked up at a time


@cache
def _multipliers(width: int) -> Array:
    return np.random.default_rng(0).integers(2**63, size=width) | 1


def row_keys(codes: Array) -> list[int]:
    """A 64-bit hash of each row."""
    bits = (codes + 0.0).view(np.int64)  # adding 0 turns -0.0 into 0.0
    # Round numbers differ only in their top bits, which a product alone would push out.
    bits ^= bits >> 41
    keys: list[int] = (bits @ _multipliers(codes.shape[1])).tolist()
    return keys


class SeenPoints:
    """The decoded points that are pending or finished."""

    def __init__(self, encoding: Encoding, region: Region | None) -> None:
        self._encoding, self._region = encoding, region
        self.keys: set[int] = set()
        self._repeats: Counter[int] = Counter()
        self.repeats = 0  # trials at a point that had been seen
        # A detour is a box of codes that is taken to lead to a seen point. Each row has its
        # corners.
        self.detours = np.empty((0, 2, len(encoding.names)))

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self._encoding)

    @cached_property
    def size(self) -> int:
        """How many points there are to see. With requirements, a large grid counts as endless."""
        if self._region is None:
            return self._lattice.size
        listed = self._region.listed
        return ENDLESS if listed is None else len(set(row_keys(listed)))

    @property
    def exhausted(self) -> bool:
        return len(self.keys) >= self.size

    def add(self, key: int) -> None:
        if key in self.keys:
            self._repeats[key] += 1
            self.repeats += 1
        self.keys.add(key)

    def add_while_new(self, keys: list[int]) -> int:
        """Add keys up to the first repeat, and return how many that was."""
        seen = self.keys
        if seen.isdisjoint(keys):
            expected = len(seen) + len(keys)
            seen.update(keys)
            if len(seen) == expected:
                return len(keys)
            seen.difference_update(keys)  # they repeat each other
        for count, key in enumerate(keys):
            if key in seen:
                return count
            seen.add(key)
        return len(keys)

    def remove(self, key: int) -> None:
        if self._repeats[key]:
            self._repeats[key] -= 1
            self.repeats -= 1
        else:
            self.keys.remove(key)

    def is_repeated(self, key: int) -> bool:
        return self._repeats[key] > 0

    def add_detour(self, asked: Array, ran: Array, was_repeat: bool) -> None:
        """Note that a trial asked at `asked` ran at `ran`, and keep the box between as a detour.

        Clipping, rounding and fixing all send what lies between the two points to `ran`. A change
        of every parameter could be anything, so it counts only if it has led to that point before.
        """
        self.add(row_keys(asked[None])[0])
        encoding, pair = self._encoding, np.nan_to_num([asked, ran], nan=np.inf)
        changed = (pair[0] != pair[1])[encoding.free]
        in_order = np.isinf(pair).all(axis=0) | np.isfinite(pair).all(axis=0)
        in_order = in_order.all() and not changed[encoding.choices].any()
        if in_order and (was_repeat or not changed.all()):
            self.detours = np.concatenate([self.detours, np.sort(pair, axis=0)[None]])[-_DETOURS:]

    def on_detour(self, codes: Array) -> Array:
        rows, (low, high) = np.nan_to_num(codes, nan=np.inf)[:, None], self.detours.swapaxes(0, 1)
        within: Any = (low <= rows) & (rows <= high)
        return np.array(within.all(axis=2).any(axis=1))

    def are_new(self, codes: Array) -> Array:
        """Which rows are unseen. One that breaks a requirement never is: it cannot be proposed."""
        new = np.array([key not in self.keys for key in row_keys(codes)], dtype=bool)
        return new & self._region.allows(codes) if self._region else new

    def lead_somewhere_new(self, codes: Array) -> Array:
        new = self.are_new(codes)
        return new & ~self.on_detour(codes) if len(self.detours) else new

    def nearest_unseen(self, point: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """A point near `point` that is new, and its codes."""
        if self.exhausted:
            return None
        encoding, shape = self._encoding, (len(_NUDGES), len(point))
        near = reflect_unit(point + _NUDGES * rng.standard_normal(shape))
        if len(axes := encoding.choices):
            redraw = rng.random((len(near), len(axes))) < _NUDGES
            near[:, axes] = np.where(redraw, rng.random(redraw.shape), point[axes])
        codes = encoding.decode(near)
        if len(new := np.flatnonzero(self.lead_somewhere_new(codes))):
            return near[new[0]], codes[new[0]]
        if self._region:
            return self._nearest_valid(self._region, point, rng)
        if self._lattice.size >= ENDLESS:  # a continuum has no numbering to scan
            return None
        start = int(rng.random() * self._lattice.size)
        for offset in range(start, start + len(self.keys) + 1, _SCAN):
            codes = self._lattice.codes(range(offset, offset + _SCAN))
            if len(new := np.flatnonzero(self.are_new(codes))):
                return encoding.encode(codes, point)[new[0]], codes[new[0]]
        return None

    def _nearest_valid(
        self, region: Region, point: Array, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        """The nearest unseen point in a sample of the region or, failing that, in all of it."""
        codes = self._encoding.decode(region.sample(_SCAN, rng))
        if not self.are_new(codes).any() and region.listed is not None:
            codes = region.listed
        if not len(codes := codes[self.are_new(codes)]):
            return None
        points = self._encoding.encode(codes, point)
        nearest = np.square(points - point).sum(axis=1).argmin()
        return points[nearest], codes[nearest]
