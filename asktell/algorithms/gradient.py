"""Steepest descent with finite differences and step halving (Tani et al. 2021, section 4.1.2).

A descent is sequential, so when one walker has to wait for results, another starts beside it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from ..optimizer import Optimizer
from ..strategy import Context, Proposal, Results, Settings, Strategy, option
from ..support import checks
from ..support.arrays import HUGE, Array, clip_unit, empty_field
from ..support.signatures import options_from
from ..trials.ranking import UNKNOWN, best_first

_START, _PROBE, _STEP = range(3)  # a walker's stages
_SMALLEST_STEP = 1e-13  # near rounding error, where a walker ends
_STEP_PER_DIFFERENCE = 8  # the gradient should be measured well within a step
_FLAT_SHRINK, _CHOICES_SHRINK = 2**8, 2**3  # give up on a flat spot soon, but try a few options
_by_standing = attrgetter("standing")


@dataclass(frozen=True, kw_only=True)
class DescentSettings(Settings):
    step: float = option(0.25, checks.positive, 1)
    difference: float | None = option(None, checks.positive, 0.5)
    adapt_step: bool = option(True, checks.flag)


@dataclass
class Probe:
    axis: int
    point: Array
    standing: list[float]


@dataclass
class Walker:
    point: Array
    standing: list[float]
    step: float
    stage: int
    out: int = 0  # trials that it waits for
    probes: list[Probe] = field(default_factory=list)
    gradient: Array = empty_field()

    def gain_at(self, standing: list[float]) -> float:
        """How much lower the loss is at `standing`; or the violation, while the walker has one."""
        column = 0 if self.standing[0] > 0 else 1
        return self.standing[column] - standing[column]


@dataclass
class DescentState:
    walkers: dict[int, Walker] = field(default_factory=dict)
    next_walker: int = 0


class Descent(Strategy):
    settings: DescentSettings
    state: DescentState
    memo_names = ("walker", "stage", "axis")

    def __init__(self, context: Context, settings: DescentSettings) -> None:
        super().__init__(context, settings)
        self.state = DescentState()

    def _spawn(self, point: Array, standing: list[float], stage: int) -> int:
        key = self.state.next_walker = self.state.next_walker + 1
        self.state.walkers[key] = Walker(point, standing, self.settings.step, stage)
        return key

    def propose(self, count: int) -> Proposal:
        walkers = self.state.walkers
        if idle := [key for key, walker in walkers.items() if not walker.out]:
            key = min(idle, key=lambda each: walkers[each].standing)
        else:
            key = self._spawn(self.rng.random(self.dim), UNKNOWN, _START)
        walker = walkers[key]
        points, memos = walker.point[None], dict[str, Any](walker=key, stage=walker.stage)
        if walker.stage == _PROBE:
            points, memos["axis"] = self._probes(walker)
        elif walker.stage == _STEP:
            downhill = -walker.gradient / np.linalg.norm(walker.gradient)
            points = clip_unit(points + walker.step * downhill)
        walker.out = len(points)
        return Proposal(points, memos)

    def _probes(self, walker: Walker) -> tuple[Array, Array]:
        encoding, point, difference = self.encoding, walker.point, self.settings.difference
        size = np.maximum(difference or walker.step / _STEP_PER_DIFFERENCE, 1 / encoding.levels)
        if difference is None:
            size = size * self.rng.choice([-1, 1], self.dim)
        moved = np.where(np.abs(point + size - 0.5) <= 0.5, point + size, point - size)
        if len(choices := encoding.choices):  # any other option, since none is nearer
            counts = encoding.levels[choices].astype(int)
            moved[choices] = (point[choices] + self.rng.integers(1, counts) / counts) % 1
        points = np.where(np.eye(self.dim, dtype=bool), clip_unit(moved), point)
        active = np.flatnonzero(~np.isnan(encoding.decode(point[None])[0, encoding.free]))
        axes = active if len(active) else np.arange(self.dim)
        return points[axes], axes

    def observe(self, results: Results) -> None:
        walkers, memos, standings = self.state.walkers, results.memos, results.standings.tolist()
        outside = np.isnan(memos["walker"])
        for row in np.flatnonzero(~outside).tolist():
            key, point = int(memos["walker"][row]), results.points[row]
            if walker := walkers.get(key):
                walker.out -= 1
                if memos["stage"][row] == _PROBE:
                    walker.probes.append(Probe(int(memos["axis"][row]), point, standings[row]))
                    self._finish_probing(walker)
                else:
                    self._arrive(walker, point, standings[row])
                if walker.step < _SMALLEST_STEP:
                    del walkers[key]
        if outside.any():
            best = np.flatnonzero(outside)[best_first(results.standings[outside])[0]]
            if standings[best] < min(map(_by_standing, walkers.values()), default=UNKNOWN):
                self._spawn(results.points[best], standings[best], _PROBE)

    def forget(self, point: Array, memo: dict[str, float]) -> None:
        if not math.isnan(key := memo["walker"]) and (walker := self.state.walkers.get(int(key))):
            walker.out -= 1
            if walker.probes:
                self._finish_probing(walker)

    def _finish_probing(self, walker: Walker) -> None:
        if walker.out:
            return
        probes, walker.probes = walker.probes, []
        here, choices, gradient = walker.point, self.encoding.choices, np.zeros(self.dim)
        for probe in probes:
            shift = float(probe.point[probe.axis] - here[probe.axis])
            if probe.axis not in choices and shift and probe.standing[1] < np.inf:
                gradient[probe.axis] = -walker.gain_at(probe.standing) / shift
        gradient[((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0))] = 0
        switches = [p for p in probes if p.axis in choices and p.standing < walker.standing]
        if switches:
            best = min(switches, key=_by_standing)
            walker.point, walker.standing = best.point, best.standing
        if 0 < np.abs(gradient).max() < HUGE:
            walker.gradient, walker.stage, walker.probes = gradient, _STEP, probes
        elif not switches:
            walker.step /= _FLAT_SHRINK if len(choices) < self.dim else _CHOICES_SHRINK

    def _arrive(self, walker: Walker, point: Array, standing: list[float]) -> None:
        longest, adapts = self.settings.step, self.settings.adapt_step
        if walker.stage == _START:
            if standing[1] == np.inf:
                walker.step = 0.0
        elif standing < walker.standing and (
            walker.gain_at(standing) >= float(walker.gradient @ (walker.point - point)) / 2
        ):
            walker.step = min(2 * walker.step, longest) if adapts else longest
        else:
            walker.step /= 2
            shifts = [abs(p.point[p.axis] - walker.point[p.axis]) for p in walker.probes]
            if not adapts or walker.step >= 2 * min(shifts, default=0.0):
                return
            # The step has shrunk to the size of the probes, so they misled the search. Take the
            # best point seen, and measure again.
            seen = [Probe(-1, walker.point, walker.standing), Probe(-1, point, standing)]
            best = min(seen + walker.probes, key=_by_standing)
            point, standing = best.point, best.standing
        walker.point, walker.standing, walker.stage, walker.probes = point, standing, _PROBE, []


class GradientDescent(Optimizer, strategy=Descent):
    """A local baseline. It restarts from a random point when its step has shrunk to nothing.

    Also takes the options of `Optimizer`.

    Args:
        step: The longest step, as a share of each range.
        difference: The finite difference, as a share of each range. By default it follows the
            step, which looks past small-scale noise.
        adapt_step: Begin each line search at twice the last step rather than at `step`, and
            measure the gradient again after a few halvings.
    """

    @options_from(DescentSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)
